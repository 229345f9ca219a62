"""Simulation-based calibration of a nonlinear model with unknown noise. Exits with 1 if a check fails.

Each data set is drawn from the prior and the model. If the posteriors are right, the truth's rank among the draws is
uniform, and 90% intervals hold the truth 90% of the time. The misfit is ranked too: a sampler that ignored the data
would pass on the parameters alone.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import steinray as sr
from steinray._diagnostics.verdict import Verdict

TIMES = np.linspace(0.25, 6, 12)
PRIOR = {"height": stats.lognorm(0.5, scale=5), "rate": stats.lognorm(0.7, scale=0.8), "sigma": stats.halfnorm(0, 0.6)}
RANKED = 99  # draws, each the last of a chain of its own
LEVEL = 0.01  # the chance that a correct sampler fails any check
_OF_FIT = ("does not fit", "tail of the prior", "pile up")  # words of those warnings
_MOST_WARNED = 0.02  # of the data sets, which the model itself made


def rise(p: Any) -> Any:
    return np.asarray(p["height"])[..., None] * -np.expm1(-np.multiply.outer(p["rate"], TIMES))


def _with_misfit(p: dict[str, Any], data: Any) -> dict[str, Any]:
    return p | {"misfit": -stats.norm.logpdf(data, rise(p), p["sigma"][:, None]).sum(1)}


def trial(seed: int, *, vectorized: bool = False) -> tuple[dict[str, int], dict[str, bool], Verdict]:
    """For one data set: the truth's ranks, whether the 90% intervals hold it, and the verdict."""
    generator = np.random.default_rng([seed, 1])
    truth = {name: law.rvs(1, random_state=generator) for name, law in PRIOR.items()}
    data = generator.normal(rise(truth)[0], truth["sigma"])
    result = sr.sample(sr.InverseProblem(rise, data, PRIOR, "sigma", vectorized=vectorized), seed=seed, progress=False)
    ranks, covered, truth = {}, {}, _with_misfit(truth, data)
    for name, draws in _with_misfit(result.draws, data).items():
        ranks[name] = int((draws.reshape(result.chains, -1)[:RANKED, -1] < truth[name]).sum())
        covered[name] = bool(np.quantile(draws, 0.05) <= truth[name][0] <= np.quantile(draws, 0.95))
    return ranks, covered, result.verdict


def uniformity(ranks: Any) -> float:
    """The p-value of a chi-squared test on ten bins."""
    return float(stats.chisquare(np.bincount(np.asarray(ranks) * 10 // (RANKED + 1), minlength=10)).pvalue)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--exact", action="store_true", help="vectorize the model, so that it is not emulated")
    options = parser.parse_args()
    count = options.sets
    with ProcessPoolExecutor() as pool:
        trials = pool.map(partial(trial, vectorized=options.exact), range(count))
        ranks, covered, verdicts = zip(*trials, strict=True)  # unverified runs count too
    verified = sum(verdict.status == "verified" for verdict in verdicts)
    warned = sum(any(words in str(verdict) for words in _OF_FIT) for verdict in verdicts)
    print(f"{verified} of {count} runs are verified, and {warned} have a warning of fit.\n")
    print("| quantity | p of uniform ranks | coverage of the 90% interval | p of that coverage |")
    print("| --- | --- | --- | --- |")
    p_values = []
    for name in ranks[0]:
        hits = sum(each[name] for each in covered)
        p_values += [uniformity([each[name] for each in ranks]), stats.binomtest(hits, count, 0.9).pvalue]
        print(f"| {name} | {p_values[-2]:.2f} | {hits / count:.1%} | {p_values[-1]:.2f} |")
    return int(min(p_values) < LEVEL / len(p_values) or warned >= _MOST_WARNED * count)


if __name__ == "__main__":
    raise SystemExit(main())
