"""Problems of the PEtab benchmark collection, with default settings and no guess.

Exits with 1 if a run is verified, though its best fit is worse than the published one.
"""

import argparse

import steinray as sr
from benchmarks import cases

FOLDER = cases.FOLDER.parent / "petab"
# −log likelihood at the nominal values, by libroadrunner
PUBLISHED = {
    "Boehm": 138.22,
    "Armistead": -301.92,
    "Bruno": -46.69,
    "Rahman": 21.15,
    "Crauste": 190.97,
    "Elowitz": -63.20,
    "Fiedler": -58.58,
    "Brannmark": 141.89,
    "Liu": 723.36,
    "Raia": 346.09,
}
_WORSE = 3  # in −log likelihood. The posterior's mode keeps off the bounds, on which many a published value lies


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PUBLISHED))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float)
    options, wrong = parser.parse_args(), False
    print("| problem | verdict | stopped by | best fit | published | model calls | rounds |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name in options.problems:
        (path,) = FOLDER.glob(f"problems/{name}_*/{name}_*.yaml")
        model = sr.from_petab(path)
        result = sr.sample(model, seed=options.seed, max_seconds=options.max_seconds, progress=False)
        reached = [{key: each[i] for key, each in result.particles.items()} for i in _spread_over(result)]
        points = [optimum.parameters for optimum in result.optima] or reached
        best = min(-(model.evaluate(point).log_likelihood or 0) for point in points)
        stats, status = result.stats, result.verdict.status
        fits, cost = f"{best:.2f} | {PUBLISHED[name]:.2f}", f"{stats.model_calls:,} | {stats.rounds}"
        print(f"| {name} | {status} | {stats.stop_reason} | {fits} | {cost} |", flush=True)
        wrong |= status == "verified" and best > PUBLISHED[name] + _WORSE
    return int(wrong)


def _spread_over(result: sr.Result) -> range:
    """Some 2,000 of the particles. Those of a search that was stopped are all its calls."""
    count = len(next(iter(result.particles.values())))
    return range(0, count, 1 + count // 2000)


if __name__ == "__main__":
    raise SystemExit(main())
