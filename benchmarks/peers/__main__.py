"""Runs steinray beside its peers, prints the tables and the verdict on the targets, and draws the plot.

Each run is kept in benchmarks/peers/runs/, and is not repeated unless --again names its sampler.
Processes with different --cases may run at once.
"""

import argparse
import functools
import itertools
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.peers import page, plot, record, targets
from benchmarks.peers.problem import CASES, Problem
from benchmarks.peers.results import gather
from benchmarks.peers.samplers import SAMPLERS


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    samplers = {"choices": list(SAMPLERS), "metavar": "SAMPLER"}
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--samplers", nargs="*", **samplers, help=f"to run, of {', '.join(SAMPLERS)} (default: all)")
    parser.add_argument("--seeds", type=int, default=5, help="how many (default: 5)")
    parser.add_argument("--again", nargs="+", default=[], **samplers, help="run these anew, and by default no others")
    parser.add_argument("--write", action="store_true", help="put all the runs that are kept into docs/speed.md")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    if options.samplers is None:
        options.samplers = options.again or list(SAMPLERS)
    return options


def _run_missing(cases: Sequence[str], names: list[str], seeds: int) -> None:
    """A seed at a time, so that an interrupted benchmark has something on every case."""
    problem = functools.cache(Problem)
    for seed, case, name in itertools.product(range(seeds), cases, names):
        if case not in SAMPLERS[name].cases or record.has(case, name, seed):
            continue
        began = time.monotonic()
        run = SAMPLERS[name].measure(problem(case), seed)
        record.save(case, name, seed, run)
        figures = f"{run.rounds:,} rounds, {run.calls:,} calls, errors {run.mean_error:.2f} sd and {run.sd_error:.0%}"
        print(f"{case}, {name}, seed {seed}: {figures} ({time.monotonic() - began:.0f} s)", file=sys.stderr)
        if jax := sys.modules.get("jax"):
            jax.clear_caches()


def main() -> None:
    options = _options()
    for case, name in itertools.product(options.cases, options.again):
        record.forget(case, name)
    _run_missing(options.cases, [*options.again, *options.samplers], options.seeds)
    if not (results := gather(CASES if options.write else options.cases)):
        raise SystemExit("No runs are kept for these cases.")
    print(*page.sections(results).values(), *targets.report(results), sep="\n\n")
    picture = page.PICTURE if options.write else Path("out/speed.png")
    picture.parent.mkdir(exist_ok=True)
    plot.draw(results, picture)
    print(f"\nModelled time against workers: {picture}")
    if options.write:
        page.write(results)


if __name__ == "__main__":
    main()
