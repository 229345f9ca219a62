"""A PyMC model: the effects of coaching at eight schools (Rubin, 1981). It needs the `pymc` extra.

python examples/eight_schools_pymc.py
"""

import pymc as pm

import steinray as sr

EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]

with pm.Model() as schools:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    eta = pm.Normal("eta", shape=8)
    theta = pm.Deterministic("theta", mu + tau * eta)  # non-centred, so there is no funnel
    pm.Normal("effects", theta, ERRORS, observed=EFFECTS)

model = sr.from_pymc(schools)

if __name__ == "__main__":
    result = sr.sample(model, seed=0)
    print(result.summary().round(2).to_string(), result.verdict, sep="\n")
