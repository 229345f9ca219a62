"""The check of an emulator: it passes a good one, and fails one that is spoiled in any one way."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import steinray as sr
from method.stepping import run_of
from steinray._method.emulation import check
from steinray._method.emulation.pool import pool_of
from steinray._method.emulator.density import EmulatedDensity

TRIES = 40


def one_mode(x):
    return -(x[..., 0] ** 2) / 2 - (x[..., 1] - x[..., 0] / 2) ** 2


def two_modes(x):
    first = np.logaddexp(np.log(0.2) - (x[..., 0] + 6) ** 2 / 2, np.log(0.8) - (x[..., 0] - 6) ** 2 / 2)
    return first - x[..., 1] ** 2 / 2


@cache
def verified_run(logp):
    run = run_of(sr.LogDensity(logp, 2), seed=0)
    while not run.finished:
        run.step()
    assert (run.state.stop_reason, run.state.plan.emulate) == ("verified", True)
    return run


def outcomes(logp, change):
    """Of independent checks of the emulator of `logp`, against a model that is `change` higher in log density."""
    run = verified_run(logp)
    emulation, target = run.state.emulation, run._evaluator.apply([lambda target: target])[0]
    draws = np.concatenate(emulation.chains.window.x)
    pool = pool_of(EmulatedDensity(emulation.emulator, target), emulation.regions, draws)
    probes = [check.choose(np.random.default_rng(seed), pool, check.check_size(2, 0)) for seed in range(TRIES)]
    return [check.outcome_of(each, -logp(each.pool.x) - change(each.pool.x), 1) for each in probes]


def true_error(logp, change):
    """The worst error of a mean, in sds, or of a sd, by quadrature."""
    grid = np.stack(np.meshgrid(np.linspace(-12, 12, 601), np.linspace(-8, 8, 201)), -1).reshape(-1, 2)
    weights = softmax([logp(grid), logp(grid) + change(grid)], axis=1)
    mean = weights @ grid
    sd = np.sqrt(weights @ grid**2 - mean**2)
    return max((abs(mean[0] - mean[1]) / sd[1]).max(), abs(sd[0] / sd[1] - 1).max())


@pytest.mark.parametrize("logp", [one_mode, two_modes])
def test_a_good_emulator_passes_and_a_constant_changes_only_the_evidence(logp):
    found = outcomes(logp, lambda x: 3)
    assert np.mean([each.bound <= check.MOST_ERROR for each in found]) > 0.9
    assert np.median([each.log_ratio for each in found]) == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("logp", "change"),
    [
        pytest.param(one_mode, lambda x: 0.06 * x[:, 0], id="a shifted mean"),
        pytest.param(one_mode, lambda x: 0.06 * x[:, 0] ** 2, id="a wider sd"),
        pytest.param(one_mode, lambda x: 0.6 * np.exp(-((x - 0.5) ** 2).sum(1)), id="a bump in the bulk"),
        pytest.param(one_mode, lambda x: np.maximum(0, x[:, 0] - 2) * 1.5, id="a heavier tail"),
        pytest.param(one_mode, lambda x: np.where(x[:, 0] < -2, -np.inf, 0), id="a tail cut off"),
        pytest.param(two_modes, lambda x: 0.2 * (x[:, 0] < 0), id="a heavier small mode"),
        pytest.param(two_modes, lambda x: -0.2 * (x[:, 0] < 0), id="a lighter small mode"),
    ],
)
def test_an_emulator_that_is_just_too_wrong_fails_every_check(logp, change):
    assert check.MOST_ERROR < true_error(logp, change) < 0.15
    assert min(each.bound for each in outcomes(logp, change)) > check.MOST_ERROR


def test_the_bound_holds_for_random_errors_as_often_as_it_claims():
    rng, held = np.random.default_rng(0), []
    for _ in range(10):
        waves, phases, sizes = rng.normal(0, 1, (2, 4)), rng.uniform(0, 7, 4), rng.normal(0, 0.05, 4)

        def change(x, waves=waves, phases=phases, sizes=sizes):
            return np.sin(x @ waves + phases) @ sizes

        error = true_error(one_mode, change)
        held += [each.bound > error for each in outcomes(one_mode, change)]
    assert np.mean(held) >= 0.99


def test_the_evidence_is_corrected_with_an_honest_error():
    found = outcomes(one_mode, lambda x: 0.05 * x[:, 0] ** 2)
    misses = np.array([(each.log_ratio + np.log(0.9) / 2) / each.log_ratio_error for each in found])
    assert np.mean(abs(misses) < stats.norm.ppf(0.975)) >= 0.85


def test_each_further_try_is_held_to_a_higher_bound():
    run = verified_run(one_mode)
    emulation, target = run.state.emulation, run._evaluator.apply([lambda target: target])[0]
    pool = pool_of(EmulatedDensity(emulation.emulator, target), emulation.regions, emulation.calls.x[:0])
    probes = check.choose(np.random.default_rng(0), pool, 40)
    energy = probes.pool.energy + 0.02 * probes.pool.x[:, 0]
    assert (np.diff([check.outcome_of(probes, energy, tries).bound for tries in (1, 2, 5)]) > 0).all()


def test_a_run_whose_emulator_is_spoiled_fails_its_check_and_ends_right():
    run, spoiled = run_of(sr.LogDensity(one_mode, 2), seed=0), False
    while not run.finished:
        if run.state.stage == "transport" and not spoiled:
            emulation = run.state.emulation
            (patch,) = emulation.emulator.patches
            patch.weights[len(patch.nodes) + 1] += 0.3  # the linear trend, so that a mean shifts
            spoiled = True
        run.step()
    first, *_, last = run.state.emulation.checks
    assert first.bound > 0.2 > check.MOST_ERROR > last.bound
    np.testing.assert_allclose(run.result().draws["x"].mean(0), 0, atol=0.05)
