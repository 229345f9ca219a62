"""A log density written in JAX, with its derivatives by autodiff."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from steinray._errors import InputError, ModelError, user_traceback
from steinray._models.base import Model, Target
from steinray._models.calls import Arguments, require_callable
from steinray._models.constraints import Parameters, Transform
from steinray._models.density import DensityTarget
from steinray._types import Array


class _JaxDensity(Model):
    def __init__(self, logp: Callable[[Any], Any], parameters: Parameters) -> None:
        require_callable("logp", logp)
        self._logp, self._parameters = logp, parameters
        Transform(parameters)

    def _target(self) -> Target:
        _require_jax()
        import jax

        transform = Transform(self._parameters)
        layout = transform.layout

        def flat(values: Any) -> Any:
            result = self._logp(layout.split(values) if transform.named else values)
            if result is None or jax.numpy.asarray(result).size != 1:
                got = "None" if result is None else f"shape {jax.numpy.asarray(result).shape}"
                raise ModelError(f"logp must return one number, but returned {got}.")
            return jax.numpy.asarray(result, dtype=float).reshape(())

        def compiled(function: Callable[[Any], Any]) -> Callable[[Array], Array]:
            # One point at a time: the result is then the same in any batch, and each function compiles once.
            with jax.enable_x64(True):
                executable = jax.jit(function).lower(np.zeros(layout.size)).compile()

            def call(values: Array) -> Array:
                with jax.enable_x64(True):
                    return np.asarray(executable(values))

            return call

        try:
            logp, grad, hessian = map(compiled, (flat, jax.grad(flat), jax.hessian(flat)))
        except ModelError:
            raise
        except Exception as error:
            message = f"JAX could not trace or differentiate logp: {type(error).__name__}."
            raise ModelError(message, traceback=user_traceback(error)) from None
        arguments = Arguments(layout, named=False)
        return DensityTarget(transform, arguments, logp, grad, hessian, vectorized=False, hand_written=False)


def _require_jax() -> None:
    if importlib.util.find_spec("jax") is None:
        raise InputError("from_jax needs JAX, on the workers too. Install steinray with its `jax` extra.")


def from_jax(logp: Callable[[Any], Any], parameters: Parameters) -> Model:
    """A posterior given by a JAX function `logp(p)`. `parameters` is as in `LogDensity`.

    It is evaluated in float64, whatever JAX's global setting. Keep data in NumPy arrays: without that setting,
    `jnp.array` has already rounded them to float32.
    """
    _require_jax()
    return _JaxDensity(logp, parameters)
