"""steinray's targets for speed. They are on medians, and each needs every run of steinray to be good."""

from statistics import median

from benchmarks.peers.problem import POSTERIORDB
from benchmarks.peers.results import Results, Row, best, calls, rounds
from benchmarks.peers.tables import figure, table

MEDIAN_ROUNDS = 40
MOST_CALLS = {"influenza": 6_000, "misra1a": 8_000, "theophylline_two_modes": 15_000, "thurber": 50_000}


def _verdict(within: bool, good: bool) -> str:
    return "met" if within and good else "**missed**: not every run is good" if within else "**missed**"


def _judged(ours: Row, spent: float, limit: float) -> str:
    return _verdict(spent <= limit, ours.good == len(ours.runs))


def on_rounds(results: Results) -> str:
    lines, own = [], [results[case]["steinray"] for case in POSTERIORDB if "steinray" in results.get(case, {})]
    for case in POSTERIORDB:
        if not (ours := results.get(case, {}).get("steinray")):
            continue
        rows, spent = results[case], ours.median(rounds)
        unhelped = (row for row in rows.values() if not row.helped)
        line = [f"`{case}`", f"{spent:,.0f}"]
        for peer, share in (best(rows.values(), rounds), 3), (best(unhelped, rounds), 3), (rows.get("numpyro"), 100):
            line.append(f"{figure(peer, rounds)}: {_judged(ours, spent, peer.median(rounds) / share)}" if peer else "")
        lines.append(line)
    header = ["rounds", "steinray", "⅓ of the best peer", "⅓ of the best without help", "1/100 of NumPyro NUTS"]
    if len(own) < len(POSTERIORDB):
        return table(header, lines)
    middle = median(row.median(rounds) for row in own)
    verdict = _verdict(middle <= MEDIAN_ROUNDS, all(row.good == len(row.runs) for row in own))
    overall = f"The median over the seven is {middle:,.0f} rounds, against a target of {MEDIAN_ROUNDS}: {verdict}."
    return f"{table(header, lines)}\n\n{overall}"


def on_calls(results: Results) -> str:
    lines = []
    for case, limit in MOST_CALLS.items():
        if not (ours := results.get(case, {}).get("steinray")):
            continue
        spent, peer = ours.median(calls), best(results[case].values(), calls)
        against = f"{figure(peer, calls)}: {_judged(ours, spent, peer.median(calls) / 2)}" if peer else "none is good"
        lines.append([f"`{case}`", f"{spent:,.0f}", f"{limit:,}: {_judged(ours, spent, limit)}", against])
    return table(["model calls", "steinray", "at most", "½ of the best peer"], lines)
