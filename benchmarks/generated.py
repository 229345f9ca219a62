"""Random posteriors whose moments are known, as black boxes. Each family has one feature that defeats some emulator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import steinray as sr

FAMILIES = ("skew", "ridge", "kink", "bound", "heavy_tail", "two_modes")
_DRAWS = 10**6  # independent, so that the exact moments are good to 0.001 sd


@dataclass(frozen=True)
class Generated:
    model: Any
    mean: Any
    sd: Any

    def errors(self, result: sr.Result) -> tuple[float, float]:
        """The worst error of a mean, in sds, or relative error of a sd; and the same beyond two standard errors."""
        summary = result.summary()
        errors = np.r_[abs(summary["mean"] - self.mean) / self.sd, abs(summary["sd"] / self.sd - 1)]
        sampling = np.r_[summary["mcse_mean"] / self.sd, summary["mcse_sd"] / self.sd]
        return float(errors.max()), float((errors - 2 * np.nan_to_num(sampling)).max())


def _first_coordinate(family: str, rng: np.random.Generator) -> tuple[Callable[[Any], Any], Any]:
    """Its log density, and draws."""
    if family == "two_modes":
        share, width = rng.uniform(0.1, 0.5), rng.uniform(0.6, 1.5)
        centres, sds = np.array([-1, 1]) * rng.uniform(2, 5) * rng.choice([-1, 1]), np.array([width, 1])
        weights, which = np.array([share, 1 - share]), (rng.random(_DRAWS) > share).astype(int)
        draws = centres[which] + sds[which] * rng.standard_normal(_DRAWS)
        return lambda t: logsumexp(-(((t - centres) / sds) ** 2) / 2, b=weights / sds), draws
    law = {
        "skew": lambda: (
            stats.loggamma(rng.uniform(0.7, 4)) if rng.random() < 0.5 else stats.skewnorm(rng.uniform(2, 8))
        ),
        "ridge": stats.norm,
        "kink": lambda: stats.laplace_asymmetric(rng.uniform(0.5, 1)),
        "bound": lambda: stats.truncnorm(rng.uniform(-1.5, 0.5), np.inf),
        "heavy_tail": lambda: stats.t(rng.uniform(5, 10)),
    }[family]()
    return law.logpdf, law.rvs(_DRAWS, random_state=rng)


def density(family: str, seed: int) -> Generated:
    """In 1 to 5 dimensions: one coordinate with the feature, and normal ones, all sheared, scaled and shifted.

    Half of the bounds are declared, and half are only a density of zero.
    """
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    d, (log_first, first) = int(rng.integers(1 + (family == "ridge"), 6)), _first_coordinate(family, rng)
    bend = np.eye(d)[-1] * rng.uniform(0.2, 1) * (family == "ridge")
    mixing = (np.eye(d) + np.tril(rng.normal(0, 0.8, (d, d)), -1)) * np.exp(rng.normal(-0.5, 1, (d, 1)))
    shift, z = rng.normal(0, 1, d), np.c_[first, rng.standard_normal((_DRAWS, d - 1))]
    x, inverse = shift + (z + bend * z[:, :1] ** 2) @ mixing.T, np.linalg.inv(mixing)

    def logp(p: Any) -> float:
        u = inverse @ (np.hstack([*p.values()]) - shift)
        u -= bend * u[0] ** 2
        return float(log_first(u[0]) - u[1:] @ u[1:] / 2)

    supports: dict[str, Any] = {f"x{i}": sr.Real() for i in range(d)}
    if family == "bound" and seed % 2:
        supports["x0"] = sr.Interval(x[:, 0].min(), x[:, 0].max() + 10 * x[:, 0].std())
    return Generated(sr.LogDensity(logp, supports), x.mean(0), x.std(0))


_FEATURES: dict[str, Callable[[Any, Any, float], list[Any]]] = {
    "skew": lambda a, b, c: [np.exp((1 + c) * a) / 2, np.tanh(b)],
    "ridge": lambda a, b, c: [3 * (b - (0.3 + c) * a**2), 0.2 * a],
    "kink": lambda a, b, c: [np.maximum(a, c * a / 3), b + abs(a - b) / 2],
    "bound": lambda a, b, c: [a + c * b, np.sqrt(b + 2.001)],
    "heavy_tail": lambda a, b, c: [a + c * b**2 / 4, b],
    "two_modes": lambda a, b, c: [a**2, b + 0.15 * c * a],
}


def simulator(family: str, seed: int) -> Generated:
    """Two features of two parameters, mixed into 6 outputs. The answer is by quadrature."""
    rng = np.random.default_rng([FAMILIES.index(family), seed, 1])
    c, mixing, noise = rng.random(), rng.normal(0, 1, (2, 6)), rng.uniform(0.2, 0.8)
    truth = {"kink": rng.normal(0, 0.2, 2), "bound": rng.choice([-1.9, 1.9], 2), "two_modes": rng.uniform(1, 2, 2)}

    def forward(p: Any) -> Any:
        return np.stack(_FEATURES[family](p["a"], p["b"], c), -1) @ mixing

    data = forward(dict(zip("ab", truth.get(family, rng.normal(0, 0.7, 2)), strict=True))) + rng.normal(0, noise, 6)
    edge, cells = (2 if family == "bound" else 6), 800
    grid = np.stack(np.meshgrid(*[edge * ((np.arange(cells) + 0.5) / cells * 2 - 1)] * 2), -1).reshape(-1, 2)
    residual = (forward({"a": grid[:, 0], "b": grid[:, 1]}) - data) / noise
    log_weights = -(2 * np.log1p(residual**2 / 3) if family == "heavy_tail" else residual**2 / 2).sum(1)
    weights = softmax(log_weights - (family != "bound") * (grid**2).sum(1) / 2)
    mean, prior = weights @ grid, dict.fromkeys("ab", "uniform(-2, 2)" if family == "bound" else "normal(0, 1)")
    model = sr.InverseProblem(forward, data, prior, sr.noise.StudentT(noise, 3) if family == "heavy_tail" else noise)
    return Generated(model, mean, np.sqrt(weights @ (grid - mean) ** 2))
