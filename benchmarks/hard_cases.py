"""Posteriors with many modes or hard shapes, each with a way to tell how far its draws are from the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import digamma, gammaln, i0, i1, polygamma, softmax

import steinray as sr
from benchmarks import cases

Draws = dict[str, Any]


@dataclass(frozen=True)
class Case:
    model: Any
    errors: Callable[[Draws], tuple[float, float]]  # the worst of a mean, in sds, and the worst relative one of a sd


def _errors(x: Any, mean: Any, sd: Any) -> tuple[float, float]:
    return float(np.max(abs(x.mean(0) - mean) / sd)), float(np.max(abs(x.std(0) / sd - 1)))


def _on_grid(grid: Any, log_weights: Any) -> tuple[Any, Any]:
    weights = softmax(log_weights)
    return (mean := weights @ grid), np.sqrt(weights @ (grid - mean) ** 2)


def period(*, known_noise: bool = True, vectorized: bool = True) -> Case:
    """A sinusoid seen on 40 nights. Of its hundreds of optima, the right one has a basin of under 1% of the prior."""
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 200, 40))

    def waves(length: Any) -> Any:
        angle = 2 * np.pi * t / np.asarray(length)[..., None]
        return np.stack([np.sin(angle), np.cos(angle)], -1)

    def forward(p: Any) -> Any:
        return (waves(p["period"]) * np.stack([p["a"], p["b"]], -1)[..., None, :]).sum(-1)

    y = forward({"period": 3.7, "a": 8, "b": 6}) + rng.normal(0, 1, 40)
    grid, noise = np.linspace(3.69, 3.71, 801), np.ones(1) if known_noise else np.linspace(0.4, 2.5, 60)
    gram, projected = (design := waves(grid)).swapaxes(1, 2) @ design, y @ design
    precision = gram[:, None] / noise[:, None, None] ** 2 + np.eye(2) / 400  # the amplitudes integrate in closed form
    pull = projected[:, None] / noise[:, None] ** 2
    log_weights = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(-1) - np.linalg.slogdet(precision)[1]
    log_weights = (log_weights - y @ y / noise**2 - (noise / 5) ** 2) / 2 - 40 * np.log(noise)
    truth = _on_grid(np.repeat(grid, len(noise)), log_weights.ravel())
    prior = {"period": "loguniform(1, 100)", "a": "normal(0, 20)", "b": "normal(0, 20)"}
    prior |= {} if known_noise else {"sigma": "halfnormal(5)"}
    model = sr.InverseProblem(forward, y, prior, 1.0 if known_noise else "sigma", vectorized=vectorized)
    return Case(model, lambda draws: _errors(draws["period"], *truth))


def labels(count: int = 3) -> Case:
    """The means of a mixture's components, which have a mode for each order."""
    groups = 10.0 * np.arange(count)[:, None] + np.random.default_rng(0).normal(size=(count, 30))

    def loglike(p: Any) -> Any:
        return np.logaddexp.reduce(-((groups.ravel() - p["mu"][:, :, None]) ** 2) / 2, 1).sum(1)

    model = sr.Likelihood(loglike, {"mu": stats.norm(np.full(count, groups.mean()), 20)}, vectorized=True)
    centres = groups.mean(1)
    return Case(model, lambda draws: _errors(draws["mu"], centres.mean(), np.sqrt(centres.var() + 1 / 30)))


def skewed_modes(dimension: int = 20) -> Case:
    """Two far modes, skewed opposite ways in every coordinate, which is the logarithm of a gamma variable."""
    import jax.numpy as jnp

    weight, centre, scale, shape = np.array([[0.7, 0.3], [1, -1], [1 / 4, -1 / 3], [1, 2]])

    def logp(p: Any) -> Any:
        u = (p["x"][:, None] - centre) / scale
        parts = (shape * u - jnp.exp(u) - gammaln(shape) - np.log(abs(scale))).sum(0) + np.log(weight)
        return jnp.logaddexp(*parts)

    means = centre + scale * digamma(shape)
    sd = np.sqrt(weight @ (scale**2 * polygamma(1, shape) + (means - weight @ means) ** 2))
    return Case(sr.from_jax(logp, {"x": sr.Real(dimension)}), lambda draws: _errors(draws["x"], weight @ means, sd))


def angles(count: int = 4, *, vectorized: bool = True) -> Case:
    """Von Mises angles, each with its mode at the ends of its interval."""
    concentration = 8

    def logp(p: Any) -> Any:
        return concentration * np.cos(p["angle"]).sum(-1)

    mean = i1(concentration) / i0(concentration)

    def errors(draws: Draws) -> tuple[float, float]:
        return _errors(np.sin(draws["angle"]), 0, np.sqrt(mean / concentration))

    return Case(sr.LogDensity(logp, {"angle": sr.Periodic(0, 2 * np.pi, count)}, vectorized=vectorized), errors)


def change_point(early: float = 3, late: float = 1, *, vectorized: bool = True) -> Case:
    """Counts whose rate jumps at an unknown time, so that the output changes with that time only in steps."""
    year = np.arange(60)
    counts = np.random.default_rng(5).poisson(np.where(year < 23, early, late))

    def forward(p: Any) -> Any:
        when, before, after = (np.asarray(p[name])[..., None] for name in ("when", "early", "late"))
        return np.where(year < when, before, after)

    def log_marginal(total: Any, years: Any) -> Any:
        return gammaln(total + 1) - (total + 1) * np.log(years + 1 / early)

    so_far = np.cumsum(counts)[:-1]
    log_weights = log_marginal(so_far, year[1:]) + log_marginal(counts.sum() - so_far, 60 - year[1:])
    mean, sd = _on_grid(year[1:] - 0.5, log_weights)
    prior = {"when": "uniform(0, 59)"} | dict.fromkeys(["early", "late"], f"exponential({early})")
    model = sr.InverseProblem(forward, counts, prior, sr.noise.Poisson(), vectorized=vectorized)
    return Case(model, lambda draws: _errors(draws["when"], mean, np.sqrt(sd**2 + 1 / 12)))


def funnel(dimension: int = 10) -> Case:
    def errors(draws: Draws) -> tuple[float, float]:
        return _errors(np.c_[draws["v"] / 3, draws["x"] * np.exp(-draws["v"] / 2)[:, None]], 0, 1)

    return Case(cases.funnel(dimension), errors)


def ridge(dimension: int = 4, width: float = 0.05) -> Case:
    """Every other coordinate lies within `width` of the first one's square."""

    def standard(x: Any) -> Any:
        return x[..., :1], (x[..., 1:] - x[..., :1] ** 2) / width

    def logp(p: Any) -> Any:
        return -sum((part**2).sum() for part in standard(p["x"])) / 2

    return Case(
        sr.from_jax(logp, {"x": sr.Real(dimension)}), lambda draws: _errors(np.hstack(standard(draws["x"])), 0, 1)
    )


def plateaus(dimension: int = 24) -> Case:
    """Rates that the data bound sharply from below, and that only a wide prior bounds from above."""
    rotation = stats.ortho_group.rvs(dimension, random_state=0)  # it hides from an emulator that they are independent

    def forward(p: Any) -> Any:
        return 1 / p["rate"] @ rotation.T

    def jacobian(p: Any) -> Any:
        return -rotation / p["rate"][:, None] ** 2

    prior, grid = {"rate": stats.lognorm(np.full(dimension, 3))}, np.linspace(-4, 18, 4000)
    model = sr.InverseProblem(forward, 2.5 * rotation.sum(1), prior, 1, jacobian=jacobian, vectorized=True)
    truth = _on_grid(grid, -((grid / 3) ** 2 + (np.exp(-grid) - 2.5) ** 2) / 2)
    return Case(model, lambda draws: _errors(np.log(draws["rate"]), *truth))


def latent_process(*, centred: bool, count: int = 20) -> Case:
    """A Gaussian process with an unknown size and length. Its noise is normal, so those two have a closed form."""
    import jax.numpy as jnp

    rng, noise = np.random.default_rng(3), 0.5
    t = np.sort(rng.uniform(0, 10, count))
    y = np.sin(t) + rng.normal(0, noise, count)

    def kernel(log_size: Any, log_length: Any, xp: Any = jnp) -> Any:  # Matérn's, of order 3/2
        r = 3**0.5 * abs(t[:, None] - t) / xp.exp(log_length)
        return xp.exp(2 * log_size) * ((1 + r) * xp.exp(-r) + 1e-4 * np.eye(count))

    def logp(p: Any) -> Any:
        root = jnp.linalg.cholesky(kernel(p["log_size"], p["log_length"]))
        f, z = (p["f"], jnp.linalg.solve(root, p["f"])) if centred else (root @ p["f"], p["f"])
        squares = p["log_size"] ** 2 + p["log_length"] ** 2 + z @ z + ((y - f) ** 2).sum() / noise**2
        return -squares / 2 - centred * jnp.log(jnp.diag(root)).sum()

    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 80)] * 2), -1).reshape(-1, 2)
    covariances = kernel(grid[:, :1, None], grid[:, 1:, None], np) + noise**2 * np.eye(count)
    squares = np.linalg.inv(covariances) @ y @ y + np.linalg.slogdet(covariances)[1] + (grid**2).sum(1)
    truth = _on_grid(grid, -squares / 2)
    model = sr.from_jax(logp, {"log_size": sr.Real(), "log_length": sr.Real(), "f": sr.Real(count)})
    return Case(model, lambda draws: _errors(np.c_[draws["log_size"], draws["log_length"]], *truth))


# Of the logarithms of Boehm's rates, by parallel tempering. They are known only to about a tenth of a sd.
_BOEHM = {
    "Epo_degradation_BaF3": (-1.56, 0.085),
    "k_exp_hetero": (-4.20, 0.53),
    "k_exp_homo": (-2.22, 0.17),
    "k_imp_hetero": (-1.79, 0.06),
    "k_imp_homo": (2.85, 1.3),
    "k_phos": (4.21, 0.05),
}


def boehm() -> Case:
    def errors(draws: Draws) -> tuple[float, float]:
        return _errors(np.log10([draws[name] for name in _BOEHM]).T, *np.array([*_BOEHM.values()]).T)

    return Case(cases.boehm(), errors)


HARD: dict[str, Callable[[], Case]] = {
    "period": period,
    "period_unknown_noise": partial(period, known_noise=False),
    "period_black_box": partial(period, vectorized=False),
    "labels": labels,
    "skewed_modes": skewed_modes,
    "angles": partial(angles, vectorized=False),
    "change_point": change_point,
    "funnel": funnel,
    "eight_schools_centred": lambda: Case(cases.eight_schools(centred=True), partial(cases.errors, "eight_schools")),
    "theophylline_all": lambda: Case(cases.theophylline_all(), partial(cases.errors, "theophylline_all")),
    "ridge": ridge,
    "plateaus": plateaus,
    "latent_process": partial(latent_process, centred=False),
    "latent_process_centred": partial(latent_process, centred=True),
    "boehm": boehm,
}
