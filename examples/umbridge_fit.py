"""Fits the model that umbridge_server.py serves. The deflections are made up, about stiffness = 2.

python examples/umbridge_fit.py [URL]
"""

import sys

import steinray as sr

model = sr.InverseProblem(
    sr.UMBridge(sys.argv[1] if sys.argv[1:] else "http://127.0.0.1:4242", "beam", timeout=60),
    data=[0.135, 0.53, 1.04, 1.68],
    prior={"stiffness": "lognormal(0, 2)", "load": 10},  # in the server's order. A number fixes a parameter
    noise=sr.noise.Normal(0.01, proportional=0.02),
)
result = sr.sample(model, seed=0)
print(result.summary().round(3).to_string(), result.verdict, sep="\n")
