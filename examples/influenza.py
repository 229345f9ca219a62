"""An SIR model of the 1978 influenza outbreak at an English boarding school: an ODE with counts.

The counts of boys in bed, out of 763, are from the British Medical Journal of 4 March 1978.

    steinray run examples/influenza.py
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import steinray as sr

BOYS = 763
DAYS = np.arange(1, 15)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def infected(p: dict[str, float], days: np.ndarray = DAYS) -> np.ndarray:
    def rates(_: float, state: np.ndarray) -> list[float]:
        infections = p["beta"] * state[0] * state[1] / BOYS
        recoveries = p["gamma"] * state[1]
        return [-infections, infections - recoveries, recoveries]

    return solve_ivp(rates, (0, days[-1]), [BOYS - 1, 1, 0], t_eval=days).y[1]


model = sr.InverseProblem(
    infected,
    data={"boys in bed": pd.Series(IN_BED, pd.Index(DAYS, name="day"))},
    prior={"beta": stats.lognorm(1), "gamma": stats.lognorm(1, scale=0.5), "dispersion": "exponential(0.2)"},
    noise=sr.noise.NegativeBinomial("dispersion"),
)
