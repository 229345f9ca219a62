"""The log evidence against quadrature, and whether its stated error is honest. Exits with 1 if a run is 0.1 off."""

import argparse

import numpy as np

import steinray as sr
from benchmarks import cases

KNOWN = {
    cases.misra1a: -8.44,
    cases.influenza: -68.17,
    cases.influenza_normal: -69.34,
    cases.theophylline: -20.25,
    cases.theophylline_two_modes: -21.84,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--case", choices=[build.__name__ for build in KNOWN], help="only this one")
    options = parser.parse_args()
    seeds, worst = options.seeds, 0.0
    print("| case | reported | by quadrature | mean | worst miss | sd over seeds | stated error | within two errors |")
    print("|" + " --- |" * 8)
    for build, known in KNOWN.items():
        if options.case not in (None, build.__name__):
            continue
        model = build()
        found = [sr.sample(model, seed=seed, progress=False).log_evidence for seed in range(seeds)]
        value, error = np.array([(each.value, each.error) for each in found if each]).T
        miss = abs(value - known)
        figures = f"{value.mean():.3f} | {miss.max():.3f} | {value.std(ddof=1):.3f} | {np.sqrt(np.mean(error**2)):.3f}"
        covered = (miss <= 2 * error + 0.005).sum()  # the known values have two decimals
        print(f"| `{build.__name__}` | {len(value)} of {seeds} | {known} | {figures} | {covered} |", flush=True)
        worst = max(worst, miss.max())
    return int(worst > 0.1)


if __name__ == "__main__":
    raise SystemExit(main())
