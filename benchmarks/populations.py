"""The theophylline study and its variants, as black boxes with groups. Exits with 1 if a run is verified and wrong."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import steinray as sr
from benchmarks import cases
from benchmarks import population_cases as made

_WRONG = 0.3  # an error of a mean, in sds, or of a sd
_LEAST_NOISE = 0.05  # NUTS stops short in the funnel below this
# The table for a seed, and the model's form
CASES: dict[str, tuple[Callable[[int], Any], str]] = {
    "study": (made.study, "centred"),
    "non_centred": (made.study, "non-centred"),
    "solver": (made.study, "solver"),
    "censored": (lambda _: made.censored(), "centred"),
    "two_samples": (lambda _: made.two_samples(), "centred"),
    "120_subjects": (lambda _: made.simulated(120), "centred"),
}


def _comparable(draws: dict[str, Any]) -> Any:
    """Above the funnel, and in the main mode: NUTS visits the one with the rates swapped too seldom to weigh it."""
    return (draws["sigma"] > _LEAST_NOISE) & (draws["mu_ka"] > draws["mu_ke"])


def _errors(reference: dict[str, Any], draws: dict[str, Any]) -> tuple[float, float]:
    names = [name for name in reference if name not in made.NAMES]  # a subject's own rate may have no usable sd
    ours, theirs = (np.column_stack([each[name] for name in names])[_comparable(each)] for each in (draws, reference))
    return (abs(ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max(), abs(ours.std(0) / theirs.std(0) - 1).max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--nuts-draws", type=int, default=10_000)
    options, worst = parser.parse_args(), 0.0
    print("| case | verified | worst error | model calls: median | most | rounds: median | relative time |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    unit = None
    for name in options.cases:
        (table, form), runs = CASES[name], []
        errors: Callable[[dict[str, Any]], tuple[float, float]] = partial(cases.errors, "theophylline_all")
        if table is not made.study:
            centred = () if name == "two_samples" else ("ka", "cl")
            errors = partial(_errors, made.by_nuts(table(0), options.nuts_draws, centred))
        for seed in range(options.seeds):
            began = time.process_time()
            result = sr.sample(made.model_of(table(seed), form), seed=seed, progress=False)
            error = max(errors(made.standardised(result.draws))) if result.verdict.status == "verified" else np.nan
            runs.append((error, result.stats.model_calls, result.stats.rounds, time.process_time() - began))
        found, calls, rounds, seconds = np.array(runs).T
        unit, worst = unit or np.median(seconds), max(worst, np.nan_to_num(found).max())
        accuracy = f"{np.isfinite(found).sum()} of {options.seeds} | {np.nan_to_num(found).max():.2f}"
        cost = (
            f"{np.median(calls):,.0f} | {calls.max():,.0f} | {np.median(rounds):.0f} | {np.median(seconds) / unit:.1f}"
        )
        print(f"| `{name}` | {accuracy} | {cost} |", flush=True)
    return int(worst > _WRONG)


if __name__ == "__main__":
    raise SystemExit(main())
