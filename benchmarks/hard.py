"""Many modes and hard shapes, with default settings. Exits with 1 if a run is verified and wrong."""

import argparse

import numpy as np

import steinray as sr
from benchmarks.hard_cases import HARD

_ACCURATE, _WRONG = 0.1, 0.3  # an error of a mean, in sds, or of a sd. Chance gives the first now and then


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(HARD))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print("| case | verified | and accurate | worst error | rounds: median | most | model calls: median |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    worst = 0.0
    for name in options.cases:
        case, runs = HARD[name](), []
        for seed in range(options.seeds):
            result = sr.sample(case.model, seed=seed, progress=False)
            error = max(case.errors(result.draws)) if result.verdict.status == "verified" else np.nan
            runs.append((error, result.stats.rounds, result.stats.model_calls))
        errors, rounds, calls = np.array(runs).T
        counts = f"{np.isfinite(errors).sum()} of {options.seeds} | {(errors <= _ACCURATE).sum()}"
        cost = f"{np.median(rounds):.0f} | {rounds.max():.0f} | {np.median(calls):,.0f}"
        print(f"| `{name}` | {counts} | {np.nan_to_num(errors).max():.2f} | {cost} |", flush=True)
        worst = max(worst, np.nan_to_num(errors).max())
    return int(worst > _WRONG)


if __name__ == "__main__":
    raise SystemExit(main())
