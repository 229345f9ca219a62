"""A result as text: JSON, CSV, and a report for the terminal."""

import csv
import io
from dataclasses import asdict
from typing import Any

import numpy as np
from pydantic_core import to_json

from steinray._results.fit import NO_FIT, Panel, panels_of
from steinray._results.result import Result
from steinray._types import Array


def plain(arrays: dict[str, Array]) -> dict[str, Any]:
    return {name: array.tolist() for name, array in arrays.items()}


def as_json(result: Result) -> bytes:
    """What is not finite becomes null."""
    content = {
        "draws": plain(result.draws),
        "particles": plain(result.particles),
        "chains": result.chains,
        "summary": result.summary().to_dict("index"),
    }
    record = result._record() | {"optima": [asdict(optimum) for optimum in result.optima]}
    del record["optima_found"]
    return to_json(content | record, inf_nan_mode="null")


def _plain_panel(panel: Panel) -> dict[str, Any]:
    kind = {"O": "category", "M": "date"}.get(panel.x.dtype.kind, "number")
    parts = vars(panel) | {"kind": kind, "x": np.datetime_as_string(panel.x) if kind == "date" else panel.x}
    return {name: part.tolist() if isinstance(part, np.ndarray) else part for name, part in parts.items()}


def fit_as_json(result: Result) -> bytes:
    """What a page needs in order to draw the fit, and the emulator's bound."""
    panels, notes = panels_of(result._fit) if result._fit else ([], [NO_FIT])
    content = {"panels": list(map(_plain_panel, panels)), "notes": notes, "emulator": result._learning}
    return to_json(content, inf_nan_mode="null")


def _header(label: str) -> str:
    if label in ("chain", "draw"):
        return f"{label}_"
    # A spreadsheet would run these as formulas.
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def as_csv(result: Result) -> bytes:
    labels, flat = result._flat()
    text, window = io.StringIO(), max(1, len(flat) // result.chains)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["chain", "draw", *map(_header, labels)])
    writer.writerows([*divmod(i, window), *row.tolist()] for i, row in enumerate(flat))
    return text.getvalue().encode()


def as_report(result: Result) -> str:
    summary, stats = result.summary().dropna(axis=1, how="all"), result.stats
    formats = {
        "ess_bulk": "{:.0f}",
        "ess_tail": "{:.0f}",
        "r_hat": "{:.3f}",
        "mcse_mean": "{:.2g}",
        "mcse_sd": "{:.2g}",
    }
    table = summary.to_string(formatters={name: formats.get(name, "{:.5g}").format for name in summary}, max_rows=60)
    failed = f" ({stats.failed_calls:,} failed)" if stats.failed_calls else ""
    spent = f"{stats.rounds:,} rounds, {stats.model_calls:,} model calls{failed}, {stats.seconds:.1f} s"
    return f"{table}\n\n{spent}, seed {result.settings['seed']}\n{result.verdict}"
