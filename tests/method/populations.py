"""Populations whose posteriors are known by quadrature."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.linalg import block_diag

import steinray as sr


@dataclass
class Known:
    model: sr.InverseProblem
    mean: dict
    sd: dict
    log_evidence: float


def linear(prior, designs, covariance, groups, *, seed=0, jitter=0.0):
    """y is the sum of designs[name] @ p[name], with noise 0.5. Given tau, which is half-normal, all else is normal.

    `covariance(tau)` is the prior's, over the names of `designs` in turn. A design of zeros is a population's mean.
    """
    rng, whole = np.random.default_rng(seed), np.hstack(list(designs.values()))
    data = whole @ rng.multivariate_normal(np.zeros(whole.shape[1]), covariance(0.7)) + 0.5 * rng.normal(
        size=len(whole)
    )

    def forward(p):
        smooth = sum(design @ np.atleast_1d(p[name]) for name, design in designs.items() if design.any())
        return smooth + jitter * np.sin(1e7 * smooth)

    taus, log_weights, first, second = (np.arange(500) + 0.5) / 100, [], [], []
    for tau in taus:
        spread = whole @ covariance(tau) @ whole.T + 0.25 * np.eye(len(data))
        gain = np.linalg.solve(spread, whole @ covariance(tau)).T
        log_weights.append(stats.multivariate_normal(cov=spread).logpdf(data) + stats.halfnorm.logpdf(tau))
        first.append(np.r_[gain @ data, tau])
        second.append(first[-1] ** 2 + np.r_[np.diag(covariance(tau) - gain @ whole @ covariance(tau)), 0])
    mean, square = (special.softmax(log_weights) @ each for each in (first, second))
    ends, names = np.cumsum([design.shape[1] for design in designs.values()]), [*designs, "tau"]
    mean, sd = (dict(zip(names, np.split(each, ends), strict=True)) for each in (mean, np.sqrt(square - mean**2)))
    model = sr.InverseProblem(forward, data, prior | {"tau": "halfnormal(1)"}, 0.5, groups=groups)
    return Known(model, mean, sd, special.logsumexp(log_weights) - np.log(100))


def uneven(**options):
    """Groups of 1 to 30 observations, in no order, and a slope that they share."""
    member = np.random.default_rng(1).permutation(np.repeat(np.arange(6), [1, 1, 2, 3, 10, 30]))
    designs = {"a": np.eye(6)[member], "mu": np.zeros((47, 1)), "b": np.linspace(-1, 2, 47)[:, None]}
    prior = {"a": "normal(mu, tau) by plot", "mu": "normal(0, 2)", "b": "normal(0, 1)"}
    groups = {"plot": np.array(list("abcdef"))[member]}
    return linear(prior, designs, lambda tau: block_diag(4 + block_diag(tau**2 * np.eye(6), 0), 1), groups, **options)


def nested():
    member = np.repeat(np.arange(6), 3)
    prior = {"a": "normal(centre, tau) by subject", "centre": "normal(0, 1) by site"}
    holder = np.r_[np.eye(2)[np.arange(6) // 3], np.eye(2)]

    def covariance(tau):
        return holder @ holder.T + block_diag(tau**2 * np.eye(6), np.zeros((2, 2)))

    designs = {"a": np.eye(6)[member], "centre": np.zeros((18, 2))}
    return linear(prior, designs, covariance, {"site": member // 3, "subject": member})


def crossed():
    row, column = np.divmod(np.arange(15), 3)
    prior = {"a": "normal(0, tau) by row", "b": "normal(0, 1) by column"}
    designs = {"a": np.eye(5)[row], "b": np.eye(3)[column]}
    return linear(prior, designs, lambda tau: block_diag(tau**2 * np.eye(5), np.eye(3)), {"row": row, "column": column})


def by_quadrature(model, shared, log_prior, own, log_terms):
    """One shared parameter and one for each group, as (name, even grid). `log_terms` is (shared, groups, own)."""
    (outer, s), (inner, t) = shared, own
    log_weights = log_prior + (special.logsumexp(log_terms, 2) + np.log(t[1] - t[0])).sum(1)
    weights = special.softmax(log_weights)
    within = np.einsum("s,sgt->gt", weights, special.softmax(log_terms, 2))
    mean = {outer: weights @ s, inner: within @ t}
    sd = {outer: np.sqrt(weights @ s**2 - mean[outer] ** 2), inner: np.sqrt(within @ t**2 - mean[inner] ** 2)}
    return Known(model, mean, sd, special.logsumexp(log_weights) + np.log(s[1] - s[0]))


def counts():
    hours, failures = np.array([9.0, 2, 6, 12, 1]), np.array([5, 1, 5, 14, 3])
    prior = {"rate": "gamma(3, beta) by pump", "beta": "lognormal(1, 0.4)"}
    model = sr.InverseProblem(
        lambda p: hours * p["rate"], failures, prior, sr.noise.Poisson(), groups={"pump": range(5)}
    )
    beta, rate = np.linspace(0.2, 14, 300), np.linspace(0.005, 12, 1200)
    terms = stats.gamma.logpdf(rate, 3, scale=1 / beta[:, None, None]) + stats.poisson.logpmf(
        failures[:, None], hours[:, None] * rate
    )
    return by_quadrature(model, ("beta", beta), stats.lognorm.logpdf(beta, 0.4, scale=np.e), ("rate", rate), terms)


def squares(mean_prior=(0.3, 0.2), spread=1.0):
    """Each group's sign is unknown, so each has two modes."""
    data, member = np.array([1.1, 0.9, 2.1, 1.9, 0.6, 0.5, 1.4, 1.5]), np.arange(8) // 2
    prior = {"a": f"normal(mu, {spread}) by g", "mu": f"normal{mean_prior}"}
    model = sr.InverseProblem(lambda p: p["a"][member] ** 2, data, prior, 0.15, groups={"g": member})
    mu, a = np.linspace(-3, 3, 300), np.linspace(-3, 3, 1200)
    fit = stats.norm.logpdf(data[:, None], a**2, 0.15).reshape(4, 2, -1).sum(1)
    terms = stats.norm.logpdf(a, mu[:, None, None], spread) + fit
    return by_quadrature(model, ("mu", mu), stats.norm.logpdf(mu, *mean_prior), ("a", a), terms)


def own_noise():
    """Each laboratory has its own sd, and they all measure one level."""
    member = np.repeat(np.arange(4), 6)
    data = 1 + np.array([0.1, 0.2, 0.5, 1])[member] * np.random.default_rng(2).normal(size=24)
    prior = {"level": "normal(0, 2)", "sd": "lognormal(-1, 0.7) by lab"}
    model = sr.InverseProblem(lambda p: np.full(24, p["level"]), data, prior, "sd", groups={"lab": member})
    level, sd = np.linspace(0, 2, 300), np.linspace(0.01, 6, 1200)
    fit = stats.norm.logpdf(data[:, None], level[:, None, None], sd).reshape(300, 4, 6, -1).sum(2)
    terms = fit + stats.lognorm.logpdf(sd, 0.7, scale=np.exp(-1))
    return by_quadrature(model, ("level", level), stats.norm.logpdf(level, 0, 2), ("sd", sd), terms)


def assert_known(result, known):
    assert result.verdict.status == "verified", str(result.verdict)
    for name, mean in known.mean.items():
        draws = result.draws[name].reshape(len(result.draws[name]), -1)
        assert (abs(draws.mean(0) - mean) <= 0.1 * known.sd[name]).all(), (name, draws.mean(0), mean)
        np.testing.assert_allclose(draws.std(0), known.sd[name], rtol=0.1, err_msg=name)


def frequencies(seed=0):
    """Each group's likelihood has a narrow peak among many lesser ones."""
    rng, member = np.random.default_rng(seed), np.repeat(np.arange(10), 7)
    times = np.tile(2.0 * np.arange(7), 10) + rng.random(70)
    data = np.sin(rng.normal(2, 0.3, 10)[member] * times) + rng.normal(0, 0.2, 70)
    prior = {"w": "normal(mu, 0.4) by g", "mu": "normal(2, 0.5)"}
    model = sr.InverseProblem(lambda p: np.sin(p["w"][member] * times), data, prior, 0.2, groups={"g": member})
    mu, w = np.linspace(1, 3, 100), np.linspace(0, 4, 4000)
    fit = stats.norm.logpdf(data[:, None], np.sin(w * times[:, None]), 0.2).reshape(10, 7, -1).sum(1)
    terms = stats.norm.logpdf(w, mu[:, None, None], 0.4) + fit
    return by_quadrature(model, ("mu", mu), stats.norm.logpdf(mu, 2, 0.5), ("w", w), terms)
