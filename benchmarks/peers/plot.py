"""Time against the number of workers, modelled from the recorded batches."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.peers.results import Results
from benchmarks.peers.samplers import SAMPLERS

WORKERS = [2**k for k in range(9)]
COLUMNS = 4
STYLES = {
    "steinray": {"color": "black", "linewidth": 2.5, "zorder": 3},
    "no_transport": {"color": "darkgrey", "linewidth": 2.5},
}


def draw(results: Results, path: Path) -> None:
    height = len(results) // COLUMNS + 1  # one panel is left for the legend
    figure = Figure(figsize=(12, 2.8 * height + 0.6), layout="constrained")
    panels = figure.subplots(height, COLUMNS).ravel()
    # C7 is grey.
    styles = {
        name: {"color": f"C{i + (i > 6)}"} for i, name in enumerate(n for n in SAMPLERS if n not in STYLES)
    } | STYLES
    for panel, (case, rows) in zip(panels, results.items(), strict=False):
        for name, row in rows.items():
            times = [row.median(lambda run, count=count: run.time(count)) for count in WORKERS]
            panel.loglog(WORKERS, times, "-" if 2 * row.good >= len(row.runs) else ":", **styles[name])
        panel.set_title(case, fontsize=10)
        panel.set_xticks(WORKERS[::2], map(str, WORKERS[::2]))
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    for panel in panels[len(results) :]:
        panel.set_axis_off()
    for name, sampler in SAMPLERS.items():
        panels[-1].plot([], [], label=sampler.title, **styles[name])
    panels[-1].plot([], [], ":", color="black", label="most runs wrong or capped")
    panels[-1].legend(loc="center", frameon=False, fontsize=9)
    figure.supxlabel("workers", fontsize=11)
    figure.supylabel("modelled time, in model calls", fontsize=11)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
