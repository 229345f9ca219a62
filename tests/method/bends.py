"""x₀ + bend(x₁) is seen to be zero. The ridge bends only in a tail, which holds most of x₀'s variance."""

import numpy as np

import steinray as sr

BENDS = {"kink": lambda b: np.maximum(b - 1.8, 0), "late": lambda b: 2 * np.maximum(b - 2, 0) ** 2}
NOISE, GRID = 0.03, np.linspace(-6, 6, 100_001)
_SHRINK = 1 / (1 + NOISE**2)


def masses(bend):
    """Of x₁ on the grid."""
    density = np.exp(-(GRID**2 + _SHRINK * BENDS[bend](GRID) ** 2) / 2)
    return density / density.sum()


def bent_ridge(bend, d):
    """The model, and the sd of x₀."""
    own, weights = BENDS[bend], masses(bend)

    def jacobian(x):
        return np.r_[1, (own(x[1] + 1e-6) - own(x[1] - 1e-6)) / 2e-6, np.zeros(d - 2)][None]

    model = sr.InverseProblem(
        lambda x: [x[0] + own(x[1])], [0], sr.Gaussian(np.zeros(d), sd=1), NOISE, jacobian=jacobian
    )
    return model, np.sqrt(_SHRINK**2 * np.cov(own(GRID), aweights=weights, ddof=0) + _SHRINK * NOISE**2)


def exact_draws(rng, bend, n, d, last):
    """Those with x₁ below `last`."""
    x, weights = rng.standard_normal((n, d)), masses(bend) * (last > GRID)
    x[:, 1] = rng.choice(GRID, n, p=weights / weights.sum())
    x[:, 0] = _SHRINK**0.5 * NOISE * x[:, 0] - _SHRINK * BENDS[bend](x[:, 1])
    return x
