"""`reuse=`: an earlier run's calls serve a run with another prior, noise or data."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import steinray as sr
from harness import python_model, same_draws
from method.stepping import assert_accurate, sample
from steinray_client import ServiceError

TIMES, DATA = np.arange(6), np.array([2.1, 1.1, 0.8, 0.3, 0.3, 0.1])
PRIOR = {"a": "normal(2, 1)", "k": "lognormal(0, 1)"}


def decay(p):
    return np.asarray(p["a"])[..., None] * np.exp(-np.multiply.outer(p["k"], TIMES))


def problem(forward=decay, data=DATA, noise=0.1, **prior):
    return sr.InverseProblem(forward, data, PRIOR | prior, noise)


def assert_right(result, data=DATA, noise=0.1, a=stats.norm(2, 1)):  # noqa: B008
    grid = dict(zip("ak", map(np.ravel, np.meshgrid(np.linspace(0, 6, 400), np.linspace(0.05, 2, 400))), strict=True))
    log_prior = a.logpdf(grid["a"]) + stats.lognorm(1).logpdf(grid["k"])
    weights = softmax(log_prior + np.nansum(stats.norm(decay(grid), noise).logpdf(data), 1))
    assert result.verdict.status == "verified"
    for name, values in grid.items():
        assert_accurate(result.draws[name], mean := weights @ values, np.sqrt(weights @ (values - mean) ** 2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("earlier")


@pytest.fixture(scope="module")
def earlier(folder):
    result = sample(problem(), store=folder / "store")
    result.save(folder / "fit.nc")
    return result


@pytest.mark.parametrize(
    ("changed", "truth"),
    [
        ({"a": "normal(1.9, 0.1)"}, {"a": stats.norm(1.9, 0.1)}),
        ({"a": "uniform(1, 2.05)"}, {"a": stats.uniform(1, 1.05)}),
        ({"noise": 0.13}, {"noise": 0.13}),
        ({"data": DATA + 0.05}, {"data": DATA + 0.05}),
        ({"data": np.r_[DATA[:3], np.nan, DATA[4:]]}, {"data": np.r_[DATA[:3], np.nan, DATA[4:]]}),
    ],
    ids=["prior", "support", "noise", "data", "missing"],
)
def test_a_modest_change_costs_fewer_calls_and_gives_the_new_posterior(earlier, changed, truth):
    result = sample(problem(**changed), reuse=earlier)
    assert_right(result, **truth)
    assert result.stats.model_calls < earlier.stats.model_calls
    assert result.emulation.checked


@pytest.mark.parametrize("data", [decay({"a": 4.5, "k": 0.15}), np.r_[np.nan, DATA[1:]]], ids=["moved", "much wider"])
def test_a_posterior_far_from_the_old_one_is_still_right(earlier, data):
    assert_right(sample(problem(data=data), reuse=earlier), data)


def squared(prior):
    return sr.InverseProblem(lambda p: [p["a"] ** 2, p["a"] ** 2], [4, 4], {"a": prior}, 0.2)


def test_a_mode_whose_peak_the_new_prior_cuts_off_keeps_its_shoulder():
    a = np.linspace(-1.98, 3, 100_000)
    share = softmax(2 * stats.norm(a**2, 0.2).logpdf(4)) @ (a < 0)
    result = sample(squared("uniform(-1.98, 3)"), reuse=sample(squared("normal(0, 2)")))
    assert result.verdict.status == "verified"
    assert np.mean(result.draws["a"] < 0) == pytest.approx(share, abs=0.03)


def test_a_faint_shoulder_far_from_any_old_call_is_reported():
    def tilted(prior, first):
        def forward(p):
            return [p["a"] ** 2 + 0.3 * p["a"], p["a"] ** 2 + p["b"], p["b"]]

        return sr.InverseProblem(forward, [first, 4, 0], {"a": prior, "b": "normal(0, 1)"}, 0.2)

    earlier = sample(tilted("normal(0, 2)", 4.6), seed=2)
    assert earlier.emulation, "a rare mode is no reason to give the emulator up"
    assert "too little to be drawn reliably" in str(earlier.verdict)
    result = sample(tilted("uniform(-1.94, 2.18)", 4), reuse=earlier)
    assert [round(optimum.parameters["a"]) for optimum in result.optima] == [2, -2]
    assert "too little to be drawn reliably" in result.verdict.warnings[0]


def test_a_mode_that_the_old_prior_ruled_out_is_found():
    result = sample(squared("normal(0, 2)"), reuse=sample(squared("lognormal(0, 1)")))
    assert result.verdict.status == "verified"
    assert np.mean(result.draws["a"] < 0) == pytest.approx(0.5, abs=0.04)


def test_a_result_its_file_and_its_store_serve_alike(earlier, folder):
    first = sample(problem(noise=0.12), reuse=earlier)
    for source in (folder / "fit.nc", str(folder / "store")):
        same_draws(sample(problem(noise=0.12), reuse=source), first)


def test_the_calls_of_an_exact_run_serve_too():
    def jacobian(p):
        return np.c_[decay(p) / p["a"], -TIMES * decay(p)]

    exact = sample(sr.InverseProblem(decay, DATA, PRIOR, 0.1, jacobian=jacobian))
    assert exact.emulation is None
    assert_right(sample(problem(noise=0.12), reuse=exact), noise=0.12)


def test_a_likelihoods_calls_serve_another_prior():
    def likelihood(**prior):
        return sr.Likelihood(lambda p: stats.norm(decay(p), 0.1).logpdf(DATA).sum(), PRIOR | prior)

    first = sample(likelihood())
    second = sample(likelihood(a="normal(1.9, 0.1)"), reuse=first)
    assert_right(second, a=stats.norm(1.9, 0.1))
    assert second.stats.model_calls < first.stats.model_calls


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (problem(lambda p: decay(p) * 1.001), "The model has changed"),
        (problem(lambda p: decay(p)[:5], DATA[:5]), "gave 6 numbers, and this model gives 5"),
        (problem(b="normal(0, 1)"), "this model takes a, k"),
        (problem(a="uniform(50, 60)"), "None of the .* earlier calls lies where"),
        (sr.LogDensity(lambda x: -x @ x, 2), "needs an InverseProblem or a Likelihood"),
    ],
)
def test_calls_that_cannot_serve_are_refused(earlier, model, message):
    with pytest.raises(sr.InputError, match=f"reuse: .*{message}"):
        sample(model, reuse=earlier)


def test_what_holds_no_calls_is_refused(tmp_path):
    bare = sample(sr.LogDensity(lambda x: -x @ x, 1), max_rounds=2)
    for source, message in [
        (bare, "holds no calls"),
        (tmp_path, "not a store"),
        (tmp_path / "no.nc", "no.nc"),
        (3, "int"),
    ]:
        with pytest.raises(sr.InputError, match=f"reuse.*{message}"):
            sample(problem(), reuse=source)


SOURCE = f"""
import numpy as np, steinray as sr

def model(noise):
    return sr.InverseProblem(lambda p: p["a"] * np.exp(-p["k"] * np.arange(6)), {DATA.tolist()}, {PRIOR}, noise)
"""


@pytest.mark.slow
def test_a_job_reuses_another_and_its_draws_do_not_depend_on_the_workers(service, earlier):
    job = service.client.submit(python_model(SOURCE, noise=0.1), seed=0, workers=2)
    first = job.result()
    same_draws(first, earlier)
    assert first.emulation == earlier.emulation
    assert job.info()["verdict"]["basis"] == first.verdict.basis
    second = service.client.submit(python_model(SOURCE, noise=0.12), seed=0, workers=1, reuse=job).result()
    same_draws(second, sample(problem(noise=0.12), reuse=earlier))
    assert second.stats.model_calls < first.stats.model_calls
    for source, error, message in [("fit.nc", ServiceError, "there is no job"), (earlier, sr.InputError, "a job's id")]:
        with pytest.raises(error, match=message):
            service.client.submit(python_model(SOURCE, noise=0.1), reuse=source)
