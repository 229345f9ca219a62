"""A Langevin path in a double well, by Euler-Maruyama, conditioned on noisy observations."""

from collections.abc import Sequence

import numpy as np

from steinray._builtins.arguments import finite
from steinray._errors import InputError
from steinray._models.inverse import InverseProblem
from steinray._models.priors.joint import Gaussian
from steinray._types import Array

_STEPS, _EVERY, _DRIFT, _KICK, _NOISE = 100, 5, 0.1, 0.1, 0.1
# The observations of Detommaso, Cui, Spantini, Marzouk and Scheichl (2018), to four decimals.
_OBSERVED = (
    *(-0.1991, -0.5364, -0.4689, -0.6530, -0.5718, -1.0543, -0.6767, -0.6071, -0.9295, -1.0512),
    *(-1.3551, -1.2162, -1.1929, -1.3290, -1.2959, -0.8594, -0.9818, -1.0013, -0.9914, -0.8205),
)


def path(w: Array) -> Array:
    """u₁ to u₁₀₀, (n, 100), for the increments w (n, 100)."""
    u, states = np.zeros(len(w)), []
    for kick in w.T:
        u = u + _DRIFT * u * (1 - u * u) / (1 + u * u) + _KICK * kick
        states.append(u)
    return np.column_stack(states)


def _forward(w: Array) -> Array:
    return path(w)[:, _EVERY - 1 :: _EVERY]


def _jacobian(w: Array) -> Array:
    """A kick at step j reaches step k through the product of the growth factors between them."""
    square = path(w)[:, :-1] ** 2
    growth = 1 + _DRIFT * (1 - 4 * square - square**2) / (1 + square) ** 2  # always between 0.85 and 1.1
    total = np.cumprod(np.c_[np.ones(len(w)), growth], axis=1)
    return _KICK * total[:, _EVERY - 1 :: _EVERY, None] / total[:, None, :] * np.tri(_STEPS)[_EVERY - 1 :: _EVERY]


def conditioned_diffusion(*, data: Sequence[float] | None = None) -> InverseProblem:
    """The 100 random kicks that drove a particle in a double well, from 20 noisy sightings of it.

    uⱼ₊₁ = uⱼ + 0.1 uⱼ(1 − uⱼ²)/(1 + uⱼ²) + 0.1 xⱼ from u₀ = 0, with prior N(0, I). Every fifth u is observed with
    noise 0.1. `data` replaces the paper's observations.
    """
    observed = finite("data", _OBSERVED if data is None else data, (1,), "a list of 20 numbers")
    if len(observed) != len(_OBSERVED):
        raise InputError(f"data must hold {len(_OBSERVED)} numbers, not {len(observed)}.")
    prior = Gaussian(np.zeros(_STEPS), sd=1)
    return InverseProblem(_forward, observed, prior, _NOISE, jacobian=_jacobian, vectorized=True)
