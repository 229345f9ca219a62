"""The two networks of delayed acceptance: the emulator, and the learnt proposal."""

from dataclasses import replace

import numpy as np
import pytest

import steinray as sr
from method import rates
from method.stepping import assert_accurate, evaluator_on, gaussian, run_of
from steinray._method import checkpoint
from steinray._method.emulator import fit as emulators
from steinray._method.emulator import neural
from steinray._method.emulator.density import unbarred
from steinray._method.mcmc.moves import redraw
from steinray._method.numerics import autoregressive
from steinray._models.base import Order


def fork(rng, count):
    """Two arms that bend apart, and narrow."""
    a = rng.normal(size=count)
    return np.c_[a, rng.choice([-1, 1], count) * np.exp(a / 2) + rng.normal(0, 0.1 * np.exp(-a / 4))]


def log_fork(x):
    a, b = x.T
    sd = 0.1 * np.exp(-a / 4)
    arms = np.logaddexp(*(-(((b - side * np.exp(a / 2)) / sd) ** 2) / 2 for side in (-1, 1)))
    return arms - a**2 / 2 - np.log(4 * np.pi * sd)


@pytest.fixture(scope="module")
def proposal():
    rng = np.random.default_rng(0)
    return autoregressive.fit(rng, fork(rng, 5000))


def test_a_learnt_proposal_follows_a_fork_and_draws_from_the_density_that_it_states(proposal):
    x, log_q = proposal.draw(np.random.default_rng(1), 20_000)
    weights = np.exp(log_fork(x) - log_q)
    np.testing.assert_allclose(proposal.log_density(x), log_q, atol=1e-8)
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert weights.std() < 0.3


def test_redrawing_reaches_and_keeps_a_density_that_is_not_the_proposals(proposal):
    def logp(x):
        return log_fork(x) + 0.5 * x[:, 0] + np.log(3) * (x[:, 1] > 0)

    density, rng = evaluator_on(sr.LogDensity(logp, 2, vectorized=True)), np.random.default_rng(0)
    points = density.points(np.tile([2.5, -np.exp(1.25)], (4000, 1)), Order.GRADIENT)
    for _ in range(3):
        points = redraw.redrawn(density, rng, points, proposal)
    np.testing.assert_allclose(points.energy, -logp(points.x))
    assert_accurate(points.x[:, :1], [0.5], [1])
    assert (points.x[:, 1] > 0).mean() == pytest.approx(0.75, abs=0.02)


def test_a_chain_stays_where_the_proposal_has_no_density(proposal):
    density = evaluator_on(gaussian(np.array([0, 1e6]), np.eye(2)))
    points = density.points(np.array([[0, 1e6]]), Order.GRADIENT)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(redraw.redrawn(density, np.random.default_rng(0), points, proposal).x, points.x)


def emulated(model, x):
    density, rng = evaluator_on(model), np.random.default_rng(0)
    target, calls = density.apply([lambda target: target])[0], density.points(x, Order.VALUE)
    kriging = emulators.fit(target, rng, calls, [x], emulators.QUICK)
    return density, neural.NeuralDensity(neural.fit(target, rng, calls, x, kriging), target)


@pytest.fixture(scope="module")
def of_a_decay():
    """It has more outputs than a layer has units, of either sign, and one that is constant. Its noise is unknown."""
    times = np.linspace(0, 3, 60)

    def forward(p):
        return np.r_[p["a"] * np.exp(-p["k"] * times) - 0.5, 2]

    prior = {"a": "lognormal(1, 0.1)", "k": "uniform(0.8, 1.2)", "sigma": "lognormal(-1, 0.1)"}
    data = forward({"a": 2.7, "k": 1}) + 0.35 * (-1) ** np.arange(61)
    return emulated(sr.InverseProblem(forward, data, prior, "sigma"), np.random.default_rng(0).normal(size=(1000, 3)))


def test_a_network_predicts_new_points_and_has_its_own_gradient(of_a_decay):
    (density, network), x = of_a_decay, np.random.default_rng(1).uniform(-1.5, 1.5, (100, 3))

    def energy(x):
        return network.points(x, Order.VALUE).energy

    assert network.emulator.error < 0.01
    np.testing.assert_allclose(energy(x), density.points(x, Order.VALUE).energy, atol=0.02)
    differences = np.transpose([(energy(x + h) - energy(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    np.testing.assert_allclose(network.points(x, Order.GRADIENT).gradient, differences, atol=1e-4)
    assert np.isinf(energy(np.full((1, 3), np.nan))).all()


def test_kriging_gives_a_floor_where_the_network_has_invented_a_good_fit(of_a_decay):
    (_, honest), x = of_a_decay, np.array([[0, 0, 0], [-4, 2, 0]], float)
    best = honest.emulator.network.forward(honest.emulator.scales.whiten(x[:1]))[0][0]
    everywhere = honest.emulator.network.followed_by(np.zeros((61, 61)), best)
    found = replace(honest, emulator=replace(honest.emulator, network=everywhere)).points(x, Order.GRADIENT)
    kriged = unbarred(honest.emulator.kriging, honest.target).points(x, Order.GRADIENT)
    np.testing.assert_allclose(found.energy, kriged.energy - [0, 5], atol=0.02)
    np.testing.assert_allclose(found.gradient[1], kriged.gradient[1])


@pytest.mark.slow
def test_a_few_wild_outputs_do_not_spoil_a_network():
    def forward(p):
        return [p["a"], p["b"] * (1e60 if p["a"] > 2.5 else 1)]

    model = sr.InverseProblem(forward, [0, 0], dict.fromkeys("ab", "normal(0, 1)"), sr.noise.StudentT(1, df=4))
    with np.errstate(all="ignore"):
        density, network = emulated(model, np.random.default_rng(0).normal(size=(1000, 2)))
    x = np.random.default_rng(1).uniform(-1, 1, (100, 2))
    errors = network._of_network(x, Order.VALUE).energy - density.points(x, Order.VALUE).energy
    assert abs(errors).max() < 0.05


@pytest.mark.slow
def test_rates_with_thin_arms_are_verified_and_accurate_and_the_networks_survive_a_checkpoint():
    run = run_of(rates.model(), seed=0)
    while not rates.has_networks(run.state):
        assert not run.finished
        run.step()
    run = run_of(rates.model(), checkpoint.loads(checkpoint.dumps(run.state)), seed=0)
    while not run.finished:
        run.step()
    result, exact = run.result(), rates.exact_logs(np.random.default_rng(0))
    assert result.verdict.status == "verified"
    assert_accurate(np.log10([result.draws[name] for name in rates.NAMES]).T, exact.mean(0), exact.std(0))
