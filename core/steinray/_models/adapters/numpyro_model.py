"""A model written in NumPyro."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from steinray._errors import InputError, ModelError, user_traceback
from steinray._layout import Layout
from steinray._models.adapters.jax_density import compiled, with_derivatives
from steinray._models.adapters.programs import Program, ProgramTarget, layout_of, refuse_discrete, require_extra
from steinray._models.axes import Annotations, Axis
from steinray._models.base import Model, Target
from steinray._models.calls import require_callable


def _plates(site: Mapping[str, Any], shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """A plate's `dim` counts back from the event's own axes. A deterministic site does not say which those are."""
    frames = {frame.dim: frame for frame in site.get("cond_indep_stack", ())}
    batch = len(shape) - site["fn"].event_dim if site["type"] == "sample" else -min(frames, default=0)
    if site["type"] != "sample" and batch != len(shape):
        return ()
    plates = [frames.get(i - batch) for i in range(len(shape))]
    return tuple(Axis(p.name if p and p.size == size else None) for p, size in zip(plates, shape, strict=True))


def _layouts(model: Callable[[], Any]) -> tuple[Layout, Layout, Annotations]:
    """Of the unconstrained coordinates, and of what is reported. Only shapes are traced, so nothing is compiled."""
    import jax
    from numpyro import distributions, handlers, infer

    free, reported, axes = {}, {}, {}

    def look() -> None:
        # The substitution gives a value to an improper prior, which cannot be drawn from.
        placed = handlers.substitute(handlers.seed(model, 0), substitute_fn=infer.init_to_uniform)
        sites = handlers.trace(placed).get_trace()
        latent = {name: site for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}
        refuse_discrete([name for name, site in latent.items() if site["fn"].support.is_discrete])
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(f"The plate {name!r} subsamples the data, so its density is not exact. Use them all.")
            if name in latent and isinstance(site["fn"], distributions.Delta):
                raise InputError(f"The site {name!r} is a Delta, which has no density. Use numpyro.deterministic.")
            if name in latent or site["type"] == "deterministic":
                reported[name] = jax.numpy.asarray(site["value"]).shape
                axes[name] = _plates(site, reported[name])
            if name in latent:
                free[name] = distributions.biject_to(site["fn"].support).inverse_shape(reported[name])

    try:
        with jax.enable_x64(True):
            jax.eval_shape(look)
    except InputError:
        raise
    except Exception as error:
        message = f"NumPyro could not trace the model: {type(error).__name__}: {str(error)[:300]}"
        raise ModelError(message, traceback=user_traceback(error)) from None
    return layout_of(free), layout_of(reported), Annotations(axes)


def _angles(model: Callable[[], Any]) -> list[str]:
    """The latent sites whose support is the circle."""
    import jax
    from numpyro import distributions, handlers, infer

    names = []

    def look() -> None:
        placed = handlers.substitute(handlers.seed(model, 0), substitute_fn=infer.init_to_uniform)
        for name, site in handlers.trace(placed).get_trace().items():
            if site["type"] == "sample" and not site["is_observed"]:
                support = getattr(site["fn"].support, "base_constraint", site["fn"].support)
                names.extend([name] * isinstance(support, type(distributions.constraints.circular)))

    with jax.enable_x64(True):
        jax.eval_shape(look)
    return names


class _NumPyroModel(Model):
    _annotations: Annotations | None = None  # a model that an earlier release pickled has none

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        self._free, self._reported, self._annotations = _layouts(model)

    def _target(self) -> Target:
        require_extra("numpyro")
        import jax
        import jax.numpy as jnp
        from numpyro import distributions, handlers
        from numpyro.infer import util

        free, reported, angles = self._free, self._reported, _angles(self._model)
        to_angle = distributions.biject_to(distributions.constraints.circular)

        def own(x: Any) -> dict[str, Any]:
            """NumPyro's own unconstrained values. It cuts a circle at ±π for good, so x holds the angle itself."""
            return {name: to_angle.inv(part) if name in angles else part for name, part in free.split(x).items()}

        def log_density(x: Any) -> Any:
            named = own(x)
            stretch = sum(to_angle.log_abs_det_jacobian(named[name], to_angle(named[name])).sum() for name in angles)
            return -util.potential_energy(*call(), named) - stretch

        def call() -> tuple[Any, ...]:  # a seed handler has state, so each trace needs its own
            return handlers.seed(self._model, 0), (), {}

        def flat(layout: Layout, named: Mapping[str, Any]) -> Any:
            return jnp.concatenate([jnp.asarray(named[name], dtype=float).ravel() for name in layout.names])

        def constrain(x: Any) -> Any:
            return flat(reported, util.constrain_fn(*call(), own(x), return_deterministic=True))

        def unconstrain(values: Any) -> Any:
            latent = {name: value for name, value in reported.split(values).items() if name in free.names}
            return flat(free, util.unconstrain_fn(*call(), latent) | {name: latent[name] for name in angles})

        logp, grad, hessian = with_derivatives(log_density, free.size, "the model")
        maps = compiled(constrain, free.size, "the model"), compiled(unconstrain, reported.size, "the model")

        def constrained_logp(x: Any) -> Any:
            with jax.enable_x64(True):
                return util.log_density(*call(), util.constrain_fn(*call(), own(jnp.asarray(x))))[0]

        return ProgramTarget(
            Program(free, reported, *maps, logp, grad, hessian, constrained_logp, angles), self._annotations
        )


def from_numpyro(model: Callable[..., Any], args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None) -> Model:
    """The posterior of the NumPyro model `model(*args, **kwargs)`.

    The result holds the latent and the deterministic sites, by name. It is evaluated in float64, as in `from_jax`.
    """
    require_extra("numpyro")
    require_callable("model", model)
    if not isinstance(args, tuple | list):
        raise InputError(f"args must be a tuple of the model's arguments, not {type(args).__name__}. Write args=(y,).")
    if not isinstance(kwargs, Mapping | None):
        raise InputError(f"kwargs must be a dict, not {type(kwargs).__name__}.")
    return _NumPyroModel(functools.partial(model, *args, **(kwargs or {})))
