"""The parts of docs/speed.md that are written from the results."""

import re
from pathlib import Path

from benchmarks.peers import tables
from benchmarks.peers.results import Results

PAGE = Path(__file__).resolve().parents[2] / "docs" / "speed.md"
PICTURE = PAGE.with_suffix(".png")


def sections(results: Results) -> dict[str, str]:
    return {
        "best": tables.beside_best(results, tables.COUNTS),
        "times": tables.beside_best(results, tables.TIMES),
        "wins": tables.wins(results),
        "cpu": tables.own_cpu(results),
        "derivatives": tables.with_derivatives(results),
        "costs": f"{tables.costs(results)}\n\n{tables.versions(results)}",
    }


def write(results: Results) -> None:
    """Replaces what lies between <!-- name --> and <!-- /name -->."""
    text = PAGE.read_text(encoding="utf-8")
    for name, section in sections(results).items():
        before, _, after = re.split(f"<!-- /?{name} -->", text)
        text = f"{before}<!-- {name} -->\n{section}\n<!-- /{name} -->{after}"
    PAGE.write_text(text, encoding="utf-8")
