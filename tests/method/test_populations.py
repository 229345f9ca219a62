"""Runs on populations, beside their posteriors by quadrature."""

import numpy as np
import pytest

import steinray as sr
from benchmarks import cases, population_cases
from harness import needs_cases
from method import populations
from method.populations import assert_known
from method.stepping import run_of, sample
from steinray._method import checkpoint
from steinray._method.population import search
from steinray._method.population.stages import Stages

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    ["uneven", *(pytest.param(name, marks=slow) for name in ("nested", "crossed", "counts", "squares", "own_noise"))],
)
def test_the_posterior_and_the_evidence_are_right_in_hundreds_of_calls(name):
    known = getattr(populations, name)()
    result = sample(known.model)
    assert_known(result, known)
    assert result.verdict.reasons == []
    assert result.stats.model_calls < 1000
    assert result.emulation.error <= 0.05
    assert result.log_evidence.value == pytest.approx(known.log_evidence, abs=4 * result.log_evidence.error + 0.01)


@slow
@pytest.mark.parametrize(("jitter", "settings"), [(0, {"emulate": False}), (0.005, {})])
def test_exact_draws_are_made_on_request_or_if_the_model_is_too_rough_to_pass_a_check(jitter, settings):
    known = populations.uneven(jitter=jitter)
    result = sample(known.model, min_ess=2000, **settings)
    assert_known(result, known)
    assert result.emulation is None


@slow
def test_chains_that_do_not_mix_give_way_to_the_exact_path_if_it_fits(monkeypatch):
    monkeypatch.setattr("steinray._method.population.sampling.is_too_slow", lambda chains, wanted: True)
    known = populations.uneven()
    result = sample(known.model, min_ess=2000)
    assert_known(result, known)
    assert result.emulation is None
    monkeypatch.setattr("steinray._method.plan._peak", lambda *arguments: 10**12)
    run = run_of(known.model, seed=0)
    while not run.finished:
        run.step()
    assert (run.result().verdict.status, run.result().stats.stop_reason) == ("unverified", "memory")


@slow
def test_a_setting_of_transport_takes_the_usual_path():
    known = populations.uneven()
    result = sample(known.model, max_iterations=3)
    assert_known(result, known)
    assert result.stats.iterations > 0


@slow
@pytest.mark.parametrize(("seed", "group"), [(3, 9), (7, 5)])
def test_a_groups_far_and_light_mode_is_drawn_and_told_of(seed, group):
    known = populations.frequencies(seed)
    result = sample(known.model)
    assert result.verdict.status == "verified"
    assert result.draws["w"][:, group].std() == pytest.approx(known.sd["w"][group], rel=0.35)  # tens of draws decide it
    assert any(f"w[{group}]" in warning for warning in result.verdict.warnings)


@slow
@pytest.mark.parametrize(
    ("centre", "settings"), [(0, {}), (0.5, {"particles": 32}), (1.6, {}), (0.5, {"emulate": False})]
)
def test_a_populations_two_modes_are_drawn_by_their_evidence(centre, settings):
    known = populations.squares((centre, 1), 0.3)
    result = sample(known.model, **settings)
    assert_known(result, known)
    assert result.verdict.reasons == []
    heaviest = result.optima[0]
    for points, tolerance in (result.draws, 0.001), (result.particles, 0.02):
        assert heaviest.mass == pytest.approx((points["mu"] * heaviest.parameters["mu"] > 0).mean(), abs=tolerance)
    assert result.log_evidence.value == pytest.approx(known.log_evidence, abs=4 * result.log_evidence.error + 0.01)


@slow
def test_a_population_with_a_mode_that_cannot_be_sampled_is_not_verified(monkeypatch):
    step = Stages.step
    monkeypatch.setattr(Stages, "step", lambda self, rng, run: None if run.optimum else step(self, rng, run))
    result = sample(populations.squares((0, 1), 0.3).model, particles=32)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "rival")
    assert [optimum.mass for optimum in result.optima[:2]] == pytest.approx([0.5, 0.5], abs=0.05)
    assert "Another optimum of the population, at mu=" in result.verdict.warnings[-1]


@slow
def test_a_budget_that_ends_before_a_second_mode_is_sampled_is_told_with_that_mode():
    model = populations.squares((0, 1), 0.3).model
    run = run_of(model, seed=0, particles=32)
    while not (run.state.population and run.state.population.rivals):
        run.step()
    result = sample(model, particles=32, max_rounds=run.result().stats.rounds + 2)
    assert result.verdict.status == "unverified"
    assert "ran out" in result.verdict.reasons[0]
    assert "Another optimum of the population, at mu=" in result.verdict.warnings[-1]


@slow
@pytest.mark.parametrize("make", [populations.nested, lambda: populations.squares((0.5, 1), 0.3)], ids=["one", "two"])
def test_a_run_goes_on_from_each_checkpoint_to_the_same_draws_and_can_be_extended(make):
    model, settings = make().model, {"seed": 1, "particles": 32}
    run = run_of(model, **settings)
    while not run.finished:
        run.step()
        run = run_of(model, checkpoint.loads(checkpoint.dumps(run.state)), archive=run.archive, **settings)
    result, whole = run.result(), sample(model, **settings)
    assert np.array_equal(result.draws["a"], whole.draws["a"])
    longer = run_of(model, run.state, archive=run.archive, min_ess=8000, **settings)
    while not longer.finished:
        longer.step()
    assert longer.result().summary()["ess_bulk"].min() >= 8000
    assert longer.result().stats.model_calls == result.stats.model_calls


@pytest.mark.parametrize("rounds", [1, 3, pytest.param(10, marks=slow)])
def test_a_budget_ends_it_plainly(rounds):
    result = sample(populations.uneven().model, max_rounds=rounds, particles=16)
    assert result.verdict.status == "unverified"
    assert f"max_rounds={rounds} ran out" in result.verdict.reasons[0]


MEMBER = np.array([2, 0, 1, 2, 0, 1])
PRIOR = {"a": "normal(mu, 1) by g", "mu": "normal(0, 1)"}


@pytest.mark.parametrize(
    "forward",
    [
        lambda p: p["a"][MEMBER] + 0.02 * p["a"].mean(),
        lambda p: p["a"][[0, 1, 2, 0, 1, 2]],  # in the order in which the labels first come
        lambda p: p["a"][MEMBER] + np.eye(6)[4] * p["a"][1],
    ],
)
@pytest.mark.parametrize("settings", [{}, {"verify": False}])
def test_a_forward_that_breaks_the_promise_is_refused(forward, settings):
    with pytest.raises(sr.ModelError, match=r"breaks the promise of groups\['g'\]: a prediction for g \d changed"):
        sample(sr.InverseProblem(forward, np.ones(6), PRIOR, 1, groups={"g": MEMBER}), **settings)


def test_a_forward_that_always_fails_is_reported():
    with pytest.raises(sr.ModelError, match="ZeroDivisionError"):
        sample(sr.InverseProblem(lambda p: 1 / 0, np.ones(6), PRIOR, 1, groups={"g": MEMBER}))


@slow
def test_a_model_that_fails_far_out_in_any_one_group_is_still_sampled():
    known = populations.nested()
    honest = known.model._forward

    def forward(p):
        if (abs(p["a"] - known.mean["a"]) > 6 * known.sd["a"] + 1).any():
            raise FloatingPointError("too far")
        return honest(p)

    known.model._forward = forward
    result = sample(known.model)
    assert_known(result, known)
    assert result.stats.failed_calls > 0


@slow
@needs_cases
def test_the_theophylline_study_in_any_order():
    result = sample(population_cases.model_of(population_cases.study(seed=1)))
    assert result.verdict.status == "verified"
    assert result.stats.model_calls <= 2000
    assert max(cases.errors("theophylline_all", population_cases.standardised(result.draws))) <= 0.1
    assert result.optima[1].mass == pytest.approx(np.exp(-6.7), rel=0.5)  # the rates swapped, by their priors' ratio


@slow
@needs_cases
def test_the_search_settles_at_the_swapped_rates_when_subjects_have_two_samples():
    run = run_of(population_cases.model_of(population_cases.two_samples()), seed=3)
    while not (run.state.population and run.state.population.found):
        run.step()
    swapped = run.result().optima[1]
    assert swapped.converged
    assert swapped.mass == pytest.approx(0.0019, rel=0.5)  # the priors' ratio, averaged over the main mode's draws


def searched(model):
    run = run_of(model, seed=0)
    while not (run.state.population and run.state.population.found):
        run.step()
    return run.state.population.found, run.result().stats.model_calls


@pytest.mark.parametrize(
    "make", [populations.squares, pytest.param(populations.frequencies, marks=slow)], ids=["squares", "frequencies"]
)
def test_ending_a_start_at_a_known_optimum_saves_calls_and_loses_no_mode(make, monkeypatch):
    found, calls = searched(make().model)
    monkeypatch.setattr(search, "_arrived", lambda blocks, best, starts: starts)
    expected, all_calls = searched(make().model)
    assert calls < all_calls
    np.testing.assert_allclose(found.mode_mass, expected.mode_mass, atol=0.01)
    np.testing.assert_allclose(found.modes.own, expected.modes.own, atol=0.02)
