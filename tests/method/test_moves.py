"""Each move leaves a known density invariant, however badly it has been fitted."""

import numpy as np
import pytest
from scipy import stats

from method.invariance import (
    MASS_MATRIX,
    MIXTURE,
    assert_invariant,
    exact,
    fitted,
    gradient,
    least_p_value,
    poor_mixture,
)
from steinray._method.mcmc.moves import base
from steinray._method.mcmc.moves.crank_nicolson import CrankNicolson
from steinray._method.mcmc.moves.delayed_acceptance import DelayedAcceptance
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.scale_shift import ScaleShift
from steinray._method.mcmc.moves.shared_round import SharedRound
from steinray._method.mcmc.moves.surrogate_hmc import GradientField, SurrogateHmc
from steinray._method.mcmc.moves.table import MOVES
from steinray._method.mcmc.moves.tempered_jump import TemperedJump

NODES = exact(np.random.default_rng(1), 40)
FIELDS = {
    "interpolated": GradientField.through(MASS_MATRIX.standardise(NODES), MASS_MATRIX.whiten_gradient(gradient(NODES))),
    "rotating": lambda z: z[:, ::-1] * [1, -1] + np.sin(3 * z) + 0.5,
    "reversed": lambda z: -0.3 * z,
}
ROTATING = SurrogateHmc(MASS_MATRIX, FIELDS["rotating"])
JUMPING = CrankNicolson(MIXTURE, 0.5)
STRETCHING = ScaleShift(np.array([[0.8, 0.3], [0.1, 0]]), np.array([[0, 0.5], [0.4, 0.7]]), np.array([0.3, 0.7]))


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, id=kind.__name__, marks=[pytest.mark.slow] * (kind is DelayedAcceptance)) for kind in MOVES],
)
def test_every_move_in_the_table_is_exact(kind):
    assert_invariant(kind)


@pytest.mark.parametrize("field", FIELDS)
def test_surrogate_hmc_is_exact_under_any_field(field):
    assert least_p_value(SurrogateHmc(MASS_MATRIX, FIELDS[field])) > 1e-3


def test_the_scale_shift_move_is_exact_under_any_flow():
    assert least_p_value(STRETCHING) > 1e-3


def test_jumps_between_a_mixtures_components_are_exact():
    assert least_p_value(JUMPING) > 1e-3


@pytest.mark.parametrize(("local", "share"), [([ROTATING], 0.5), ([ROTATING], 1), ([ROTATING, STRETCHING], 0.2)])
def test_moves_that_share_a_round_are_exact(local, share):
    assert least_p_value(SharedRound(Independence(MIXTURE), local, share)) > 1e-3


@pytest.mark.parametrize(
    "move",
    [
        lambda: ROTATING,
        lambda: Independence(MIXTURE),
        lambda: STRETCHING,
        lambda: JUMPING,
        lambda: fitted(DelayedAcceptance),
        lambda: fitted(TemperedJump),
    ],
    ids=["surrogate_hmc", "independence", "scale_shift", "crank_nicolson", "delayed_acceptance", "tempered_jump"],
)
@pytest.mark.slow
def test_this_check_notices_a_missing_correction(monkeypatch, move):
    move, honest = move(), base.accept
    monkeypatch.setattr(base, "accept", lambda rng, points, trial, _: honest(rng, points, trial, 0))
    assert least_p_value(move) < 1e-6


def test_the_proposals_density_matches_scipy():
    rng = np.random.default_rng(2)
    mixture, x, expected = poor_mixture(rng), 2 * rng.normal(size=(20, 2)), 0
    parts = mixture.components
    for weight, centre, spread, nu in zip(parts.weights, parts.centres, parts.spreads, parts.freedom, strict=True):
        mean, root = mixture.mean + mixture.factor @ centre, mixture.factor @ spread
        distribution = (
            stats.multivariate_t(mean, root @ root.T, nu) if nu else stats.multivariate_normal(mean, root @ root.T)
        )
        expected += weight * distribution.pdf(x)
    np.testing.assert_allclose(mixture.log_density(x), np.log(expected))
    assert parts.weights.sum() == pytest.approx(1)


def test_the_field_passes_through_its_nodes_and_extends_a_linear_one():
    rng = np.random.default_rng(3)
    nodes, far, slope = rng.normal(size=(30, 2)), 10 * rng.normal(size=(5, 2)), rng.normal(size=(2, 2))
    np.testing.assert_allclose(GradientField.through(nodes, gradient(nodes))(nodes), gradient(nodes), atol=0.02)
    np.testing.assert_allclose(GradientField.through(nodes, nodes @ slope + 1)(far), far @ slope + 1, atol=1e-5)
