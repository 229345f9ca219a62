"""Simulators as their users have them, against known answers. Exits with 1 if a run misses.

`influenza` is an ODE with negative binomial counts. `misra1a_program` is a C program that prints six digits.
"""

import argparse
import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import steinray as sr
from benchmarks import cases


@functools.cache
def _compiled() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="misra1a-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["cc", "-O2", "-o", folder / "misra1a", Path(__file__).with_name("misra1a.c"), "-lm"], check=True)
    return folder / "misra1a"


def misra1a_program() -> Any:
    """Its reference is that of `misra1a`. It needs a C compiler, and the program lasts as long as this process."""
    d = cases.data("misra1a")
    prior = {"b1": "uniform(0, 10000)", "b2": "loguniform(1e-6, 0.1)", "sigma": "halfnormal(10)"}
    return sr.InverseProblem(sr.Command([_compiled(), *map(str, d["x"])]), d["y"], prior, "sigma")


# name: the model, and the case that holds its reference
SIMULATORS = {"influenza": (cases.influenza, "influenza"), "misra1a_program": (misra1a_program, "misra1a")}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(SIMULATORS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("| case | seed | verdict | rounds | model calls | worst mean error | worst sd error |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    missed = False
    for name in options.cases:
        build, case = SIMULATORS[name]
        for seed in range(options.seeds):
            result = sr.sample(build(), seed=seed, progress=False)
            (mean, sd), status, stats = cases.errors(case, result.draws), result.verdict.status, result.stats
            figures = f"{stats.rounds} | {stats.model_calls:,} | {mean:.3f} sd | {sd:.1%}"
            print(f"| `{name}` | {seed} | {status} | {figures} |", flush=True)
            missed |= status != "verified" or max(mean, sd) > 0.1
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
