"""Whole runs on an emulator, and the steps down from it to exact draws."""

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases, generated
from harness import needs_cases, same_draws
from method.stepping import assert_accurate, gaussian, run_of, sample
from steinray._method import checkpoint

TIMES = np.linspace(0, 1, 8)
SLOW = pytest.mark.slow


def line(times=TIMES, noise=0.5, spoil=lambda y, x: y, **options):
    """A straight line as a black box, with its posterior's means and sds, and its evidence."""
    design, y = np.vander(times, 2), 1 + 2 * times + noise * np.sin(50 * times)
    covariance = np.linalg.inv(design.T @ design / noise**2 + np.eye(2) / 9)
    mean, prior = covariance @ design.T @ y / noise**2, sr.Gaussian(np.zeros(2), sd=3)
    evidence = stats.norm(design @ mean, noise).logpdf(y).sum() + stats.norm(0, 3).logpdf(mean).sum()
    evidence -= stats.multivariate_normal(mean, covariance).logpdf(mean)
    model = sr.InverseProblem(lambda x: spoil(x @ design.T, x), y, prior, noise, **options)
    return model, mean, np.sqrt(np.diag(covariance)), evidence


@pytest.fixture(scope="module")
def emulated():
    return sample(line()[0])


def test_a_black_box_is_emulated_and_its_verdict_says_so(emulated):
    _, mean, sd, evidence = line()
    assert emulated.verdict.status == "verified"
    assert_accurate(emulated.draws["x"], mean, sd)
    assert emulated.emulation.error <= 0.05
    assert 0 < emulated.emulation.checked < emulated.stats.model_calls
    assert f"From an emulator of the model. {emulated.emulation.checked} fresh calls bound" in str(emulated.verdict)
    summary = emulated.summary()
    assert summary[["ess_bulk", "ess_tail"]].min().min() >= 4000
    assert summary["r_hat"].max() <= 1.01
    assert emulated.stats.iterations > 0
    assert abs(emulated.log_evidence.value - evidence) < 4 * emulated.log_evidence.error < 0.1


def test_the_check_is_kept_in_the_results_file(emulated, tmp_path):
    emulated.save(tmp_path / "fit.nc")
    loaded = sr.load(tmp_path / "fit.nc")
    assert (loaded.emulation, loaded.verdict) == (emulated.emulation, emulated.verdict)


def test_the_checks_calls_are_fresh_and_every_call_is_counted():
    seen = []
    result = sample(line(spoil=lambda y, x: seen.append(tuple(x)) or y)[0])
    assert result.stats.model_calls == len(seen)
    assert not set(seen[-result.emulation.checked :]) & set(seen[: -result.emulation.checked])


def test_emulate_false_gives_exact_draws():
    seen = set()
    model, mean, sd, _ = line(spoil=lambda y, x: seen.add(tuple(x)) or y)
    result = sample(model, emulate=False)
    assert (result.verdict.status, result.emulation) == ("verified", None)
    assert "Exact, from Markov chains" in str(result.verdict)
    assert set(map(tuple, result.draws["x"])) <= seen
    assert_accurate(result.draws["x"], mean, sd)


@pytest.mark.parametrize(
    "options", [{"vectorized": True}, {"jacobian": lambda x: np.vander(TIMES, 2)}], ids=["vectorized", "jacobian"]
)
def test_a_model_with_derivatives_or_batches_is_exact_unless_asked(options):
    model, mean, sd, _ = line(**options)
    assert sample(model).emulation is None
    asked = sample(model, emulate=True)
    assert (asked.verdict.status, asked.emulation.error <= 0.05) == ("verified", True)
    assert_accurate(asked.draws["x"], mean, sd)


def test_a_long_output_is_emulated():
    model, mean, sd, _ = line(np.linspace(0, 1, 20_000))
    result = sample(model)
    assert (result.verdict.status, result.emulation is not None) == ("verified", True)
    assert_accurate(result.draws["x"], mean, sd)


def test_a_solvers_noise_is_smoothed_over():
    model, mean, sd, _ = line(spoil=lambda y, x: y + 1e-3 * np.sin(1e7 * (x[0] + TIMES * x[1])), step=0.02)
    result = sample(model)
    assert (result.verdict.status, result.emulation is not None) == ("verified", True)
    assert_accurate(result.draws["x"], mean, sd)


def test_a_density_too_rough_for_the_check_steps_down_to_exact_draws():
    run = run_of(sr.LogDensity(lambda x: -x @ x / 2 + 0.3 * np.sin(1e4 * x[0]), 2), seed=0)
    while not run.finished:
        run.step()
    result = run.result()
    assert (result.verdict.status, result.emulation) == ("verified", None)
    assert run.state.emulation.given_up
    assert run.state.chains.kernel.delayed_acceptance
    assert_accurate(result.draws["x"], 0, [1, 1])


def test_given_particles_take_the_place_of_the_search(emulated):
    model, mean, sd, _ = line()
    result = sample(model, init=emulated, seed=1)
    assert (result.verdict.status, result.optima, result.emulation is not None) == ("verified", [], True)
    assert_accurate(result.draws["x"], mean, sd)


def test_given_particles_far_from_the_posterior_still_reach_it():
    model, mean, sd, _ = line()
    result = sample(model, init={"x": np.random.default_rng(0).normal(-3, 0.1, (128, 2))})
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], mean, sd)


def test_without_verify_the_emulator_is_said_to_be_unchecked():
    result = sample(line()[0], emulate=True, verify=False)
    assert (result.verdict.status, result.emulation.checked) == ("unchecked", 0)
    assert "emulator of the model, which has not been checked" in str(result.verdict)


def test_no_budget_gives_verified_before_the_check(emulated):
    for limit in range(1, emulated.stats.rounds):
        result = sample(line()[0], max_rounds=limit)
        assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "max_rounds")
        assert result.stats.rounds <= limit
        assert np.isfinite(result.draws["x"]).all()
        assert len(result.draws["x"])


def test_a_run_a_few_calls_short_finishes_in_those_and_more_draws_cost_none(emulated, tmp_path):
    seen, calls = tmp_path / "seen", emulated.stats.model_calls

    def logged(y, x):
        with seen.open("a") as file:
            file.write(".")
        return y

    model, store = line(spoil=logged)[0], tmp_path / "store"
    assert sample(model, store=store, max_model_calls=calls - 5).verdict.status == "unverified"
    same_draws(sample(model, store=store), emulated)
    longer = sample(model, store=store, min_ess=20_000)
    assert longer.summary()["ess_bulk"].min() >= 20_000
    assert longer.stats.model_calls == len(seen.read_text()) == calls
    old, new = (each.draws["x"].reshape(each.chains, -1, 2) for each in (emulated, longer))
    np.testing.assert_array_equal(new[:, : old.shape[1]], old)


def test_a_budget_too_small_for_any_start_makes_no_call():
    result = sample(line()[0], max_model_calls=20)
    assert (result.verdict.status, result.stats.model_calls) == ("unverified", 0)
    assert "the start alone takes" in result.verdict.reasons[0]


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (generated.simulator("two_modes", 0).model, {}),
        (generated.density("skew", 3).model, {}),
        (line()[0], {"emulate": False, "particles": 32, "min_ess": 200}),
    ],
    ids=["simulator", "density", "exact"],
)
def test_a_run_rebuilt_from_a_checkpoint_at_every_step_is_the_same_run(model, settings):
    unbroken, broken = sample(model, **settings), run_of(model, seed=0, **settings)
    while not broken.finished:
        broken = run_of(
            model, checkpoint.loads(checkpoint.dumps(broken.state)), archive=broken.archive, seed=0, **settings
        )
        broken.step()
    same_draws(broken.result(), unbroken)
    assert broken.result().stats.model_calls == unbroken.stats.model_calls


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (gaussian(np.zeros(40), np.eye(40)), {"emulate": True}, "emulate: .* 1 to 32 parameters, and this one has 40"),
        (line()[0], {"emulate": True, "init": "prior"}, "emulate: With init='prior'"),
        (line()[0], {"emulate": "maybe"}, "emulate: .*'auto', true or false"),
    ],
)
def test_what_cannot_be_emulated_is_refused(model, settings, message):
    with pytest.raises(sr.InputError, match=message):
        sample(model, **settings)


@SLOW
@pytest.mark.parametrize("family", generated.FAMILIES)
@pytest.mark.parametrize("kind", [generated.density, generated.simulator])
def test_a_generated_posterior_is_verified_and_right(kind, family):
    case = kind(family, 1)
    result = sample(case.model, seed=1)
    assert result.verdict.status == "verified"
    assert case.errors(result)[1] <= 0.1


@needs_cases
@pytest.mark.parametrize(
    "name",
    ["influenza", "kidiq", *(pytest.param(name, marks=SLOW) for name in ("lynx_hare_simulator", "cosmology_6_rough"))],
)
def test_known_black_boxes_are_verified_and_accurate_on_an_emulator(name):
    build, reference = cases.BLACK_BOXES[name]
    result = sample(build())
    assert (result.verdict.status, result.emulation is not None) == ("verified", True)
    assert max(cases.errors(reference, result.draws)) <= 0.1


@needs_cases
@pytest.mark.slow
def test_a_hierarchical_density_with_no_derivatives_needs_none_by_differences():
    result = sample(cases.BLACK_BOXES["eight_schools"][0](), max_model_calls=30_000)
    assert result.verdict.status == "verified"
    assert max(cases.errors("eight_schools", result.draws)) <= 0.1


@pytest.mark.parametrize("seed", [pytest.param(5, marks=pytest.mark.slow), 6, 7])
def test_a_ridge_that_curves_far_from_its_laplace_approximation_is_not_cut_off(seed):
    case = generated.simulator("ridge", seed)
    result = sample(case.model, seed=seed)
    assert result.verdict.status == "verified"
    assert result.emulation.checked > 0
    assert case.errors(result)[0] < 0.05


@pytest.mark.parametrize("share", [2e-3, pytest.param(0.012, marks=pytest.mark.slow)])
def test_a_rare_far_mode_is_no_reason_to_give_up_the_emulator(share):
    def logp(x):
        return np.logaddexp(*(np.log(w) - ((x - [c, 0]) ** 2).sum() / 0.02 for w, c in [(1 - share, 2), (share, -2)]))

    result = sample(sr.LogDensity(logp, 2), max_model_calls=1000)
    assert result.verdict.status == "verified"
    if share < 0.01:
        assert "too little to be drawn reliably" in str(result.verdict)
    else:
        assert result.draws["x"][:, 0].std() == pytest.approx(np.sqrt(0.01 + 16 * share * (1 - share)), rel=0.1)


def test_a_mode_too_light_to_be_drawn_is_not_emulated_but_is_named():
    def logp(x):
        return np.logaddexp(*(np.log(w) - ((x - [c, 0]) ** 2).sum() / 0.02 for w, c in [(1, 2), (3e-5, -2)]))

    run = run_of(sr.LogDensity(logp, 2), seed=0)
    while not run.finished:
        run.step()
    assert (len(run.state.optima.x), len(run.state.emulation.regions)) == (2, 1)
    assert run.result().verdict.status == "verified"
    assert "too little to be drawn reliably" in str(run.result().verdict)
