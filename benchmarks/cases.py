"""Posteriors with known answers. The tests use them too.

The data and the references are read from the folder that STEINRAY_CASES names, by default ../shared/cases.
The first seven are from posteriordb (Magnusson, Torgander, Bürkner, Zhang, Carpenter and Vehtari).
"""

import json
import math
import os
import re
import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint, solve_ivp

import steinray as sr

FOLDER = Path(os.environ.get("STEINRAY_CASES", Path(__file__).resolve().parents[2] / "shared" / "cases"))


def data(case: str) -> dict[str, Any]:
    if (path := FOLDER / case / "data.json").exists():
        return {key: np.array(value, float) for key, value in json.loads(path.read_text()).items()}
    return {key: column.to_numpy() for key, column in pd.read_csv(FOLDER / case / "data.csv").items()}


def _normal(x: Any, mean: Any, sd: Any) -> Any:
    import jax.numpy as jnp

    return jnp.sum(-(((x - mean) / sd) ** 2) / 2 - jnp.log(sd))


def _student(x: Any, freedom: float, mean: float, scale: float) -> Any:
    import jax.numpy as jnp

    return -(freedom + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / freedom)


def _regression(design: Any, y: Any, log_prior: Callable[[Any], Any]) -> Any:
    def logp(p: Any) -> Any:
        return _normal(y, design @ p["beta"], p["sigma"]) + log_prior(p)

    return sr.from_jax(logp, {"beta": sr.Real(design.shape[1]), "sigma": sr.Positive()})


def kidiq() -> Any:
    d = data("kidiq")
    design = np.c_[np.ones(len(d["mom_iq"])), d["mom_iq"]]
    return _regression(design, d["kid_score"], lambda p: _student(p["sigma"], 1, 0, 2.5))


def earnings() -> Any:
    d = data("earnings")
    design = np.c_[np.ones(len(d["earn"])), d["height"], d["male"], d["height"] * d["male"]]
    return _regression(design, np.log(d["earn"]), lambda p: 0.0)


def collinear() -> Any:
    d = data("collinear")
    return _regression(d["X"], d["y"], lambda p: _normal(p["beta"], 0, 10.0) + _normal(p["sigma"], 0, 10.0))


def ar5() -> Any:
    y = data("ar5")["y"]
    lagged = np.column_stack([y[5 - k : -k] for k in range(1, 6)])

    def logp(p: Any) -> Any:
        prior = _normal(p["alpha"], 0, 10.0) + _normal(p["beta"], 0, 10.0) + _student(p["sigma"], 1, 0, 2.5)
        return prior + _normal(y[5:], p["alpha"] + lagged @ p["beta"], p["sigma"])

    return sr.from_jax(logp, {"alpha": sr.Real(), "beta": sr.Real(5), "sigma": sr.Positive()})


def lynx_hare() -> Any:
    import jax
    import jax.numpy as jnp

    d, per_year = data("lynx_hare"), 10
    observed = np.log(np.vstack([d["y_init"], d["y"]]))

    def logp(p: Any) -> Any:
        a, b, c, e = p["theta"]

        def rate(s: Any) -> Any:  # of the logarithms of the two populations
            return jnp.array([a - b * jnp.exp(s[1]), e * jnp.exp(s[0]) - c])

        def runge_kutta(s: Any, _: None) -> tuple[Any, Any]:
            k1 = rate(s) / per_year
            k2 = rate(s + k1 / 2) / per_year
            k3 = rate(s + k2 / 2) / per_year
            return s + (k1 + 2 * k2 + 2 * k3 + rate(s + k3) / per_year) / 6, s

        start, log_sigma = jnp.log(p["z_init"]), jnp.log(p["sigma"])
        path = jax.lax.scan(runge_kutta, start, length=per_year * len(d["ts"]) + 1)[1][::per_year]
        prior = _normal(p["theta"], np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]))
        prior += _normal(log_sigma, -1, 1.0) - log_sigma.sum() + _normal(start, np.log(10), 1.0) - start.sum()
        return prior + _normal(observed, path, p["sigma"] * np.ones_like(observed))

    return sr.from_jax(logp, {"theta": sr.Positive(4), "z_init": sr.Positive(2), "sigma": sr.Positive(2)})


def eight_schools(*, centred: bool = False, noise_factor: float = 1) -> Any:
    d = data("eight_schools")
    d["sigma"] *= noise_factor

    def logp(p: Any) -> Any:
        theta = p["theta"] if centred else p["mu"] + p["tau"] * p["eta"]
        schools = _normal(theta, p["mu"], p["tau"]) if centred else _normal(p["eta"], 0, 1.0)
        return schools + _normal(d["y"], theta, d["sigma"]) + _normal(p["mu"], 0, 5.0) + _student(p["tau"], 1, 0, 5)

    return sr.from_jax(logp, {"theta" if centred else "eta": sr.Real(8), "mu": sr.Real(), "tau": sr.Positive()})


def diamonds() -> Any:
    d = data("diamonds")
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(0)

    def logp(p: Any) -> Any:
        prior = _normal(p["b"], 0, 1.0) + _student(p["Intercept"], 3, 8, 10) + _student(p["sigma"], 3, 0, 10)
        return prior + _normal(d["Y"], p["Intercept"] + design @ p["b"], p["sigma"])

    return sr.from_jax(logp, {"b": sr.Real(24), "Intercept": sr.Real(), "sigma": sr.Positive()})


def misra1a() -> Any:
    d = data("misra1a")
    prior = {"b1": "uniform(0, 10000)", "b2": "loguniform(1e-6, 0.1)", "sigma": "halfnormal(10)"}
    return sr.InverseProblem(lambda p: p["b1"] * (1 - np.exp(-p["b2"] * d["x"])), d["y"], prior, "sigma")


def thurber(*, digits: int | None = None) -> Any:
    d = data("thurber")
    powers = np.vander(d["x"], 4, increasing=True)

    def forward(p: Any) -> Any:
        y = powers @ [p["b1"], p["b2"], p["b3"], p["b4"]] / (powers @ [1, p["b5"], p["b6"], p["b7"]])
        return y if digits is None else [float(f"{value:.{digits}g}") for value in y]

    prior = {f"b{i}": f"normal(0, {sd})" for i, sd in enumerate([2000, 2000, 1000, 200, 2, 1, 0.2], 1)}
    return sr.InverseProblem(forward, d["y"], prior | {"sigma": "halfnormal(100)"}, "sigma")


def _outbreak(noise_prior: dict[str, str], noise: Any) -> Any:
    d = data("influenza")

    def forward(p: Any) -> Any:
        def rates(_: float, y: Any) -> list[float]:
            infections, recoveries = p["beta"] * y[0] * y[1] / 763, p["gamma"] * y[1]
            return [-infections, infections - recoveries, recoveries]

        return solve_ivp(rates, (0, d["day"][-1]), [762, 1, 0], t_eval=d["day"]).y[1]

    prior = {"beta": "lognormal(0, 1)", "gamma": f"lognormal({np.log(0.5)}, 1)"}
    return sr.InverseProblem(forward, d["in_bed"], prior | noise_prior, noise)


def influenza() -> Any:
    return _outbreak({"dispersion": "exponential(0.2)"}, sr.noise.NegativeBinomial("dispersion"))


def influenza_normal() -> Any:
    return _outbreak({"sigma": "halfnormal(50)"}, "sigma")


def theophylline(medians: tuple[float, ...] = (1, 0.1, 0.04), width: float = 1) -> Any:
    d = data("theophylline")
    dose, t, y = (d[key][d["Subject"] == 1] for key in ("Dose", "Time", "conc"))

    def forward(p: Any) -> Any:
        ka, ke = p["ka"], p["ke"]
        return dose * ke * ka / (p["cl"] * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

    prior = {name: f"lognormal({np.log(m)}, {width})" for name, m in zip(("ka", "ke", "cl"), medians, strict=True)}
    return sr.InverseProblem(forward, y, prior | {"sigma": "halfnormal(2)"}, "sigma")


def theophylline_two_modes() -> Any:
    return theophylline((0.5, 0.3, 0.04), 2)


def theophylline_all() -> Any:
    d = data("theophylline")
    subject, names = d["Subject"].astype(int) - 1, ("ka", "ke", "cl")

    def forward(p: Any) -> Any:
        ka, ke, cl = (np.exp(p[f"mu_{k}"][:, None] + p[f"om_{k}"][:, None] * p[f"eta_{k}"])[:, subject] for k in names)
        return d["Dose"] * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * d["Time"]) - np.exp(-ka * d["Time"]))

    prior: dict[str, Any] = {f"mu_{k}": f"normal({mean}, 1)" for k, mean in zip(names, (0, -2.3, -3.2), strict=True)}
    prior |= {f"om_{k}": "halfnormal(1)" for k in names} | {f"eta_{k}": stats.norm(np.zeros(12)) for k in names}
    return sr.InverseProblem(forward, d["conc"], prior | {"sigma": "halfnormal(2)"}, "sigma", vectorized=True)


def lynx_hare_simulator() -> Any:
    d = data("lynx_hare")
    times, observed = np.r_[0, d["ts"]], np.vstack([d["y_init"], d["y"]])

    def forward(p: Any) -> Any:
        a, b, c, e = p["theta"]

        def rates(_: float, s: Any) -> list[float]:  # of the logarithms of the two populations
            return [a - b * np.exp(s[1]), e * np.exp(s[0]) - c]

        path = solve_ivp(rates, (0, times[-1]), np.log(p["z_init"]), t_eval=times, rtol=1e-6, atol=1e-6).y
        return dict(zip(("hare", "lynx"), np.exp(path), strict=True))

    mean, sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    prior = {"theta": stats.truncnorm(-mean / sd, np.inf, mean, sd), "z_init": stats.lognorm(1, scale=[10, 10])}
    prior |= {"sigma_0": "lognormal(-1, 1)", "sigma_1": "lognormal(-1, 1)"}
    noise = {"hare": sr.noise.LogNormal("sigma_0"), "lynx": sr.noise.LogNormal("sigma_1")}
    return sr.InverseProblem(forward, {"hare": observed[:, 0], "lynx": observed[:, 1]}, prior, noise)


def boehm() -> Any:
    """STAT5 dimerisation (Boehm and others, 2014), with the data and the bounds of the PEtab benchmark collection."""
    name = "Boehm_JProteomeRes2014"
    table = pd.read_csv(FOLDER.parent / "petab" / "problems" / name / f"measurementData_{name}.tsv", sep="\t")
    observed = {key: rows["measurement"].to_numpy() for key, rows in table.groupby("observableId")}
    times, ratio, share, volumes = np.unique(table["time"]), 0.693, 0.107, 1.4 / 0.45
    rates = ("Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos")

    def change(
        s: Any, t: float, decay: float, out_ab: float, out: float, in_ab: float, into: float, phos: float
    ) -> Any:
        a, b, aa, ab, bb, naa, nab, nbb = s.tolist()
        phos *= 1.25e-7 * math.exp(-decay * t)
        return (
            (2 * out * naa + out_ab * nab) / volumes - phos * a * (2 * a + b),
            (2 * out * nbb + out_ab * nab) / volumes - phos * b * (2 * b + a),
            phos * a * a - into * aa,
            phos * a * b - in_ab * ab,
            phos * b * b - into * bb,
            volumes * into * aa - out * naa,
            volumes * in_ab * ab - out_ab * nab,
            volumes * into * bb - out * nbb,
        )

    def forward(p: Any) -> Any:
        start, given = [207.6 * ratio, 207.6 * (1 - ratio), *[0] * 6], tuple(float(p[rate]) for rate in rates)
        a, b, aa, ab, bb = odeint(change, start, times, given, rtol=1e-8, atol=1e-10, mxstep=5000).T[:5]
        active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
        all_a, all_b = active_a + share * a, active_b + (1 - share) * b
        shares = active_a / all_a, active_b / all_b, all_a / (all_a + all_b)
        return {key: 100 * each for key, each in zip(observed, shares, strict=True)}

    prior = dict.fromkeys([*rates, *(f"sd_{key}" for key in observed)], "loguniform(1e-5, 1e5)")
    return sr.InverseProblem(forward, observed, prior, {key: f"sd_{key}" for key in observed})


def cosmology(d: int, *, simulator: bool, roughness: float = 0) -> Any:
    """The case's folder holds its definition, as Python."""
    case = runpy.run_path(str(FOLDER / "cosmology" / "model.py"))
    prior = {name: f"uniform({low}, {high})" for name, (low, high) in case["box"](d).items()}
    if simulator:
        return sr.InverseProblem(
            lambda p: case["theory"](np.array([[*p.values()]]))[0], case["DATA"], prior, case["SD"]
        )
    return sr.Likelihood(lambda p: case["log_likelihood"](np.array([[*p.values()]]), roughness)[0], prior)


def values_alone(model: Any) -> Any:
    """A model from `sr.from_jax`, as a plain function with no derivatives."""
    import jax

    with jax.enable_x64(True):
        compiled, layout = jax.jit(model._logp), model._transform.layout
    ones = model._transform.to_user(np.zeros((1, layout.size)))[0]

    def logp(p: Any) -> float:
        with jax.enable_x64(True):
            return float(compiled(p))

    kinds = {name: sr.Positive if value.all() else sr.Real for name, value in layout.split(ones).items()}
    return sr.LogDensity(
        logp, {name: kinds[name](shape) for name, shape in zip(layout.names, layout.shapes, strict=True)}
    )


def funnel(dimension: int = 10, sd: float = 3) -> Any:
    """Neal's: v ~ N(0, sd²), and the rest N(0, exp v)."""
    k = dimension - 1

    def logp(p: Any) -> Any:
        return -(p["v"] ** 2) / (2 * sd**2) - k * p["v"] / 2 - (p["x"] ** 2).sum(1) * np.exp(-p["v"]) / 2

    def grad(p: Any) -> Any:
        pull = p["x"] * np.exp(-p["v"])[:, None]
        return np.c_[(p["x"] * pull).sum(1) / 2 - p["v"] / sd**2 - k / 2, -pull]

    return sr.LogDensity(logp, {"v": sr.Real(), "x": sr.Real(k)}, grad=grad, vectorized=True)


CASES: dict[str, Callable[[], Any]] = {
    build.__name__: build
    for build in (
        *(kidiq, earnings, collinear, ar5, lynx_hare, eight_schools, diamonds),
        *(misra1a, thurber, influenza, influenza_normal, theophylline_two_modes, theophylline_all),
        sr.examples.double_banana,
    )
}


def _bare(build: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: values_alone(build())


# Plain functions of one point, with no derivatives. Each has the case that holds its reference.
BLACK_BOXES: dict[str, tuple[Callable[[], Any], str]] = {
    **{name: (CASES[name], name) for name in ("influenza", "misra1a", "theophylline_two_modes", "thurber")},
    "lynx_hare_simulator": (lynx_hare_simulator, "lynx_hare"),
    **{f"cosmology_{d}": (partial(cosmology, d, simulator=True), f"cosmology_{d}") for d in (6, 15)},
    **{f"cosmology_{d}_likelihood": (partial(cosmology, d, simulator=False), f"cosmology_{d}") for d in (6, 15)},
    "cosmology_6_rough": (partial(cosmology, 6, simulator=False, roughness=0.01), "cosmology_6"),
    **{
        build.__name__: (_bare(build), build.__name__)
        for build in (kidiq, earnings, collinear, ar5, lynx_hare, eight_schools, diamonds)
    },
}


def banana_by_quadrature() -> tuple[Any, Any]:
    """Grid points (k, 2), and their posterior weights."""
    x = np.stack(np.meshgrid(*[np.linspace(-5, 5, 1500)] * 2), -1).reshape(-1, 2)
    misfit = np.log((1 - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2) - np.log(30)
    weights = np.exp(-(x**2).sum(1) / 2 - (misfit / 0.3) ** 2 / 2)
    return x, weights / weights.sum()


def reference(case: str) -> dict[str, tuple[float, float]]:
    """The mean and the sd for each label, with indices from 0."""
    if case == "double_banana":
        x, weights = banana_by_quadrature()
        mean = weights @ x
        return {f"x[{i}]": (mean[i], np.sqrt(weights @ (x[:, i] - mean[i]) ** 2)) for i in range(2)}
    folder, _, size = case.partition("_") if case.startswith("cosmology") else (case, "", "")
    entries = json.loads((FOLDER / folder / (f"reference_{size}.json" if size else "reference.json")).read_text())
    counted_from_1 = r"(?<=eta_..)(\d+)" if case == "theophylline_all" else r"\[(\d+)\]"
    return {
        re.sub(counted_from_1, lambda index: f"[{int(index[1]) - 1}]", label): (entry["mean"], entry["sd"])
        for label, entry in entries.get("parameters", entries).items()
        if isinstance(entry, dict)
    }


def errors(case: str, draws: dict[str, Any]) -> tuple[float, float]:
    """The worst error of a mean, in reference sds, and the worst relative error of a sd. Accurate is both ≤ 0.1."""
    if case == "eight_schools" and "theta" not in draws:
        draws = draws | {"theta": draws["mu"][:, None] + draws["tau"][:, None] * draws["eta"]}
    if case == "lynx_hare" and "sigma" not in draws:
        draws = draws | {"sigma": np.column_stack([draws["sigma_0"], draws["sigma_1"]])}
    worst = np.zeros(2)
    for label, (mean, sd) in reference(case).items():
        name, _, index = label.rstrip("]").partition("[")
        column = draws[name][:, int(index)] if index else draws[name]
        worst = np.maximum(worst, [abs(column.mean() - mean) / sd, abs(column.std() / sd - 1)])
    return float(worst[0]), float(worst[1])
