"""CUQIpy's pCN on the built-in `darcy`: as it is, and in coordinates that whiten the Laplace approximation.

Both are helped. They begin at posterior draws, and neither the search nor the tuning of their step is counted.
"""

from collections.abc import Callable

import cuqi
import numpy as np

import steinray as sr
from benchmarks.field_cases import leading
from steinray._types import Array

_CHAINS, _STEPS = 4, 20_000
_TUNINGS, _TUNING_STEPS, _ACCEPTANCE = 20, 100, 0.25  # about the best for a random walk in many dimensions
_NOISE = 0.01


def _pcn(log_likelihood: Callable[[Array], float], to_field: Callable[[Array], Array], starts: Array) -> Array:
    """The leading coefficients (chains, draws, 36), under a standard normal prior."""
    d = starts.shape[1]
    likelihood = cuqi.likelihood.UserDefinedLikelihood(dim=d, logpdf_func=lambda x: log_likelihood(np.asarray(x)))
    prior = cuqi.distribution.Normal(np.zeros(d), 1, name="x")
    sampler = cuqi.sampler.PCN(cuqi.distribution.Posterior(likelihood, prior), scale=0.1, initial_point=starts[0])
    sampler.initialize()
    for tuning in range(_TUNINGS):
        accepted = np.mean([sampler.step() for _ in range(_TUNING_STEPS)])
        sampler.scale = min(1, sampler.scale * np.exp(3 * (accepted - _ACCEPTANCE) / (1 + tuning) ** 0.5))
    draws = np.empty((len(starts), _STEPS, 36))
    for chain, start in zip(draws, starts, strict=True):
        sampler.current_point, sampler.current_likelihood_logd = start, log_likelihood(start)
        for row in chain:
            sampler.step()
            row[:] = leading(to_field(np.asarray(sampler.current_point)))
    return draws


def chains(result: sr.Result) -> dict[str, tuple[Array, int]]:
    """Each baseline's draws and solves. `result` gives the optimum and the starts."""
    np.random.seed(0)  # noqa: NPY002  (CUQIpy draws from the global generator)
    model, optimum = sr.examples.darcy(noise=_NOISE), np.array(result.optima[0].parameters["x"])
    wells, data = model._forward, model._outputs.data[None]
    starts = result.draws["x"][:: len(result.draws["x"]) // _CHAINS][:_CHAINS]
    operator = wells.jacobian(optimum)
    _, singular, axes = np.linalg.svd([operator.rmatvec(row) / _NOISE for row in np.eye(len(data))], False)

    def scaled(v: Array, power: float) -> Array:
        return v + (v @ axes.T * ((1 + singular**2) ** power - 1)) @ axes

    def log_likelihood(x: Array) -> float:
        return -(((wells(x) - data) / _NOISE) ** 2).sum() / 2

    def to_field(w: Array) -> Array:
        return optimum + scaled(w, -0.5)

    def remainder(w: Array) -> float:
        return log_likelihood(x := to_field(w)) + (w @ w - x @ x) / 2

    return {
        "pCN": (_pcn(log_likelihood, lambda x: x, starts), _CHAINS * _STEPS),
        "Laplace pCN": (_pcn(remainder, to_field, scaled(starts - optimum, 0.5)), _CHAINS * _STEPS),
    }
