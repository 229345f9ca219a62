"""Whole runs: known answers, budgets, starts and checkpoints."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases
from harness import needs_cases
from method.stepping import assert_accurate, gaussian, run_of, sample
from steinray._method import checkpoint
from steinray._method.mcmc import adaptation
from steinray._method.outcome import result_of
from steinray._settings import Settings


@needs_cases
@pytest.mark.parametrize(
    "case", ["kidiq", pytest.param("eight_schools", marks=pytest.mark.slow), "theophylline_two_modes"]
)
def test_known_posteriors_are_verified_and_accurate(case):
    result = sample(cases.CASES[case]())
    assert result.verdict.status == "verified"
    assert max(cases.errors(case, result.draws)) <= 0.1


@needs_cases
@pytest.mark.parametrize("seed", [2, 9])
@pytest.mark.slow
def test_a_long_curved_tail_is_filled_before_the_draws_pass(seed):
    result = sample(cases.thurber(), seed=seed)
    assert result.verdict.status == "verified"
    assert max(cases.errors("thurber", result.draws)) <= 0.1


def test_one_wild_gradient_does_not_spoil_the_interpolated_ones():
    run = run_of(gaussian(np.zeros(3), np.eye(3)), seed=0)
    while run.state.stage != "verify":
        run.step()
    chains, spoiled = run.state.chains, run.state.chains.experience.gradients.copy()
    spoiled[0] = 1e6
    points, experience = replace(chains.points, gradient=spoiled), replace(chains.experience, gradients=spoiled)
    kernel, _ = adaptation.fit_kernel(
        run._evaluator, np.random.default_rng(0), "surrogate_hmc", points, experience, None
    )
    z = np.random.default_rng(0).normal(size=(50, 3))
    np.testing.assert_allclose(kernel.moves[0].field(z), z, atol=0.3)


def test_the_double_banana_has_its_covariance_and_the_weight_of_its_ridges():
    result, (grid, weights) = sample(sr.examples.double_banana()), cases.banana_by_quadrature()
    x = result.draws["x"]
    assert result.verdict.status == "verified"
    assert np.mean(x[:, 1] > x[:, 0] ** 2) == pytest.approx(0.399, abs=0.035)
    np.testing.assert_allclose(np.cov(x.T), np.cov(grid.T, aweights=weights), atol=0.06)


def regression():
    """A linear model, with its posterior's mean and covariance, and its evidence."""
    design, y = np.vander(np.linspace(0, 1, 8), 3), np.arange(8.0) ** 1.5
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(3) / 100)
    evidence = stats.multivariate_normal(np.zeros(8), 100 * design @ design.T + 0.25 * np.eye(8)).logpdf(y)
    model = sr.InverseProblem(lambda x: design @ x, y, sr.Gaussian(np.zeros(3), sd=10), 0.5)
    return model, covariance @ design.T @ y / 0.25, covariance, evidence


def test_a_linear_model_matches_its_closed_form():
    model, mean, covariance, evidence = regression()
    result = sample(model)
    assert_accurate(result.draws["x"], mean, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(result.optima[0].parameters["x"], mean, atol=0.02)
    assert abs(result.log_evidence.value - evidence) < 4 * result.log_evidence.error < 0.15


def test_model_calls_are_counted_as_the_model_sees_them():
    seen = []
    result = sample(
        sr.InverseProblem(
            lambda p: [seen.append(1) or p["a"]] * 3, [1, 2, 3], {"a": "normal(0, 5)", "s": "halfnormal(2)"}, "s"
        )
    )
    assert result.stats.model_calls == len(seen)


def test_a_warm_start_skips_the_search():
    model, mean, covariance, _ = regression()
    cold = sample(model)
    warm = sample(model, init=cold, particles=200, seed=1)
    assert (warm.verdict.status, warm.chains, warm.optima) == ("verified", 200, [])
    assert warm.stats.rounds < cold.stats.rounds
    assert_accurate(warm.draws["x"], mean, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(
    ("budget", "counter", "limits"),
    [("max_rounds", "rounds", range(1, 45, 2)), ("max_model_calls", "model_calls", [1, 100, 1000, 2000, 4000])],
)
def test_a_budget_is_kept_in_any_stage_and_gives_the_draws_so_far(budget, counter, limits, tmp_path):
    for limit in limits:
        result = sample(sr.examples.double_banana(), min_ess=1e5, **{budget: limit})
        assert getattr(result.stats, counter) <= limit
        assert (result.verdict.status, result.stats.stop_reason) == ("unverified", budget)
        assert f"{budget}={limit} ran out" in result.verdict.reasons[0]
        assert np.isfinite(result.draws["x"]).all()
        assert len(result.draws["x"]) or limit < 64
        assert len(result.summary()) == 2
    result = sample(sr.examples.double_banana(), max_model_calls=1)
    result.save(tmp_path / "empty.nc")
    assert sr.load(tmp_path / "empty.nc").draws["x"].shape == (0, 2)


def test_a_time_budget_ends_a_run_that_could_not_pass():
    result = sample(sr.examples.double_banana(), min_ess=1e9, max_rounds=10**9, max_seconds=0.3)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "max_seconds")


@pytest.mark.slow
def test_draws_that_outgrow_the_memory_end_the_run_within_it():
    memory = 110 * 10**6  # left to go on, this run takes 180 MB
    run = run_of(gaussian(np.zeros(20), np.eye(20)), memory=memory, seed=0, particles=400, min_ess=1e9)
    tracemalloc.start()
    try:
        while not run.finished:
            run.step()
        checkpoint.dumps(run.state)
        result = result_of(run.state, run.settings, run.description)
        assert memory / 2 < tracemalloc.get_traced_memory()[1] < memory
    finally:
        tracemalloc.stop()
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "memory")
    assert "The memory ran out" in result.verdict.reasons[0]
    assert_accurate(result.draws["x"], np.zeros(20), np.ones(20))


def test_without_verify_the_draws_are_the_particles():
    result = sample(sr.examples.double_banana(), verify=False, max_iterations=4, tolerance=0, particles=50)
    assert (result.verdict.status, result.stats.iterations, result.log_evidence) == ("unchecked", 4, None)
    np.testing.assert_array_equal(result.draws["x"], result.particles["x"])
    assert result.summary()["r_hat"].isna().all()


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        pytest.param(sr.examples.double_banana(), {"particles": 32, "max_rounds": 150}, marks=pytest.mark.slow),
        (cases.funnel(4), {"particles": 6, "max_rounds": 200, "max_iterations": 4}),
        (sr.examples.linear_identity(dimension=6), {"particles": 16, "max_rounds": 50, "solver": "block_cg"}),
        (
            sr.examples.linear_laplacian(dimension=3),
            {"max_rounds": 50, "method": "svgd", "kernel": "isotropic", "scheme": "paper"},
        ),
    ],
    ids=["cheap moves", "true gradients", "roots", "svgd"],
)
def test_a_run_rebuilt_from_a_checkpoint_at_every_step_is_the_same_run(model, settings):
    unbroken, broken = run_of(model, seed=3, **settings), run_of(model, seed=3, **settings)
    while not unbroken.finished:
        unbroken.step()
        broken = run_of(model, checkpoint.loads(checkpoint.dumps(broken.state)), seed=3, **settings)
        broken.step()
        np.testing.assert_array_equal(broken.state.latest, unbroken.state.latest)
        assert broken.state.spent.tally.calls == unbroken.state.spent.tally.calls
    assert (broken.state.stage, broken.state.stop_reason) == ("verify", unbroken.state.stop_reason)


@pytest.mark.slow
def test_a_checkpoint_holds_learnt_coordinates():
    unbroken = run_of(cases.funnel(20), seed=3, particles=80)
    while not (unbroken.state.chains and unbroken.state.chains.warp and unbroken.state.chains.window):
        assert not unbroken.finished
        unbroken.step()
    broken = run_of(cases.funnel(20), checkpoint.loads(checkpoint.dumps(unbroken.state)), seed=3, particles=80)
    for run in (broken, unbroken):
        run.step()
    np.testing.assert_array_equal(broken.state.latest, unbroken.state.latest)


def test_a_checkpoint_of_another_model_is_refused():
    with pytest.raises(sr.ModelError, match="changed since the checkpoint"):
        run_of(gaussian(np.zeros(3), np.eye(3)), run_of(sr.examples.double_banana(), seed=0).state)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"particle": 10}, "particle: Unknown setting. Did you mean 'particles'"),
        ({"particles": 1}, "particles: .* 4, not 1"),
        ({"particles": True}, "particles: .*number"),
        ({"seed": -1}, "seed"),
        ({"tolerance": float("nan")}, "tolerance: .*finite"),
        ({"solver": "full"}, "solver: Without scheme='paper'"),
        ({"kernel": "isotropic", "bandwidth": 2}, "bandwidth: The isotropic kernel"),
        ({"solver": "full", "scheme": "paper", "particles": 3000}, "needs n·d ≤ 4,000"),
        ({"solver": "cg", "scheme": "paper", "particles": 6000}, "needs n ≤ 5,000"),
        ({"init": "prior"}, "needs a model with a prior"),
        ({"init": {"y": np.zeros((8, 2))}}, "no parameter 'y'"),
        ({"init": np.zeros((8, 3))}, r"shape \(8, 3\), where \(particles, 2\)"),
        ({"init": np.zeros((8, 2)), "particles": 9}, "holds 8 particles"),
        ({"init": np.full((8, 2), np.nan)}, "no particle lies inside"),
        ({"call_timeout": 1}, "needs Ray"),
        ({"workers": 2}, r"RayPool\(workers="),
        ({"particles": 10**7}, "GB of memory"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(sr.InputError, match=message):
        sample(gaussian(np.zeros(2), np.eye(2)), **settings)


def test_progress_goes_to_standard_error_and_names_each_stage(capsys):
    result = sr.sample(gaussian(np.zeros(2), np.eye(2)), seed=0)
    out, err = capsys.readouterr()
    assert not out
    assert {line.split()[0] for line in err.splitlines()} == {"start", "transport", "verify"}
    assert f"round {result.stats.rounds}," in err.splitlines()[-1]


@needs_cases
@pytest.mark.slow
def test_the_evidence_of_two_modes_is_firm_though_few_independence_proposals_are_made():
    found = sample(cases.theophylline_two_modes()).log_evidence
    assert found.error < 0.04
    assert found.value == pytest.approx(-21.84, abs=0.1)


def test_transport_is_left_out_after_a_good_start_unless_a_setting_asks_for_it():
    model = gaussian(np.array([1.0, -2]), np.array([[1, 0.9], [0.9, 1]]))
    result = sample(model)
    assert (result.stats.iterations, result.verdict.status) == (0, "verified")
    assert_accurate(result.draws["x"], [1, -2], 1)
    for setting in ({"verify": False}, {"tolerance": 0.01}, {"method": "svgd"}, {"init": result}):
        assert sample(model, **setting).stats.iterations > 0


def test_a_start_that_is_far_from_normal_is_transported():
    assert sample(sr.examples.double_banana(), max_rounds=30).stats.iterations > 0


@pytest.mark.parametrize(("sd", "doubled"), [(0.2, False), (1, True)])
def test_a_window_is_doubled_once_if_that_can_mend_a_sd_on_the_users_scale(sd, doubled):
    def lognormal(p):
        return -((np.log(p["x"]) / sd) ** 2) / 2 - np.log(p["x"])

    run = run_of(sr.LogDensity(lognormal, {"x": sr.Positive()}, vectorized=True), seed=0)
    while not (run.state.chains and run.state.chains.best and not run.state.chains.best.faults(Settings())):
        run.step()
    first = len(run.state.chains.best.window)
    while not run.finished:
        run.step()
    assert (run.state.stop_reason, len(run.state.chains.best.window)) == ("verified", first * (1 + doubled))
