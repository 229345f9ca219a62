"""A population model of Upton's theophylline study: twelve subjects, each with their own three rates.

The table is R's `Theoph` (Boeckmann, Sheiner and Beal, 1994). Save it with `write.csv(Theoph, "theoph.csv")`, and run

    python examples/theophylline.py theoph.csv
"""

import sys

import numpy as np
import pandas as pd

import steinray as sr


def concentration(
    dose: np.ndarray | float, hours: np.ndarray, ka: np.ndarray, ke: np.ndarray, cl: np.ndarray
) -> np.ndarray:
    """One compartment, with the rates of absorption and elimination, and the clearance."""
    return dose * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * hours) - np.exp(-ka * hours))


if len(sys.argv) != 2:
    sys.exit(__doc__)
table = pd.read_csv(sys.argv[1]).set_index("Time")
dose, hours = table.Dose.to_numpy(), table.index.to_numpy()
subject = np.unique(table.Subject, return_inverse=True)[1]  # entries are in the sorted order of the labels

model = sr.InverseProblem(
    lambda p: concentration(dose, hours, p["ka"][subject], p["ke"][subject], p["cl"][subject]),
    table.conc,
    prior={
        "ka": "lognormal(mu_ka, omega_ka) by subject",
        "ke": "lognormal(mu_ke, omega_ke) by subject",
        "cl": "lognormal(mu_cl, omega_cl) by subject",
        "mu_ka": "normal(0, 1)",
        "mu_ke": "normal(-2.3, 1)",
        "mu_cl": "normal(-3.2, 1)",
        "omega_ka": "halfnormal(1)",
        "omega_ke": "halfnormal(1)",
        "omega_cl": "halfnormal(1)",
        "sigma": "halfnormal(2)",
    },
    noise="sigma",
    groups={"subject": table.Subject},
)
result = sr.sample(model, seed=0)
print(result.summary().tail(7)[["mean", "sd", "q5", "q95"]].round(3))
print(result.verdict)
result.report("theophylline.html")

day = np.linspace(0, 24, 97)
peak = sr.predict(
    model, result, forward=lambda p: concentration(5, day, **p).max(), group={"subject": None}, noise=False
)
low, high = np.quantile(peak.draws, [0.05, 0.95])
print(f"After 5 mg/kg, nine in ten new subjects peak between {low:.1f} and {high:.1f} mg/L.")
