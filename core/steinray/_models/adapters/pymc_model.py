"""A model written in PyMC."""

import functools
from typing import Any

import numpy as np

from steinray._errors import InputError, listing
from steinray._layout import Layout
from steinray._models.adapters.programs import (
    Function,
    Program,
    ProgramTarget,
    layout_of,
    refuse_discrete,
    require_extra,
)
from steinray._models.axes import Annotations, Axis
from steinray._models.base import Model, Target
from steinray._models.loading import blaming_user


def _flat(variables: list[Any]) -> Any:
    import pytensor.tensor as pt

    # A variable with named dimensions keeps its plain tensor in `values`.
    return pt.concatenate([getattr(variable, "values", variable).ravel().astype("float64") for variable in variables])


def _inverse(model: Any, free: Layout, reported: Layout) -> Function:
    """A transform may depend on other variables, as a bound does, so it takes their constrained values."""
    import pytensor

    variables = [model[name] for name in free.names]
    given = {variable: variable.type() for variable in variables}
    outputs = [
        transform.forward(given[variable], *variable.owner.inputs)
        if (transform := model.rvs_to_transforms[variable])
        else given[variable]
        for variable in variables
    ]
    function = pytensor.function(
        list(given.values()),
        pytensor.graph.clone_replace(_flat(outputs), given),
        mode="FAST_COMPILE",  # it serves `init` only
        on_unused_input="ignore",
        allow_input_downcast=True,
    )
    return lambda values: function(*(reported.split(values)[name] for name in free.names))


def _program(model: Any) -> Program:
    import pytensor
    from pymc import pytensorf
    from pymc.logprob.transforms import CircularTransform

    shapes = model.eval_rv_shapes()
    inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
    zeros = {value.name: np.zeros(shapes[value.name]) for value in inputs}
    free = layout_of(
        {variable.name: shapes[value.name] for variable, value in zip(model.free_RVs, inputs, strict=True)}
    )
    shown = model.free_RVs + model.deterministics
    graphs = [pytensorf.rewrite_pregrad(model.logp()), model.logp(jacobian=False), *model.replace_rvs_by_values(shown)]
    (logp, constrained, *values), x = pytensorf.join_nonshared_inputs(zeros, graphs, inputs)

    def compiled(output: Any, mode: str | None = None) -> Any:
        return pytensorf.compile([x], output, mode=mode, on_unused_input="ignore", allow_input_downcast=True)

    sizes = compiled([getattr(value, "values", value).shape for value in values], "FAST_COMPILE")(np.zeros(free.size))
    reported = layout_of({variable.name: tuple(size) for variable, size in zip(shown, sizes, strict=True)})
    try:
        gradient = pytensor.grad(logp, x)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):  # a black-box Op: differences stand in
        gradient = None
    # The Hessian comes from differences of the gradient. PyTensor's own takes far longer to compile, and many
    # operations have none.
    grad = None if gradient is None else compiled(gradient)
    on_demand = functools.cache(lambda: compiled(constrained))
    maps = compiled(_flat(values)), _inverse(model, free, reported)
    angles = [each.name for each in model.free_RVs if isinstance(model.rvs_to_transforms[each], CircularTransform)]
    return Program(free, reported, *maps, compiled(logp), grad, None, lambda at: on_demand()(at), angles)


def _annotations(model: Any) -> Annotations:
    """PyMC predicts from a variable's prior, not from its draws, if their labels or its data seem to differ."""
    import pandas as pd
    from pytensor.graph import ancestors

    def axis(dimension: Any) -> Axis:
        values = model.coords.get(dimension)
        labels = None if values is None else pd.Index(list(values)).to_numpy()
        return Axis(dimension if isinstance(dimension, str) else None, labels)

    inputs = set(ancestors(model.free_RVs))
    constants = {data.name: np.array(data.eval()) for data in model.data_vars if data in inputs}
    axes = {}
    for name in [*(variable.name for variable in model.free_RVs + model.deterministics), *constants]:
        if len(dimensions := model.named_vars_to_dims.get(name, ())) == model[name].ndim:
            axes[name] = tuple(map(axis, dimensions))
    return Annotations(axes, constants)


def _notes(annotations: Annotations) -> tuple[str, ...]:
    every = (axis for axes in annotations.axes.values() for axis in axes)
    objects = [axis for axis in every if axis.labels is not None and axis.labels.dtype == object]
    odd = {repr(name): None for name, labels in objects if labels is not None and set(map(type, labels)) != {str}}
    advice = "Give a loaded result the model's coords again, or PyMC will predict from the priors."
    return (f"A result's file holds the labels of {listing(list(odd))} as text. {advice}",) if odd else ()


class _PyMCModel(Model):
    def __init__(self, model: Any) -> None:
        self._model = model

    def _target(self) -> Target:
        require_extra("pymc")
        with blaming_user("Compiling the PyMC model"), np.errstate(all="ignore"):
            annotations = _annotations(self._model)
            return ProgramTarget(_program(self._model), annotations, _notes(annotations))


def from_pymc(model: Any) -> Model:
    """The posterior of a `pymc.Model`. The result holds its free variables and its deterministics, by name."""
    require_extra("pymc")
    import pymc

    if not isinstance(model, pymc.Model):
        raise InputError(f"model must be a pymc.Model, not {type(model).__name__}.")
    discrete = model.discrete_value_vars
    refuse_discrete([variable.name for variable in model.free_RVs if model.rvs_to_values[variable] in discrete])
    if not model.free_RVs:
        raise InputError("The model has no free variable, so there is nothing to sample.")
    return _PyMCModel(model)
