"""Reruns the paper's experiments, prints their tables, and draws their figures."""

import argparse
from pathlib import Path

import matplotlib

from benchmarks.paper import equal_time, linear, network, solvers

PARTS = {"linear": linear, "equal_time": equal_time, "solvers": solvers, "network": network}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument("--figures", type=Path, default=Path("out/paper"))
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")
matplotlib.use("agg")
options.figures.mkdir(parents=True, exist_ok=True)
raise SystemExit(not all([PARTS[part].run(options.figures) for part in options.parts or PARTS]))  # noqa: C419
