"""Whether the best fit's residuals look like the stated noise. Each is a normal score (Dunn and Smyth, 1996)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betainc, chdtrc, log_ndtr

from steinray._models.outputs import data_field
from steinray._types import Array

MISFIT = "The model does not fit"  # how each warning begins

_RISK = 0.002  # that a test of a true model's residuals gives a warning, over all its outputs
_TOO_LARGE = 1.3  # times the noise. Many data would otherwise show a misfit too slight to matter
_STRONG = 0.4  # a correlation between neighbours, for the same reason
_VISIBLE = 0.3  # times the noise. The pattern of smaller residuals moves no estimate
_FEWEST_ORDERED = 8  # residuals, below which no pattern can be told from chance


def _too_large(scores: Array, risk: float) -> str | None:
    size, worst = float(np.sqrt(np.mean(scores**2))), float(abs(scores).max())
    if size > _TOO_LARGE and chdtrc(len(scores), scores @ scores) < risk:
        return f"are {size:.3g} times as large as its noise allows"
    if np.log(2 * len(scores)) + log_ndtr(-worst) < 2 * np.log(risk):
        return f"include one that is {worst:.3g} sds from the fit"
    return None


def _patterned(scores: Array, risk: float) -> str | None:
    """By von Neumann's ratio (1941), with the beta distribution that has its mean and variance."""
    m = len(scores)
    if m < _FEWEST_ORDERED or scores.std() < _VISIBLE:
        return None
    ratio, shape = (np.diff(scores) ** 2).sum() / (m * scores.var()), ((m * m - 1) / (m - 2) - 1) / 2
    if (correlation := 1 - ratio / 2) > _STRONG and betainc(shape, shape, ratio / 4) < risk:
        return f"follow a pattern: neighbours have a correlation of {correlation:.2f}"
    return None


def residual_warnings(outputs: Mapping[Any, tuple[Array, Array]]) -> list[str]:
    """From each output's scores and prediction. Patterns are sought in the data's order and the prediction's."""
    warnings, risk = [], _RISK / len(outputs)
    for key, (scores, predicted) in outputs.items():
        if not len(scores):
            continue
        by_size = scores[np.argsort(predicted, kind="stable")]
        found = _too_large(scores, risk), _patterned(scores, risk) or _patterned(by_size, risk)
        if faults := ", and ".join(filter(None, found)):
            warnings.append(
                f"{MISFIT} {data_field(key)}: the best fit's residuals {faults}. "
                "These draws are the posterior of a model that the data reject. Check the model and the noise."
            )
    return warnings
