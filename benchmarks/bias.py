"""Whether adaptation biases the draws: the variance of normal posteriors, pooled over many runs.

python -m benchmarks.bias [RUNS]. Exits with 1 if a bias of 1% cannot be ruled out.
"""

import sys
from typing import Any

import numpy as np

import steinray as sr

_MOST_BIAS = 0.01


def _normal(d: int) -> Any:
    return sr.LogDensity(lambda x: -(x**2).sum(1) / 2, d, grad=np.negative, vectorized=True)


def main() -> int:
    runs, worst = int(sys.argv[1]) if len(sys.argv) > 1 else 200, 0.0
    print("| parameters | bias of the variance | its standard error |\n| --- | --- | --- |")
    for d in (2, 10, 30):
        count = max(20, 2 * runs // d)  # each run gives d estimates
        results = (sr.sample(_normal(d), seed=seed, progress=False) for seed in range(count))
        errors = np.array([(result.draws["x"] ** 2).mean() - 1 for result in results])
        bias, error = errors.mean(), errors.std(ddof=1) / count**0.5
        print(f"| {d} | {bias:+.2%} | {error:.2%} |", flush=True)
        worst = max(worst, abs(bias) + 2 * error)
    return int(worst > _MOST_BIAS)


if __name__ == "__main__":
    sys.exit(main())
