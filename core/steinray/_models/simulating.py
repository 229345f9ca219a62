"""Running an inverse problem's simulator at posterior draws, where the model lives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._errors import InputError, ModelError, suggestion
from steinray._models.base import Model, Target
from steinray._models.calls import Failure, Unreachable, WrongResult, described, shaped
from steinray._models.external.base import External
from steinray._models.inverse import InverseProblem, InverseTarget
from steinray._models.likelihood.misfit import Misfit
from steinray._models.likelihood.readout import Readout
from steinray._models.loading import built
from steinray._models.one_group import OneGroup
from steinray._models.outputs import Outputs, keyed
from steinray._types import Array


@dataclass(frozen=True)
class Simulation(Model):
    """`model`, for `Workers.ask`. `forward` replaces its simulator, and `noise` adds its noise.

    `group` is as in `predict`.
    """

    model: Model | Callable[[], Model]
    forward: Callable[[Any], Any] | None
    noise: bool
    group: Mapping[str, Any] | None = None

    def _target(self) -> Target:
        problem = built(self.model, {})
        if not isinstance(problem, InverseProblem):
            raise InputError(
                "predict needs an sr.InverseProblem, which has a simulator and noise. For any other model, compute "
                "what you need from result.draws."
            )
        if self.forward is not None and isinstance(problem._likelihood, Readout):
            raise InputError(
                "forward= is not supported for a PEtab problem. To predict at other times or conditions, pass a "
                "problem whose measurement table lists them."
            )
        return _SimulationTarget(
            problem, self.forward, self.noise, None if self.group is None else OneGroup(problem._population, self.group)
        )


class _SimulationTarget(InverseTarget):
    def __init__(
        self, problem: InverseProblem, forward: Callable[[Any], Any] | None, noise: bool, group: OneGroup | None
    ) -> None:
        super().__init__(problem)
        self._own, self._noise, self._group = forward is None, noise, group
        self._arguments = group.arguments(problem._hidden()) if group else self._forward.arguments
        self._function = self._forward.function if forward is None else forward
        self._batched = problem._vectorized and not isinstance(forward, External)
        if isinstance(forward, External):
            self._function = forward._connect(self._arguments, None).forward

    def outputs(self, _: Array) -> Outputs:
        return self._likelihood.data if isinstance(self._likelihood, Readout) else self._outputs

    def simulate(self, batch: Array) -> list[dict[Any, Array] | Failure]:
        """Each row is a point on the user's scale, and then a seed for its noise."""
        return [self._one(row[:-1], int(row[-1])) for row in batch]

    def _one(self, values: Array, seed: int) -> dict[Any, Array] | Failure:
        arguments, generator, point = self._arguments, np.random.default_rng(seed), values
        if self._group:
            values, point = self._group.at(values, generator)
        try:
            result = self._function(arguments.many(point[None]) if self._batched else arguments.one(point))
        except Unreachable:
            raise
        except (Exception, SystemExit) as error:
            what, traceback = described("forward", error)
            return Failure(values, what, traceback or None)
        if isinstance(result, float) and not np.isfinite(result):
            return Failure(values, f"forward returned {result}")
        try:
            predicted = self._by_output(result)
        except WrongResult as wrong:
            if wrong.cut_short:
                return Failure(values, f"forward {wrong}")
            raise ModelError(f"forward {wrong}.", parameters=arguments.layout.plain(point)) from None
        if isinstance(self._likelihood, Readout):
            return {None: self._likelihood.predictions(predicted[None], values, generator if self._noise else None)}
        if self._noise:
            return {key: self._noisy(self._likelihood, key, mean, values, generator) for key, mean in predicted.items()}
        return predicted

    def _by_output(self, result: Any) -> dict[Any, Array]:
        data, particles = self._outputs.data, (1,) * self._batched
        if self._own:
            flat = shaped(self._outputs.join(result, particles), (*particles, self._outputs.size)).ravel()
            parts = np.split(flat.astype(float), np.cumsum([len(part) for part in data.values()])[:-1])
            return dict(zip(data, parts, strict=True))
        given = dict(result.items()) if keyed(result) else {next(iter(data)) if len(data) == 1 else None: result}
        arrays = {key: np.atleast_1d(shaped(part, None, key=key).astype(float)) for key, part in given.items()}
        return {key: np.atleast_1d(array[0]) if self._batched else array for key, array in arrays.items()}

    def _noisy(self, misfit: Misfit, key: Any, mean: Array, values: Array, generator: np.random.Generator) -> Array:
        blocks = misfit.blocks
        if key not in blocks:
            hint = f" {suggestion(str(key), map(str, blocks))}" if self._outputs.named and key is not None else ""
            what = "an output with no name" if key is None else f"the output {key!r}"
            raise InputError(f"forward returned {what}, for which the model has no noise.{hint} Or pass noise=False.")
        return blocks[key].draw(mean.ravel(), values, generator).reshape(mean.shape)
