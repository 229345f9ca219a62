"""Finding the modes, and weighing them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import steinray as sr
from benchmarks import hard_cases
from method.stepping import assert_accurate, run_of, sample
from steinray._method.emulator.density import Scales, owners
from steinray._method.numerics.linalg import inliers
from steinray._method.optima import Optima
from steinray._method.start import multistart
from steinray._method.start.coverage import Coverage

EITHER_PATH = pytest.mark.parametrize("vectorized", [True, False], ids=["exact", "emulated"])


def verified(model, **settings):
    result = sample(model, **settings)
    assert result.verdict.status == "verified", result.verdict
    return result


@pytest.mark.parametrize("known_noise", [True, False])
def test_a_period_is_found_among_its_aliases(known_noise):
    case = hard_cases.period(known_noise=known_noise)
    result = verified(case.model)
    assert max(case.errors(result.draws)) <= 0.1
    assert result.optima[0].starts >= 3
    assert len(result.optima) > 20


def test_three_starts_at_the_best_of_many_narrow_optima_do_not_end_the_search():
    hits = np.array([3] + [1] * 11 + [2] * 5 + [3] * 5)
    among_aliases = Coverage(900 + 20.0 * np.arange(len(hits)), hits, starts=128, ceiling=1400)
    assert (among_aliases.enough, among_aliases.settled) == (True, False)
    assert replace(among_aliases, hits=np.r_[20, hits[1:]]).settled
    assert replace(among_aliases, ceiling=930).settled
    case = hard_cases.period()
    assert max(case.errors(verified(case.model, seed=37).draws)) <= 0.1


def test_a_low_optimum_with_no_mass_need_not_be_reached_again():
    coverage = Coverage(np.array([0.0, 2]), np.array([60, 1]), starts=64, ceiling=30)
    assert not replace(coverage, log_mass=np.array([0.0, -2])).enough
    assert replace(coverage, log_mass=np.array([0.0, -10])).enough


def test_a_budget_that_ends_the_search_says_that_it_had_not_seen_enough():
    verdict = sample(hard_cases.period().model, max_rounds=25).verdict
    assert verdict.status == "unverified"
    assert "had not yet seen enough optima" in verdict.reasons[1]


def test_waves_that_end_while_new_optima_keep_coming_are_unverified(monkeypatch):
    monkeypatch.setattr(multistart, "_MOST_WAVES", 1)
    verdict = sample(hard_cases.period().model, guess={"period": 3.7, "a": 8, "b": 6}).verdict
    assert verdict.status == "unverified"
    assert "still finding new optima" in verdict.reasons[0]


def test_every_order_of_a_mixtures_labels_gets_its_share():
    order = verified(hard_cases.labels(3).model).draws["mu"].argsort(1)
    np.testing.assert_allclose(np.unique(order, axis=0, return_counts=True)[1] / len(order), [1 / 6] * 6, atol=0.04)


def test_far_modes_get_their_true_weights_where_laplaces_are_wrong():
    def logp(p):  # a normal, and a skewed mode whose mass Laplace's method makes a fifth too small
        x = p["x"] - 4
        skewed = (0.5 * 8 * x - np.exp(8 * x) + np.log(8 / np.pi**0.5)).sum(1)
        return np.logaddexp(np.log(0.7) + skewed, np.log(0.3 / 2 / np.pi / 0.04) - ((x + 8) ** 2).sum(1) / 0.08)

    result = verified(sr.LogDensity(logp, {"x": sr.Real(2)}, vectorized=True), min_ess=4000)
    assert result.optima[0].mass < 0.66
    assert (result.draws["x"][:, 0] > 0).mean() == pytest.approx(0.7, abs=0.025)


@pytest.mark.slow
def test_modes_that_no_proposal_fits_are_joined_by_tempered_jumps():
    case = hard_cases.skewed_modes()
    assert max(case.errors(verified(case.model, max_rounds=1000).draws)) <= 0.1


def needle(vectorized):
    """Nine tenths of the mass lie in a basin that no random start reaches."""

    def loglike(p):
        terms = [-(p["a"] ** 2) / 2, np.log(9e4) + 2.5**2 / 18 - ((p["a"] - 2.5) / 1e-4) ** 2 / 2]
        return logsumexp(terms, 0)

    return sr.Likelihood(loglike, {"a": "normal(0, 3)"}, vectorized=vectorized)


def test_a_guess_at_an_alias_does_not_end_the_search():
    case = hard_cases.period()
    alias = sample(case.model, verify=False, max_iterations=1).optima[1].parameters
    assert max(case.errors(verified(case.model, guess=alias, seed=1).draws)) <= 0.1


@pytest.mark.parametrize("vectorized", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["exact", "emulated"])
def test_a_guess_is_one_more_start(vectorized):
    result = verified(needle(vectorized), guess=[{"a": -1}, {"a": 2.5001}])
    assert (abs(result.draws["a"] - 2.5) < 0.001).mean() == pytest.approx(0.9, abs=0.03)


def test_exact_chains_that_know_no_gradient_can_go_on_without_one():
    assert inliers(np.empty((0, 3))).shape == (0,)


def test_a_needle_within_a_wide_mode_keeps_its_flanks_in_the_emulator():
    wide, narrow = (
        Scales(np.arange(1), np.zeros(1, bool), True, np.full(1, mean), np.eye(1) / sd)
        for mean, sd in [(0, 1), (1, 1e-4)]
    )
    assert owners([wide, narrow], 1 + 1e-4 * np.array([[-100], [-4], [0], [4], [100]])).tolist() == [0, 1, 1, 1, 0]


@EITHER_PATH
def test_a_peak_on_broad_low_ground_is_not_verified_without_it(vectorized):
    def logp(x):  # a tenth of the mass is a hundred times as wide as the rest
        return np.logaddexp(np.log(9e8) - ((x / 0.01) ** 2).sum(-1) / 2, -(x**2).sum(-1) / 2)

    result = sample(sr.LogDensity(logp, 4, vectorized=vectorized))
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "missed_mass")
    assert "broad, low ground" in result.verdict.reasons[0]


@pytest.mark.parametrize("has_prior", [True, False])
def test_the_starting_points_are_an_importance_sample(has_prior):
    description = SimpleNamespace(has_prior=has_prior, dimension=2)
    x = multistart._draw(np.random.default_rng(0), description, 100_000)
    scouts = multistart.scouts_of(description, x, -stats.norm.logpdf(x, 0.3, 0.7).sum(1))
    assert np.exp(scouts.log_mass).sum() == pytest.approx(1, abs=0.02)


@EITHER_PATH
def test_starts_is_the_fewest_and_the_optima_say_how_many_reached_them(vectorized, tmp_path):
    model = sr.InverseProblem(
        lambda p: np.asarray(p["a"])[..., None], [2], {"a": "normal(0, 1)"}, 1, vectorized=vectorized
    )
    result = verified(model, starts=100)
    (optimum,) = result.optima
    assert (optimum.converged, optimum.mass, optimum.starts >= 100) == (True, 1, True)
    assert optimum.log_density == pytest.approx(model.evaluate({"a": 1}).log_density, abs=0.01)
    result.save(tmp_path / "fit.nc")
    assert sr.load(tmp_path / "fit.nc").optima == result.optima


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"guess": {"rat": 1}}, "no parameter 'rat'. Did you mean 'rate'"),
        ({"guess": {"rate": -1}}, "rate=-1.* not strictly inside"),
        ({"guess": {"rate": [[1, 2]]}}, r"has shape \(1, 2\)"),
        ({"guess": {"rate": np.nan}}, "finite number"),
        ({"guess": {"rate": "fast"}}, "dict of numbers"),
        ({"guess": {"rate": 1}, "init": "prior"}, "there is no search"),
        ({"starts": 0}, "starts: "),
    ],
)
def test_a_bad_guess_is_named(settings, message):
    with pytest.raises(sr.InputError, match=message):
        sample(sr.Likelihood(lambda p: -p["rate"], {"rate": "lognormal(0, 1)"}), **settings)


def test_a_point_that_did_not_converge_is_given_no_mass():
    run = run_of(sr.LogDensity(lambda x: -(x**2).sum(1), 1, vectorized=True), seed=0)
    while not run.finished:
        run.step()
    run.state = replace(run.state, optima=replace(run.state.optima, converged=np.array([False])))
    assert [(each.mass, each.converged) for each in run.result().optima] == [(0, False)]


@pytest.mark.parametrize("vectorized", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["exact", "emulated"])
def test_a_better_basin_that_turns_up_later_is_searched_and_sampled(vectorized):
    def loglike(p):
        return np.logaddexp(-((p["a"] / 0.5) ** 2) / 2, 30 - ((p["a"] - 2) / 0.1) ** 2 / 2)

    run = run_of(sr.Likelihood(loglike, {"a": "normal(0, 10)"}, vectorized=vectorized), seed=0)
    while not ((search := run.state.search or run.state.thrifty_search) and search.finished):
        run.step()
    # As if the search had found the worse basin alone.
    zero, target = np.zeros((1, 1)), run._evaluator.apply([lambda target: target])[0]
    worse = Optima.by_laplace(target, zero, np.zeros(1), np.full((1, 1, 1), 400.0), np.ones(1, bool), np.full(1, 64))
    run.state = replace(
        run.state, search=None, thrifty_search=None, optima=worse, plan=replace(run.state.plan, emulate=False)
    )
    while not run.finished:
        run.step()
    result = run.result()
    assert (result.verdict.status, run.state.restarts) == ("verified", 1)
    assert result.optima[0].parameters["a"] == pytest.approx(2, abs=0.01)
    assert_accurate(result.draws["a"], 2, 0.1)
