"""The test that every move shares: chains that start at exact draws from a known density must stay exact."""

from dataclasses import replace

import numpy as np
from scipy import stats

import steinray as sr
from method.stepping import evaluator_on
from steinray._method.mcmc.modes import Modes
from steinray._method.mcmc.moves.base import Training
from steinray._method.numerics import mixtures
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Order, Points

CHAINS, TRANSITIONS = 6000, 12


def gradient(x):
    """Of U, for x₁ ~ N(0, 1) cut off above 1.5, and x₂ ~ N(x₁²/2, 0.5²)."""
    ridge = 4 * (x[:, 1] - x[:, 0] ** 2 / 2)
    return np.column_stack([x[:, 0] - ridge * x[:, 0], ridge])


def logp(x):
    return np.where(x[:, 0] < 1.5, -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2, -np.inf)


def exact(rng, count):
    first = stats.norm.ppf(rng.random(count) * stats.norm.cdf(1.5))
    return np.column_stack([first, first**2 / 2 + rng.normal(0, 0.5, count)])


def density():
    return evaluator_on(sr.LogDensity(logp, 2, grad=lambda x: -gradient(x), vectorized=True))


def poor_mixture(rng):
    """Off centre and lopsided, with every sort of component."""
    precisions = np.array([[[4, 1], [1, 2]], [[1, -0.5], [-0.5, 6]]])
    mixture = mixtures.defensive(np.array([0.4, 0]), np.array([[1, 0.3], [0.3, 0.8]]), np.eye(2), precisions)
    return replace(mixture.refitted(rng, exact(rng, 300) + 0.3), limits=np.array([[-1.5, -3], [3, 1.5]]))


MIXTURE = poor_mixture(np.random.default_rng(1))
MASS_MATRIX = MassMatrix.from_covariances(np.array([0.1, 0.3]), np.array([[1, 0.2], [0.2, 0.7]]), 2 * np.eye(2))
MODES = Modes(
    np.array([[0.7, 0.2], [-0.9, 0.6]]), np.array([[[3, 1], [1, 5]], [[2, 0], [0, 1.5]]]), np.array([0.8, 0.2])
)


def poor_training():
    """As from four slow transitions on another density: one that is tilted, and correlated along a straight line."""
    rng = np.random.default_rng(4)
    start = exact(rng, 30)
    history = Points.concatenate(
        [
            density().points(np.minimum(start + rng.normal(0, 0.05, start.shape), [1.4, 9]), Order.GRADIENT)
            for _ in "1234"
        ]
    )
    history = replace(
        history,
        energy=0.7 * history.energy + 0.5 * history.x[:, 0],
        gradient=history.x @ [[12, 9], [9, 12]],
    )
    known = history, history.x, history.gradient
    return Training(history.take(np.arange(30)), MASS_MATRIX, MIXTURE, *known, 0.7, modes=MODES)


def least_p_value(move):
    """Of three tests that the chains still have the exact distribution."""
    rng, target = np.random.default_rng(0), density()
    start = points = target.points(exact(rng, CHAINS), Order.GRADIENT)
    for _ in range(TRANSITIONS):
        points = move.step(target, rng, points)[0]
    x = points.x
    assert (x != start.x).any(1).mean() > 0.7
    np.testing.assert_allclose(points.energy, -logp(x))
    u, v = stats.norm.cdf(x[:, 0]) / stats.norm.cdf(1.5), stats.norm.cdf(2 * (x[:, 1] - x[:, 0] ** 2 / 2))
    return min(stats.kstest(w, "uniform").pvalue for w in (u, v, (u + v) % 1))


def fitted(kind):
    return kind.fit(density(), np.random.default_rng(2), poor_training())


def assert_invariant(kind):
    assert least_p_value(fitted(kind)) > 1e-3, kind.__name__
