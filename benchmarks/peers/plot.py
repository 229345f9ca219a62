"""Time against the number of workers, modelled from the recorded batches."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.peers.results import Results, time_on
from benchmarks.peers.samplers import SAMPLERS

WORKERS = [2**k for k in range(10)]
COLUMNS = 4
PEERS = [name for name, sampler in SAMPLERS.items() if sampler.peer]
STYLES = {"steinray": {"color": "black", "linewidth": 2.5, "zorder": 3}} | {
    name: {"color": colormaps["tab10"](i)} for i, name in enumerate(PEERS)
}


def draw(results: Results, path: Path) -> None:
    height = len(results) // COLUMNS + 1  # one panel is left for the legend
    figure = Figure(figsize=(12, 2.8 * height + 0.6), layout="constrained")
    panels = figure.subplots(height, COLUMNS).ravel()
    for panel, (case, rows) in zip(panels, results.items(), strict=False):
        for name, style in STYLES.items():
            if row := rows.get(name):
                times = [row.median(time_on(count)) for count in WORKERS]
                panel.loglog(WORKERS, times, "-" if 2 * row.good >= len(row.runs) else ":", **style)
        panel.set_title(case, fontsize=10)
        panel.set_xticks(WORKERS[::3], map(str, WORKERS[::3]))
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    for panel in panels[len(results) :]:
        panel.set_axis_off()
    for name, style in STYLES.items():
        if drawn := [rows[name] for rows in results.values() if name in rows]:
            panels[-1].plot([], [], label=min(drawn, key=lambda row: row.helped).title, **style)
    panels[-1].plot([], [], ":", color="black", label="most runs wrong or capped")
    panels[-1].legend(loc="center", frameon=False, fontsize=9)
    figure.supxlabel("workers", fontsize=11)
    figure.supylabel("modelled time, in model calls", fontsize=11)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
