"""How often `verified` is wrong, on generated black boxes with exact answers: python -m benchmarks.honesty [SEEDS]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd

import steinray as sr
from benchmarks import generated

_WRONG = 0.1  # an error of a mean, in sds, or of a sd, beyond two of its standard errors
_MOST_WRONG = 0.01  # of the verified runs
_BUDGET = 50_000  # calls


def run(kind: str, family: str, seed: int) -> dict[str, Any]:
    case = getattr(generated, kind)(family, seed)
    result = sr.sample(case.model, seed=seed, max_model_calls=_BUDGET, progress=False)
    verified, (error, beyond) = result.verdict.status == "verified", case.errors(result)
    return {
        "kind": kind,
        "family": family,
        "seed": seed,
        "verified": verified,
        "emulated": verified and result.emulation is not None,
        "wrong": verified and beyond > _WRONG,
        "error": error * verified,
        "calls": result.stats.model_calls,
        "seconds": result.stats.seconds,
    }


def main() -> int:
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
    jobs = [
        (kind, family, seed) for kind in ("density", "simulator") for family in generated.FAMILIES for seed in seeds
    ]
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(pool.map(run, *zip(*jobs, strict=True)))
    counts = dict.fromkeys(["verified", "emulated", "wrong"], "sum")
    print(
        runs.groupby(["kind", "family"]).agg(counts | {"error": "max", "calls": "median", "seconds": "median"}).round(3)
    )
    if len(doubtful := runs[runs["wrong"] | ~runs["verified"]]):
        print(doubtful.round(3).to_string(index=False))
    wrong, verified = runs["wrong"].sum(), runs["verified"].sum()
    print(f"{len(runs)} runs: {verified} verified, {runs['emulated'].sum()} of them on an emulator, and {wrong} wrong")
    return int(wrong > _MOST_WRONG * verified)


if __name__ == "__main__":
    sys.exit(main())
