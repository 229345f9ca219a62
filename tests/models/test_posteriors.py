"""Whole runs under each noise model, against quadrature and published draws."""

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases
from harness import needs_cases
from models.probing import assert_is_quadrature

T, N = np.linspace(0, 4, 15), sr.noise

# name: the true height, the noise, and the law of y about f
LAWS = {
    "proportional": (20, N.Normal(0, "s"), lambda f, s: stats.norm(f, s * f)),
    "combined": (20, N.Normal(0.5, "s"), lambda f, s: stats.norm(f, np.hypot(0.5, s * f))),
    "lognormal": (1e-6, N.LogNormal("s"), lambda f, s: stats.lognorm(s, scale=f)),
    "student": (20, N.StudentT("s", 3), lambda f, s: stats.t(3, f, s)),
    "laplace": (20, N.Laplace("s"), lambda f, s: stats.laplace(f, s)),
    "formula": (20, "0.1 + s*F", lambda f, s: stats.norm(f, 0.1 + s * f)),
    "few counts": (4, N.Poisson(), lambda f, s: stats.poisson(f)),
    "many counts": (1e6, N.Poisson(), lambda f, s: stats.poisson(f)),
    "negative binomial": (1e5, N.NegativeBinomial("s"), lambda f, s: stats.nbinom(1 / s, 1 / (1 + s * f))),
}


@pytest.mark.parametrize("case", LAWS)
def test_under_a_wide_prior_the_posterior_is_that_of_quadrature(case):
    height, noise, law = LAWS[case]
    y = law(height * np.exp(-T), 0.2).rvs(random_state=np.random.default_rng(0))
    prior = {"log_a": stats.norm(0, 10), "s": stats.lognorm(1, scale=0.3)}
    model = sr.InverseProblem(lambda p: np.exp(p["log_a"][:, None] - T), y, prior, noise, vectorized=True)
    result = sr.sample(model, seed=0, min_ess=3000, progress=False)
    assert result.verdict.status == "verified"
    drawn = np.c_[result.draws["log_a"], np.log(result.draws["s"])]
    grid = np.stack(np.meshgrid(*[np.linspace(-10, 10, 150)] * 2), -1).reshape(-1, 2) * drawn.std(0) + drawn.mean(0)
    at = law(np.exp(grid[:, :1] - T), np.exp(grid[:, 1:]))
    log_weights = (at.logpmf(y) if hasattr(at.dist, "pmf") else at.logpdf(y)).sum(1)
    log_weights += stats.norm([0, np.log(0.3)], [10, 1]).logpdf(grid).sum(1)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(grid, 0, weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    assert (abs(drawn.mean(0) - mean) < 0.1 * sd).all()
    assert drawn.std(0) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("a + b*F", lambda f, a, b: stats.norm(f, a + b * f)),
        pytest.param("a * b", lambda f, a, b: stats.norm(f, a * b), marks=pytest.mark.slow),
        pytest.param(N.Laplace("a + b*F"), lambda f, a, b: stats.laplace(f, a + b * f), marks=pytest.mark.slow),
    ],
    ids=["a + b*F", "a * b", "laplace"],
)
def test_a_black_box_with_a_noise_formula_is_emulated_in_few_calls(noise, law):
    y = law(20 * np.exp(-T), 0.3, 0.2).rvs(random_state=np.random.default_rng(0))
    prior = {"log_height": "normal(0, 10)", "a": "lognormal(-1, 0.7)", "b": "lognormal(-1, 0.7)"}

    def forward(p):
        assert list(p) == ["log_height"]
        return np.exp(p["log_height"] - T)

    result = sr.sample(sr.InverseProblem(forward, y, prior, noise), seed=0, min_ess=2000, progress=False)
    assert result.verdict.status == "verified"
    assert result.emulation is not None
    assert result.stats.model_calls < 300

    def log_density(grid):
        misfit = law(np.exp(grid[:, :1] - T), np.exp(grid[:, 1:2]), np.exp(grid[:, 2:])).logpdf(y).sum(1)
        return misfit + stats.norm([0, -1, -1], [10, 0.7, 0.7]).logpdf(grid).sum(1)

    drawn = np.c_[result.draws["log_height"], np.log(result.draws["a"]), np.log(result.draws["b"])]
    assert_is_quadrature(drawn, log_density, 50)


@needs_cases
@pytest.mark.slow
def test_lynx_and_hare_as_two_lognormal_outputs():
    d = cases.data("lynx_hare")
    pelts, per_year = np.vstack([d["y_init"], d["y"]]), 6

    def forward(p):
        a, b, c, e = p["theta"].T

        def change(s):
            return np.array([a - b * np.exp(s[1]), e * np.exp(s[0]) - c]) / per_year

        path = [np.log(p["z_init"].T)]
        for _ in range(per_year * len(d["ts"])):
            s = path[-1]
            k2 = change(s + (k1 := change(s)) / 2)
            k3 = change(s + k2 / 2)
            path.append(s + (k1 + 2 * k2 + 2 * k3 + change(s + k3)) / 6)
        return dict(zip(("hare", "lynx"), np.exp(path[::per_year]).transpose(1, 2, 0), strict=True))

    mean, sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    prior = {"theta": stats.truncnorm(-mean / sd, np.inf, mean, sd), "z_init": stats.lognorm([1, 1], scale=10)}
    prior |= dict.fromkeys(("hare_sd", "lynx_sd"), "lognormal(-1, 1)")
    noise = {"hare": N.LogNormal("hare_sd"), "lynx": N.LogNormal("lynx_sd")}
    model = sr.InverseProblem(forward, {"hare": pelts[:, 0], "lynx": pelts[:, 1]}, prior, noise, vectorized=True)
    result = sr.sample(model, seed=0, min_ess=2000, progress=False)
    draws = result.draws | {"sigma": np.c_[result.draws["hare_sd"], result.draws["lynx_sd"]]}
    assert result.verdict.status == "verified"
    assert max(cases.errors("lynx_hare", draws)) <= 0.1
