"""The verdict in words: what failed, for which parameters, and what to try."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from steinray._errors import listing
from steinray._layout import Layout
from steinray._method import diagnostics
from steinray._method.judging import MOST_BROKEN, MOST_TAIL_INDEX, Judgement
from steinray._method.linalg import dot
from steinray._method.search import Optima
from steinray._models.base import Description
from steinray._models.calls import Failure, Tally
from steinray._settings import Settings
from steinray._types import Array

_MEANING = {
    "verified": "The checks passed. They cannot see a mode that no start found.",
    "unverified": "Do not rely on these draws.",
    "unchecked": "These are the transported particles, and nothing has checked them.",
}
OUT_OF_MEMORY = (
    "The memory ran out before the checks passed: no more draws would fit. Use fewer particles or a larger machine, or "
    "run fewer jobs at once."
)


@dataclass(frozen=True)
class Verdict:
    """Whether the draws passed the checks. `reasons` says why not, and `warnings` go with any status."""

    status: Literal["verified", "unverified", "unchecked"]
    reasons: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"{self.status}: {_MEANING[self.status]}"]
        return "\n".join(lines + [f"  reason: {r}" for r in self.reasons] + [f"  warning: {w}" for w in self.warnings])


def _worst_first(layout: Layout, rows: Array, badness: Array) -> str:
    order = rows[np.argsort(-np.nan_to_num(badness[rows], nan=np.inf), kind="stable")]
    return listing([layout.labels[i] for i in order])


def _where(layout: Layout, examples: tuple[Failure, ...]) -> str:
    return "; ".join(f"at {layout.describe(example.values)}, {example.what.rstrip('.')}" for example in examples[:2])


def budget_reason(settings: Settings, setting: str, stage: str) -> str:
    spent = f"The budget {setting}={getattr(settings, setting):g} ran out"
    if stage == "verify":
        return f"{spent} before the checks passed. Raise it."
    return f"{spent} in the {stage} stage, so the draws are only the points reached so far. Raise it."


def check_reasons(judgement: Judgement, settings: Settings, description: Description, tally: Tally) -> list[str]:
    faults, layout, free, reasons = judgement.faults(settings), description.layout, description.coordinates, []
    if "rhat" in faults:
        reasons.append(
            f"The chains disagree on {_worst_first(layout, faults['rhat'], judgement.rhat)}: R-hat reaches "
            f"{np.max(judgement.rhat):.3g}, above {settings.max_rhat:g}. Look for a funnel (write a hierarchical model "
            "non-centred), for separate modes, or for a parameter that neither data nor prior pins down."
        )
    if "ess" in faults:
        reasons.append(
            f"The effective sample size of {_worst_first(layout, faults['ess'], -judgement.ess)} is as low as "
            f"{np.min(judgement.ess):.0f}, under {settings.min_ess:g}. Use more particles or more rounds."
        )
    if "sd_error" in faults:
        reasons.append(
            f"The sd of {_worst_first(free, faults['sd_error'], judgement.sd_error)} is uncertain by up to "
            f"{np.max(judgement.sd_error):.1%}, over {settings.min_ess**-0.5:.1%}. Use more particles or more rounds."
        )
    if "tail_index" in faults:
        reasons.append(
            f"The tails of {_worst_first(free, faults['tail_index'], judgement.tail_index)} are too heavy for a sd "
            f"to be trusted: their index reaches {np.max(judgement.tail_index):.2f}, above {MOST_TAIL_INDEX}. "
            "Use a prior with lighter tails, or sample a logarithm."
        )
    if "reach" in faults:
        reasons.append(
            f"The draws stop short in a tail of {_worst_first(free, faults['reach'], judgement.beyond)}: about "
            f"{np.max(judgement.beyond):.1%} of the mass, or more, lies past the last of them. Use more rounds, or "
            "parameters in which that tail is straighter."
        )
    if judgement.too_broken:
        window = judgement.window
        reasons.append(
            f"The model fails where the posterior reaches: {window.broken:,} of the {window.calls:,} calls behind "
            f"these draws raised, crashed or timed out, and under {MOST_BROKEN:.0%} may "
            f"({_where(layout, tally.broken_examples)}). Mend the model there, or exclude that region in the prior."
        )
    return reasons


def failure_warnings(tally: Tally, judgement: Judgement | None, layout: Layout) -> list[str]:
    """Overflow at wild starting points is routine, so values that are not finite count only near the posterior."""
    warnings = []
    if tally.broken:
        warnings.append(
            f"{tally.broken:,} of {tally.calls:,} model calls raised, crashed or timed out, and counted as density "
            f"zero: {_where(layout, tally.broken_examples)}."
        )
    near = judgement.window if judgement else tally
    if near.not_finite > MOST_BROKEN * near.calls:
        warnings.append(
            f"{tally.not_finite:,} of {tally.calls:,} model calls were not finite, and counted as density zero: "
            f"{_where(layout, tally.not_finite_examples)}. If that is a bound, declaring it makes sampling faster."
        )
    return warnings


def spread_warnings(judgement: Judgement, settings: Settings, layout: Layout) -> list[str]:
    values = np.array(judgement.window.values)
    error = diagnostics.by_parameter(diagnostics.relative_sd_error, values)
    index = diagnostics.by_parameter(diagnostics.tail_index, values)
    faults = judgement.faults(settings)
    rows = np.flatnonzero((error > settings.min_ess**-0.5) | (index > MOST_TAIL_INDEX))
    if not len(rows) or "sd_error" in faults or "tail_index" in faults:  # then the reasons say it
        return []
    return [
        f"The mean and sd of {_worst_first(layout, rows, error)} are imprecise, because of a long tail on your own "
        "scale. Read the quantiles."
    ]


def optimum_warnings(judgement: Judgement, optima: Optima, layout: Layout) -> list[str]:
    """For each optimum that is too light to be drawn reliably, yet far enough away to change a sd."""
    x, values = np.concatenate(judgement.window.x), np.concatenate(judgement.window.values)
    d, warnings = x.shape[1], []
    rare = optima.mass * np.nan_to_num(judgement.ess.min()) < 30
    for k in np.flatnonzero(rare & (optima.mass > 1e-12) & (optima.mass < optima.mass.max(initial=0))):
        offsets = x - optima.x[k]
        elsewhere = values[dot(offsets @ optima.hessians[k], offsets) > d + 6 * np.sqrt(2 * d)]
        if len(elsewhere) < len(values) / 2:
            continue
        mass = optima.mass[k]
        growth = np.sqrt(1 - mass + mass * (optima.values[k] - elsewhere.mean(0)) ** 2 / elsewhere.var(0))
        if len(rows := np.flatnonzero(growth > 1.1)):
            warnings.append(
                f"The optimum at {layout.describe(optima.values[k])} holds about {mass:.2g} of the mass, too little "
                f"to be drawn reliably, yet it makes the sd of {_worst_first(layout, rows, growth)} up to "
                f"{growth.max():.2g} times as large. Read the quantiles, or exclude it in the prior."
            )
    return warnings[:3]
