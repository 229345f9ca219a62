"""Each verify move leaves a known density invariant: exact draws from it stay exact."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from method.stepping import rounds_on
from steinray._method import mixtures, moves, roaming, stand_in
from steinray._method.slides import Slides
from steinray._method.steering import Field
from steinray._models.base import Order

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


def least_p_value(x):
    u, v = stats.norm.cdf(x[:, 0]) / stats.norm.cdf(1.5), stats.norm.cdf(2 * (x[:, 1] - x[:, 0] ** 2 / 2))
    return min(stats.kstest(w, "uniform").pvalue for w in (u, v, (u + v) % 1))


def poor_proposal(rng):
    """Off centre and lopsided, with every sort of component."""
    precisions = np.array([[[4, 1], [1, 2]], [[1, -0.5], [-0.5, 6]]])
    mixture = mixtures.proposal(np.array([0.4, 0]), np.array([[1, 0.3], [0.3, 0.8]]), np.eye(2), precisions)
    return replace(mixture.refitted(rng, exact(rng, 300) + 0.3), limits=np.array([[-1.5, -3], [3, 1.5]]))


PROPOSAL = poor_proposal(np.random.default_rng(1))
WHITENING = moves.Whitening.balancing(np.array([0.1, 0.3]), np.array([[1, 0.2], [0.2, 0.7]]), 2 * np.eye(2))
FIELDS = {
    "interpolated": lambda x: Field.through(WHITENING.whiten(x), gradient(x) @ WHITENING.factor),
    "rotating": lambda x: lambda z: z[:, ::-1] * [1, -1] + np.sin(3 * z) + 0.5,
    "reversed": lambda x: lambda z: -0.3 * z,
}


def run(move):
    rng = np.random.default_rng(0)
    rounds = rounds_on(sr.LogDensity(logp, 2, grad=lambda x: -gradient(x), vectorized=True))
    start = points = rounds.points(exact(rng, CHAINS), Order.GRADIENT)
    for _ in range(TRANSITIONS):
        points = move(rounds, rng, points)[0]
    assert (points.x != start.x).any(1).mean() > 0.7
    np.testing.assert_allclose(points.energy, -logp(points.x))
    return least_p_value(points.x)


@pytest.mark.parametrize(("field", "share"), [*((name, 0) for name in FIELDS), ("rotating", 0.5), ("rotating", 1)])
def test_steered_moves_are_exact_under_any_field(field, share):
    guide = partial(moves.steer, WHITENING, FIELDS[field](exact(np.random.default_rng(1), 40)))
    assert run(lambda *state: moves.mixed(*state, PROPOSAL, guide, share)) > 1e-3


def test_hamiltonian_moves_are_exact_beside_a_wall():
    assert run(lambda *state: moves.hamiltonian(*state, WHITENING, 0.7)) > 1e-3


def sliding(rounds, rng, points):
    flows = Slides(np.array([[0.8, 0.3], [0.1, 0]]), np.array([[0, 0.5], [0.4, 0.7]]), np.array([0.3, 0.7]))
    return moves.mixed(rounds, rng, points, PROPOSAL, flows.propose, 0)


def roaming_on_a_wrong_stand_in(rounds, rng, points):
    nodes = rounds.points(exact(np.random.default_rng(4), 30), Order.GRADIENT)
    tilted = replace(nodes, energy=0.7 * nodes.energy + 0.5 * nodes.x[:, 0])
    wrong = rounds.apply([lambda target: stand_in.fit(target, tilted, nodes.x, WHITENING)])[0]
    guide = partial(roaming.propose, rounds, roaming.Roam(wrong, PROPOSAL, WHITENING, 0.8, 1, nodes.x[:2]))
    return moves.mixed(rounds, rng, points, PROPOSAL, guide, 0)


def steering_in_circles(rounds, rng, points):
    return moves.mixed(rounds, rng, points, PROPOSAL, partial(moves.steer, WHITENING, FIELDS["rotating"](None)), 0)


def jumping(rounds, rng, points):
    return moves.mixed(rounds, rng, points, PROPOSAL)


@pytest.mark.parametrize("move", [jumping, sliding, roaming_on_a_wrong_stand_in])
def test_a_move_is_exact(move):
    assert run(move) > 1e-3


@pytest.mark.parametrize("move", [steering_in_circles, jumping, sliding, roaming_on_a_wrong_stand_in])
def test_this_check_notices_a_missing_correction(monkeypatch, move):
    honest = moves._metropolis
    monkeypatch.setattr(moves, "_metropolis", lambda rng, points, trial, _: honest(rng, points, trial, 0))
    assert run(move) < 1e-6


def test_the_proposals_density_matches_scipy():
    rng = np.random.default_rng(2)
    mixture, x, expected = poor_proposal(rng), 2 * rng.normal(size=(20, 2)), 0
    parts = mixture.components
    for weight, centre, spread, nu in zip(parts.weights, parts.centres, parts.spreads, parts.freedom, strict=True):
        mean, root = mixture.mean + mixture.factor @ centre, mixture.factor @ spread
        law = stats.multivariate_t(mean, root @ root.T, nu) if nu else stats.multivariate_normal(mean, root @ root.T)
        expected += weight * law.pdf(x)
    np.testing.assert_allclose(mixture.log_density(x), np.log(expected))
    assert parts.weights.sum() == pytest.approx(1)


def test_the_field_passes_through_its_nodes_and_extends_a_linear_one():
    rng = np.random.default_rng(3)
    nodes, far, slope = rng.normal(size=(30, 2)), 10 * rng.normal(size=(5, 2)), rng.normal(size=(2, 2))
    np.testing.assert_allclose(Field.through(nodes, gradient(nodes))(nodes), gradient(nodes), atol=0.02)
    np.testing.assert_allclose(Field.through(nodes, nodes @ slope + 1)(far), far @ slope + 1, atol=1e-5)
