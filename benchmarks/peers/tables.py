"""The results, as Markdown."""

from collections.abc import Iterable, Sequence

from benchmarks.peers.record import GRADIENT, HESSIAN, VALUE
from benchmarks.peers.results import Cost, Results, Row, best, calls, rounds


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])


def figure(row: Row, cost: Cost) -> str:
    return f"{'over ' * (2 * row.capped >= len(row.runs))}{row.median(cost):,.0f} ({row.title})"


def _line(row: Row) -> list[str]:
    points = [row.median(lambda run, k=k: run.points(k)) for k in (VALUE, GRADIENT, HESSIAN)]
    counts = [f"{count:,.0f}" for count in (row.median(rounds), *points, row.median(calls))]
    mean, sd = max(run.mean_error for run in row.runs), max(run.sd_error for run in row.runs)
    note = f", {row.capped} {'capped' if row.sampler.peer else 'unverified'}" if row.capped else ""
    return [row.title, f"{row.good} of {len(row.runs)}{note}", *counts, f"{mean:.2f} sd", f"{sd:.0%}"]


def costs(results: Results) -> str:
    header = ["case", "sampler", "good", "rounds", "values", "gradients", "Hessians", "calls", "mean error", "sd error"]
    lines = [
        ["" if i else f"`{case}`", *_line(row)] for case, rows in results.items() for i, row in enumerate(rows.values())
    ]
    return table(header, lines)


def closest(results: Results) -> str:
    """steinray's rounds and calls, each beside the least of any peer."""
    lines = []
    for case, rows in results.items():
        if ours := rows.get("steinray"):
            line = [f"`{case}`"]
            for cost in (rounds, calls):
                peer = best(rows.values(), cost)
                line += [f"{ours.median(cost):,.0f}", figure(peer, cost) if peer else ""]
            lines.append(line)
    return table(["case", "rounds", "the best peer's", "calls", "the best peer's"], lines)


def _win(rows: dict[str, Row], cost: Cost) -> str:
    ours, peer = rows["steinray"].median(cost), best(rows.values(), cost)
    return f"{figure(peer, cost)} against {ours:,.0f}" if peer and peer.median(cost) < ours else ""


def wins(results: Results) -> str:
    """Wherever the best peer spends less than steinray."""
    measures: dict[str, Cost] = {
        "rounds": rounds,
        "values": lambda run: run.points(VALUE),
        "calls": calls,
        "modelled time on 128 workers": lambda run: run.time(128),
    }
    lines = [
        [f"`{case}`", *cells]
        for case, rows in results.items()
        if "steinray" in rows and any(cells := [_win(rows, cost) for cost in measures.values()])
    ]
    return table(["case", *measures], lines) if lines else "No peer spends less on any case."


def versions(results: Results) -> str:
    used = {
        (row.sampler.package, run.version) for rows in results.values() for row in rows.values() for run in row.runs
    }
    return f"Versions: {', '.join(f'{package} {version}' for package, version in sorted(used))}."
