"""A log density written in JAX, with its derivatives by autodiff."""

from collections.abc import Callable
from typing import Any

import numpy as np

from steinray._errors import ModelError, user_traceback
from steinray._models.adapters.programs import Function, require_extra
from steinray._models.base import Model, Target
from steinray._models.calls import require_callable
from steinray._models.constraints import Parameters, Transform
from steinray._models.density import DensityTarget
from steinray._models.functions import Arguments
from steinray._types import Array


def compiled(function: Callable[[Any], Any], size: int, name: str) -> Function:
    """In float64, for one point at a time: the result is then the same in any batch, and it compiles once."""
    import jax

    try:
        with jax.enable_x64(True):
            executable = jax.jit(function).lower(np.zeros(size)).compile()
    except ModelError:
        raise
    except Exception as error:
        message = f"JAX could not trace or differentiate {name}: {type(error).__name__}."
        raise ModelError(message, traceback=user_traceback(error)) from None

    def call(values: Array) -> Array:
        with jax.enable_x64(True):
            return np.asarray(executable(values))

    return call


def with_derivatives(logp: Callable[[Any], Any], size: int, name: str) -> tuple[Function, Function, Function | None]:
    """`logp`, its gradient and its Hessian, compiled. The last is None where JAX has first derivatives only."""
    import jax

    value = compiled(logp, size, name)
    try:
        grad = compiled(jax.grad(logp), size, name)
    except ModelError:  # a while loop, as in an adaptive solver, has forward derivatives only
        return value, compiled(jax.jacfwd(logp), size, name), None
    try:
        return value, grad, compiled(jax.hessian(logp), size, name)
    except ModelError:
        return value, grad, None


class _JaxDensity(Model):
    def __init__(self, logp: Callable[[Any], Any], parameters: Parameters) -> None:
        require_callable("logp", logp)
        self._logp, self._transform = logp, Transform(parameters)

    def _target(self) -> Target:
        require_extra("jax")
        import jax

        transform, layout = self._transform, self._transform.layout

        def flat(values: Any) -> Any:
            result = self._logp(layout.split(values) if transform.named else values)
            if result is None or jax.numpy.asarray(result).size != 1:
                got = "None" if result is None else f"shape {jax.numpy.asarray(result).shape}"
                raise ModelError(f"logp must return one number, but returned {got}.")
            return jax.numpy.asarray(result, dtype=float).reshape(())

        functions = with_derivatives(flat, layout.size, "logp")
        return DensityTarget(
            transform, Arguments(layout, named=False), *functions, vectorized=False, hand_written=False
        )


def from_jax(logp: Callable[[Any], Any], parameters: Parameters) -> Model:
    """A posterior given by a JAX function `logp(p)`. `parameters` is as in `LogDensity`.

    It is evaluated in float64, whatever JAX's global setting. Keep data in NumPy arrays: without that setting,
    `jnp.array` has already rounded them to float32.
    """
    require_extra("jax")
    return _JaxDensity(logp, parameters)
