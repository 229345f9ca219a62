"""A simulator in C, run as a program. The readings are made up, about rate = 0.05 and room = 20.

python examples/compiled_simulator.py
"""

import subprocess
import tempfile
from pathlib import Path

import steinray as sr

READINGS = [74.9, 62.1, 53.4, None, 39.7, 35.9, 31.8, 29.7]  # the fourth was missed

with tempfile.TemporaryDirectory() as folder:
    program = Path(folder) / "cooling"
    subprocess.run(["cc", "-O2", "-o", program, Path(__file__).with_name("cooling.c"), "-lm"], check=True)
    model = sr.InverseProblem(
        sr.Command([program], timeout=10),
        data=READINGS,
        prior={"rate": "lognormal(-3, 1)", "room": "normal(20, 5)"},
        noise=0.4,
    )
    result = sr.sample(model, seed=0)

print(result.summary().round(4).to_string(), result.verdict, sep="\n")
