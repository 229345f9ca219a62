"""The emulator that is fitted to speed the chains."""

import numpy as np
import pytest

import steinray as sr
from method.stepping import evaluator_on
from steinray._method.emulation.regions import lenient
from steinray._method.emulator import fit as emulators
from steinray._method.emulator.density import EmulatedDensity
from steinray._models.base import Order

TIMES = np.linspace(0.2, 2, 6)
PRIOR = {"a": "lognormal(2, 0.2)", "k": "normal(1, 0.2)"}


def decay(p):
    return p["a"] * np.exp(-p["k"] * TIMES)


DATA = np.round(decay({"a": 8, "k": 1}))
MODELS = {
    "known noise": lambda: sr.InverseProblem(decay, DATA, PRIOR, 0.5),
    "named noise": lambda: sr.InverseProblem(decay, DATA, PRIOR | {"sigma": "lognormal(0, 0.3)"}, "sigma"),
    "counts": lambda: sr.InverseProblem(decay, DATA, PRIOR, sr.noise.Poisson()),
    "likelihood": lambda: sr.Likelihood(lambda p: -np.cosh(p["a"] / 4 - p["k"]), PRIOR | {"k": "uniform(0, 2)"}),
    "bare density": lambda: sr.LogDensity(lambda x: -np.cosh(x[0]) - (x[1] - x[0] / 2) ** 2, 2),
}


def emulator_of(density, x, effort):
    target, calls = density.apply([lambda target: target])[0], density.points(x, Order.VALUE)
    return EmulatedDensity(emulators.fit(target, np.random.default_rng(0), calls, [x], effort), target)


EFFORTS = pytest.mark.parametrize("effort", [emulators.QUICK, emulators.THOROUGH], ids=["quick", "thorough"])


@EFFORTS
@pytest.mark.parametrize("kind", MODELS)
def test_an_emulator_predicts_new_points_and_has_its_own_gradient(kind, effort):
    density, rng = evaluator_on(MODELS[kind]()), np.random.default_rng(0)
    d = density.description.dimension
    emulated = emulator_of(density, rng.uniform(-2, 2, (200, d)), effort)
    new, energy = density.points(rng.uniform(-1.5, 1.5, (200, d)), Order.VALUE), emulated.energy
    assert emulated.emulator.error < 0.01
    np.testing.assert_allclose(energy(new.x), new.energy, atol=0.01)
    x = np.r_[new.x, 3 * new.x[:20]]  # some lie past its reach, on the barrier
    differences = np.transpose([(energy(x + h) - energy(x - h)) / 2e-3 for h in 1e-3 * np.eye(d)])
    np.testing.assert_allclose(emulated.points(x, Order.GRADIENT).gradient, differences, atol=1e-3, rtol=1e-3)


@EFFORTS
def test_an_emulator_knows_when_it_is_poor(effort):
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 + 3 * np.sin(40 * x).prod(), 3))
    assert emulator_of(density, np.random.default_rng(0).normal(size=(200, 3)), effort).emulator.error > 0.5


def test_an_emulator_has_density_zero_where_the_model_fails():
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 if x[0] < 1 else np.nan, 2))
    emulated = emulator_of(density, np.random.default_rng(0).normal(size=(200, 2)), emulators.THOROUGH)
    np.testing.assert_allclose(emulated.energy(np.array([[0.6, 0], [1.4, 0]])), [0.18, np.inf], atol=0.01)


def test_calls_too_high_to_be_nodes_still_fill_a_hollow_that_the_emulator_invented():
    """Near its mode this U curves down along x[0], so its extrapolation stays low. Truly it is over 200 at `far`."""
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 + x[0] ** 3 / 8 - max(x[0] - 3, 0) ** 4, 2))
    rng, target = np.random.default_rng(0), density.apply([lambda target: target])[0]
    near, far = rng.uniform(-3, 3, (100, 2)), rng.normal([9, 0], 1, (20, 2))

    def lowest(x):
        emulator = emulators.fit(target, rng, density.points(x, Order.VALUE), [near], emulators.THOROUGH)
        return lenient(EmulatedDensity(emulator, target)).energy(far).min()

    assert lowest(near) < 10
    assert lowest(np.r_[near, far]) > 200


@pytest.mark.parametrize("height", [1e2, 3e3, 1e6, 1e10, 1e300])
def test_no_call_is_so_high_that_it_spoils_the_emulator(height):
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 + x[0] ** 3 / 8 if x[0] < 5 else -height, 2))
    rng, target = np.random.default_rng(0), density.apply([lambda target: target])[0]
    near, far = rng.uniform(-3, 3, (100, 2)), rng.normal([9, 0], 1, (20, 2))
    with np.errstate(all="ignore"):
        emulator = emulators.fit(target, rng, density.points(np.r_[near, far], Order.VALUE), [near], emulators.THOROUGH)
    new = density.points(rng.uniform(-2, 2, (50, 2)), Order.VALUE)
    np.testing.assert_allclose(EmulatedDensity(emulator, target).energy(new.x), new.energy, atol=0.05)


def test_an_emulator_rises_far_from_its_nodes_however_steeply_its_trend_falls():
    density, rng = evaluator_on(sr.LogDensity(lambda x: 10 * x[0] ** 2 - x[1] ** 2, 2)), np.random.default_rng(0)
    emulated = lenient(emulator_of(density, rng.uniform(-0.5, 0.5, (100, 2)), emulators.THOROUGH))
    assert (emulated.energy(np.array([[50.0, 0], [-500, 0]])) > 100).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_density_that_climbs_exponentially_does_not_spoil_a_quick_fit(seed):
    """As a hierarchical model's does, where its scale is large."""

    def logp(x):
        return -(x @ x + ((0.3 * np.exp(x[0]) * x[1:] - 0.5) ** 2).sum()) / 2

    density, rng = evaluator_on(sr.LogDensity(logp, 6)), np.random.default_rng(seed)
    emulated = emulator_of(density, 1.4 * rng.normal(size=(400, 6)), emulators.QUICK)
    new = density.points(0.8 * rng.normal(size=(500, 6)), Order.VALUE)
    assert abs(emulated.energy(new.x) - new.energy).mean() < 0.2


def test_a_call_where_the_emulator_has_far_too_little_density_becomes_a_node():
    """There are more calls than nodes, and one lies in a narrow well, where a chain would stick."""
    well = np.array([[0.3, 0.2]])
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 + 5 * np.exp(-((x - well) ** 2).sum() / 1e-4), 2))
    rng, target = np.random.default_rng(0), density.apply([lambda target: target])[0]
    x = np.r_[rng.normal(size=(2000, 2)), well]
    patch = emulators.fit(target, rng, density.points(x, Order.VALUE), [x], emulators.Effort(60, 60, 5)).patches[0]
    assert len(patch.nodes) < len(x) / 5
    assert patch.distances(patch.scales.whiten(well))[0] < 1e-6


def test_chains_do_not_start_in_an_invented_hollow_but_may_in_a_high_wide_mode():
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2, 2))
    calls = density.points(np.random.default_rng(0).normal(size=(50, 2)), Order.VALUE)
    draws = density.points(np.array([[0.0, 1], [20, 0], [0, 20], [20, 20]]), Order.VALUE)
    starts = emulators.outside_hollows(draws, np.array([0.4, -5, 199, 0]), calls)
    np.testing.assert_array_equal(starts.x[[0, 2]], draws.x[[0, 2]])
    assert (starts.energy[[1, 3]] < 5).all()
    assert len(np.unique(starts.x, axis=0)) == 4
    np.testing.assert_allclose(starts.energy, density.points(starts.x, Order.VALUE).energy)


def test_a_long_history_keeps_its_early_calls_in_the_tails_and_its_latest():
    model = sr.InverseProblem(lambda x: x, [0, 0], sr.Gaussian(np.zeros(2), sd=1), 1, vectorized=True)
    tails, ruled_out = np.array([[2.4, 0], [0, -2.4]]), np.array([[9.0, 9]])
    x = np.r_[tails, ruled_out, 0.3 * np.random.default_rng(0).standard_normal((1000, 2))]
    kept = emulators.worth_keeping(evaluator_on(model).points(x, Order.VALUE), 100).x
    assert len(np.unique(kept, axis=0)) == len(kept) == 100
    np.testing.assert_array_equal(kept[:2], tails)
    np.testing.assert_array_equal(kept[-50:], x[-50:])
    assert abs(kept).max() < 9
