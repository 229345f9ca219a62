"""steinray's targets for speed. They are on medians, and each needs every run of steinray to be good."""

from collections.abc import Sequence
from statistics import median

from benchmarks.peers.problem import CASES, POSTERIORDB
from benchmarks.peers.results import Results, Row, best, calls, rounds
from benchmarks.peers.tables import figure, table

MOST_CALLS = {
    "influenza": 200,
    "misra1a": 400,
    "theophylline_two_modes": 400,
    "lynx_hare_simulator": 700,
    "cosmology_6": 500,
    "cosmology_15": 3_000,
    "kidiq": 300,
    "ar5": 500,
    "cosmology_6_likelihood": 600,
    "cosmology_15_likelihood": 25_000,
    "cosmology_6_rough": 2_000,
    "thurber": 15_000,
    "eight_schools": 15_000,
}
SMALL = ("influenza", "misra1a", "theophylline_two_modes")
FEW_ROUNDS = (*SMALL, "lynx_hare_simulator", "cosmology_6", "cosmology_15")
HALF_THE_CALLS = (*SMALL, "thurber", *POSTERIORDB)  # of the best of emcee and pocoMC
MEDIAN_ROUNDS, MEDIAN_ROUNDS_WITH_DERIVATIVES = 20, 40
MOST_SECONDS = dict.fromkeys(CASES, 300) | dict.fromkeys(SMALL, 15)


def _verdict(within: bool, good: bool) -> str:
    return "met" if within and good else "**missed**: not every run is good" if within else "**missed**"


def _judged(ours: Row, spent: float, limit: float) -> str:
    return _verdict(spent <= limit, ours.good == len(ours.runs))


def _at_most(ours: Row, spent: float | None, limit: int | None) -> str:
    return "" if spent is None or limit is None else f"{spent:,.6g} of {limit:,}: {_judged(ours, spent, limit)}"


def _on_black_boxes(results: Results) -> str:
    lines = []
    for case, rows in results.items():
        if not (ours := rows.get("steinray")):
            continue
        spent, good = ours.median(calls), f"{ours.good} of {len(ours.runs)}"
        rivals = (row for row in rows.values() if row.sampler.package in ("emcee", "pocomc"))
        peer = best(rivals, calls) if case in HALF_THE_CALLS else None
        line = [f"`{case}`", f"{good}: {_verdict(ours.good == len(ours.runs), good=True)}"]
        line.append(_at_most(ours, spent, MOST_CALLS.get(case)) or f"{spent:,.0f}")
        line.append(f"{figure(peer, calls)}: {_judged(ours, spent, peer.median(calls) / 2)}" if peer else "")
        lines.append([*line, _at_most(ours, ours.own_seconds, MOST_SECONDS[case])])
    return table(["black box", "verified and accurate", "calls", "½ of emcee's or pocoMC's", "own CPU seconds"], lines)


def _with_derivatives(results: Results) -> str:
    lines = []
    for case, rows in results.items():
        if not (ours := rows.get("derivatives")):
            continue
        spent, unhelped = ours.median(rounds), (row for row in rows.values() if not row.helped)
        line = [f"`{case}`", f"{spent:,.0f}"]
        for peer, share in (best(rows.values(), rounds), 3), (best(unhelped, rounds), 3), (rows.get("numpyro"), 100):
            line.append(f"{figure(peer, rounds)}: {_judged(ours, spent, peer.median(rounds) / share)}" if peer else "")
        lines.append(line)
    header = ["with derivatives", "rounds", "⅓ of the best peer", "⅓ of the best without help", "1/100 of NumPyro NUTS"]
    return table(header, lines)


def _median_rounds(results: Results, sampler: str, cases: Sequence[str], limit: int) -> str:
    subject = f"The median of the rounds over {', '.join(cases)}"
    if missing := [case for case in cases if sampler not in results.get(case, {})]:
        return f"{subject} needs runs of {', '.join(missing)}."
    own = [results[case][sampler] for case in cases]
    middle = median(row.median(rounds) for row in own)
    verdict = _verdict(middle <= limit, all(row.good == len(row.runs) for row in own))
    return f"{subject} is {middle:g}, against a target of {limit}: {verdict}."


def report(results: Results) -> list[str]:
    return [
        _on_black_boxes(results),
        _median_rounds(results, "steinray", FEW_ROUNDS, MEDIAN_ROUNDS),
        _with_derivatives(results),
        _median_rounds(results, "derivatives", POSTERIORDB, MEDIAN_ROUNDS_WITH_DERIVATIVES),
    ]
