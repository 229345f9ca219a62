"""Accuracy and cost with default settings, on posteriors with known answers. Exits with 1 if a run misses."""

import argparse

import numpy as np

import steinray as sr
from benchmarks.cases import CASES, errors


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("| case | verified and accurate | rounds | model calls | worst mean error | worst sd error |")
    print("| --- | --- | --- | --- | --- | --- |")
    missed = 0
    for case in options.cases:
        model = CASES[case]()
        results = [sr.sample(model, seed=seed, progress=False) for seed in range(options.seeds)]
        worst = np.array([errors(case, result.draws) for result in results])
        good = int(((worst.max(1) <= 0.1) & [result.verdict.status == "verified" for result in results]).sum())
        rounds, calls = np.median([(result.stats.rounds, result.stats.model_calls) for result in results], 0)
        figures = f"{rounds:.0f} | {calls:,.0f} | {worst[:, 0].max():.3f} sd | {worst[:, 1].max():.1%}"
        print(f"| `{case}` | {good} of {options.seeds} | {figures} |", flush=True)
        missed += options.seeds - good
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
