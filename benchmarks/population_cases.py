"""The theophylline study as a population, and studies that are made from it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import steinray as sr
from benchmarks import cases

NAMES = ("ka", "ke", "cl")
MEANS = dict(zip(NAMES, (0, -2.3, -3.2), strict=True))
POPULATION = {f"mu_{k}": f"normal({MEANS[k]}, 1)" for k in NAMES} | {f"om_{k}": "halfnormal(1)" for k in NAMES}
PRIOR = {k: f"lognormal(mu_{k}, om_{k}) by Subject" for k in NAMES} | POPULATION | {"sigma": "halfnormal(2)"}
FORMULA = "conc ~ Dose * ke * ka / (cl * (ka - ke)) * (exp(-ke * Time) - exp(-ka * Time))"


def concentration(dose: Any, time: Any, ka: Any, ke: Any, cl: Any, xp: Any = np) -> Any:
    return dose * ke * ka / (cl * (ka - ke)) * (xp.exp(-ke * time) - xp.exp(-ka * time))


def _by_solver(dose: Any, time: Any, member: Any, p: Any) -> Any:
    """Each subject's equations, at `solve_ivp`'s default tolerance, which leaves noise in the third digit."""
    found = np.empty(len(time))
    for i, (ka, ke, cl) in enumerate(zip(*map(p.get, NAMES), strict=True)):
        rows, rates = member == i, np.array([[-ka, 0], [ka, -ke]])
        path = solve_ivp(lambda _, a, rates=rates: rates @ a, (0, 25), [dose[rows][0], 0], "LSODA", dense_output=True)
        found[rows] = path.sol(time[rows])[1] * ke / cl
    return found


def model_of(table: pd.DataFrame, form: str = "centred") -> sr.InverseProblem:
    """A black box. The `form` is "centred", "non-centred" or "solver"."""
    member = np.unique(table.Subject, return_inverse=True)[1]
    dose, time = table.Dose.to_numpy(), table.Time.to_numpy()

    def forward(p: Any) -> Any:
        if form == "solver":
            return _by_solver(dose, time, member, p)
        own = p if form == "centred" else {k: np.exp(p[f"mu_{k}"] + p[f"om_{k}"] * p[f"eta_{k}"]) for k in NAMES}
        return concentration(dose, time, *(own[k][member] for k in NAMES))

    prior = PRIOR
    if form == "non-centred":
        prior = {f"eta_{k}": "normal(0, 1) by Subject" for k in NAMES} | POPULATION | {"sigma": PRIOR["sigma"]}
    groups = {"Subject": table.Subject}
    return sr.InverseProblem(forward, table.conc, prior, "sigma", groups=groups, censored=table.get("flag"))


def study(seed: int | None = None) -> pd.DataFrame:
    """With a seed, its rows are shuffled."""
    table = pd.DataFrame(cases.data("theophylline"))
    return table if seed is None else table.sample(frac=1, random_state=seed)


def two_samples() -> pd.DataFrame:
    """An early sample and a late one from each subject, at times that differ between them."""
    table = study()
    number = table.groupby("Subject").cumcount()
    return table[(number == 1 + table.Subject % 4) | (number == 6 + table.Subject % 5)]


def censored() -> pd.DataFrame:
    table = study()
    limit = table.conc.quantile(0.2)
    return table.assign(conc=table.conc.clip(lower=limit), flag=-1 * (table.conc <= limit))


def simulated(subjects: int) -> pd.DataFrame:
    """The study's designs in turn, with subjects drawn from about its posterior means."""
    rng, real = np.random.default_rng(0), study()
    table = pd.concat(
        [real[real.Subject == 1 + i % 12].assign(Subject=i + 1) for i in range(subjects)], ignore_index=True
    )
    own = np.exp(rng.normal([0.47, -2.46, -3.23], [0.75, 0.07, 0.21], (subjects, 3)))[table.Subject - 1]
    return table.assign(conc=concentration(table.Dose, table.Time, *own.T) + 0.72 * rng.standard_normal(len(table)))


def standardised(draws: dict[str, Any]) -> dict[str, Any]:
    """With each subject's eta, which the references are of."""
    if "eta_ka" in draws:
        return draws
    return draws | {
        f"eta_{k}": (np.log(draws[k]) - draws[f"mu_{k}"][:, None]) / draws[f"om_{k}"][:, None] for k in NAMES
    }


def by_nuts(table: pd.DataFrame, count: int, centred: tuple[str, ...] = ()) -> dict[str, Any]:
    """NumPyro's draws. Its chain starts in the main mode, where absorption is the faster.

    The parameters that each subject's data pin down should be `centred`, or its population's mean and sd mix slowly.
    """
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    numpyro.enable_x64()
    labels, member = np.unique(table.Subject, return_inverse=True)
    data, below = table.conc.to_numpy(), np.asarray(table.get("flag", 0)) < 0

    def model() -> None:
        own = []
        for k in NAMES:
            mu, om = numpyro.sample(f"mu_{k}", dist.Normal(MEANS[k])), numpyro.sample(f"om_{k}", dist.HalfNormal())
            if k in centred:
                eta = (numpyro.sample(f"log_{k}", dist.Normal(mu, om).expand([len(labels)])) - mu) / om
                numpyro.deterministic(f"eta_{k}", eta)
            else:
                eta = numpyro.sample(f"eta_{k}", dist.Normal(np.zeros(len(labels))))
            own.append(numpyro.deterministic(k, jnp.exp(mu + om * eta))[member])
        mean = concentration(table.Dose.to_numpy(), table.Time.to_numpy(), *own, xp=jnp)
        sigma = numpyro.sample("sigma", dist.HalfNormal(2))
        tail = jax.scipy.special.log_ndtr((data - mean) / sigma)
        numpyro.factor("data", jnp.where(below, tail, dist.Normal(mean, sigma).log_prob(data)).sum())

    sampler = NUTS(model, target_accept_prob=0.95, init_strategy=init_to_median)
    chain = MCMC(sampler, num_warmup=1000, num_samples=count, progress_bar=False)
    chain.run(jax.random.PRNGKey(0))
    return {name: np.asarray(each) for name, each in chain.get_samples().items() if not name.startswith("log_")}
