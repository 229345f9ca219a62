"""The results, as Markdown."""

from collections.abc import Iterable, Sequence

from benchmarks.peers.record import GRADIENT, HESSIAN, VALUE
from benchmarks.peers.results import Cost, Results, Row, best, calls, rounds, time_on
from benchmarks.peers.samplers import SAMPLERS

COUNTS: dict[str, Cost] = {"calls": calls, "rounds": rounds}
TIMES: dict[str, Cost] = {f"{workers} workers": time_on(workers) for workers in (8, 64, 512)}


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])


def _count(row: Row, cost: Cost) -> str:
    return f"{'over ' * (2 * row.capped >= len(row.runs))}{row.median(cost):,.0f}"


def figure(peer: Row | None, cost: Cost) -> str:
    return f"{_count(peer, cost)} ({peer.title})" if peer else ""


def _own_figure(ours: Row | None, cost: Cost) -> str:
    """A low cost must not hide a run that was unverified or wrong."""
    if ours is None:
        return ""
    return f"{ours.median(cost):,.0f}" + f" ({ours.good} of {len(ours.runs)} good)" * (ours.good < len(ours.runs))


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


def beside_best(results: Results, measures: dict[str, Cost]) -> str:
    """What steinray spends on each black box, beside the least of any peer."""
    lines = []
    for case, rows in results.items():
        line, ours = [f"`{case}`"], rows.get("steinray")
        for cost in measures.values():
            line += [_own_figure(ours, cost), figure(best(rows.values(), cost), cost)]
        lines.append(line)
    return table(["case", *(title for name in measures for title in (name, "the best peer's"))], lines)


def _win(rows: dict[str, Row], cost: Cost) -> str:
    ours, peer = rows["steinray"].median(cost), best(rows.values(), cost)
    return f"{figure(peer, cost)} against {ours:,.0f}" if peer and peer.median(cost) < ours else ""


def wins(results: Results) -> str:
    """Wherever the best peer spends less than steinray."""
    measures = COUNTS | TIMES
    lines = [
        [f"`{case}`", *cells]
        for case, rows in results.items()
        if "steinray" in rows and any(cells := [_win(rows, cost) for cost in measures.values()])
    ]
    return table(["case", *measures], lines) if lines else "No peer spends less on any case that both have run."


def _timed(row: Row | None) -> str:
    if row is None or row.own_seconds is None:
        return ""
    return f"{row.own_seconds:,.0f} s, {row.median(calls):,.0f} calls, {row.good} of {len(row.runs)} good"


def own_cpu(results: Results) -> str:
    """The CPU time outside the model, with the calls that it led to."""
    titles = {"steinray": "steinray", "pyvbmc": "PyVBMC", "pyvbmc_helped": "PyVBMC †"}
    lines = [
        [f"`{case}`", *cells]
        for case, rows in results.items()
        if any(cells := [_timed(rows.get(name)) for name in titles])
    ]
    return table(["case", *titles.values()], lines)


def with_derivatives(results: Results) -> str:
    """The rounds on a model that has its own derivatives, beside those of the peers that use them."""
    names = ("chees_short", "nutpie", "numpyro")
    lines = []
    for case, rows in results.items():
        if ours := rows.get("derivatives"):
            peers = [_count(row, rounds) + " †" * row.helped if (row := rows.get(name)) else "" for name in names]
            lines.append([f"`{case}`", _own_figure(ours, rounds), *peers])
    return table(["case", *(SAMPLERS[name].title for name in ("derivatives", *names))], lines)


def versions(results: Results) -> str:
    used = {
        (row.sampler.package, run.version) for rows in results.values() for row in rows.values() for run in row.runs
    }
    return f"Versions: {', '.join(f'{package} {version}' for package, version in sorted(used))}."
