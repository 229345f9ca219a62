"""The verdict in words: what failed, for which parameters, and what to try."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from steinray._diagnostics import convergence
from steinray._diagnostics.criteria import MOST_BROKEN, MOST_DIVERGENT, MOST_TAIL_INDEX, Diagnosis
from steinray._errors import listing
from steinray._layout import Layout
from steinray._models.base import Description
from steinray._models.calls import Failure, Tally
from steinray._settings import Settings
from steinray._types import Array

_MEANING = {
    "verified": "The checks passed. They cannot see a mode that no start found.",
    "unverified": "Do not rely on these draws.",
    "unchecked": "These are the transported particles, and nothing has checked them.",
}
_EXACT = "Exact, from Markov chains on the model itself."
STOPPED = {
    "memory": "The memory ran out before the checks passed: no more draws would fit. Use fewer particles or a larger "
    "machine, or run fewer jobs at once.",
    "optima": "The search was still finding new optima when it had made its most starts, so a mode that matters may be "
    "missing. Narrow the priors to where the answer can lie.",
    "missed_mass": "The search met a density far from all the draws that is high enough to hold mass that matters. The "
    "draws may be of a narrow peak, and miss broad, low ground about it. Narrow the priors to where the answer lies.",
    "rival": "The population has another optimum that holds mass, and it could not be sampled and weighed well enough. "
    "Look at result.optima, and exclude one of them in the prior.",
    "rank": "The data inform more than 512 directions, so the informed subspace is not small, and the run stopped "
    "before it had drawn anything. Use a coarser mesh with solver='block', or fewer or noisier observations.",
    "modes": "The search found another optimum that holds mass, and the chains never reached it, so the draws are of "
    "one mode alone. Read `optima`, and exclude all but one in the prior.",
    "interrupted": "The run was interrupted before the checks passed, so these are only the points reached so far.",
    "rough": "The model's gradients are no use, and the moves that need none are too slow for it. More rounds would "
    "not have helped. The warnings name the cause.",
}
UNFINISHED_SEARCH = "The search had not yet seen enough optima to know that it had found those that matter."
ROUGH = (
    "The model is rough or has jumps: no step along its gradient was short enough, so it was sampled without "
    "gradients. Tighten its solver's tolerance, print more digits, or raise `step`."
)


@dataclass(frozen=True)
class Verdict:
    """Whether the draws passed the checks. `reasons` says why not, and `warnings` go with any status.

    `basis` is empty for draws of the model itself. For those of an emulator, it says how far that was checked.
    """

    status: Literal["verified", "unverified", "unchecked"]
    reasons: list[str]
    warnings: list[str]
    basis: str = ""

    @property
    def _meaning(self) -> str:
        return _MEANING[self.status]

    def __str__(self) -> str:
        lines = [f"{self.status}: {self._meaning}"]
        if basis := self.basis or (_EXACT if self.status == "verified" else ""):
            lines.append(f"  draws: {basis}")
        return "\n".join(lines + [f"  reason: {r}" for r in self.reasons] + [f"  warning: {w}" for w in self.warnings])


@dataclass(frozen=True)
class EmulatorCheck:
    """How far an emulator's draws can be from the model's.

    `error` bounds the error of every mean, in posterior sds, and the relative error of every sd. `checked` is the
    number of fresh model calls behind it. If the run ended before a check, they are infinity and 0.
    """

    error: float
    checked: int

    def __str__(self) -> str:
        if not self.checked:
            return "From an emulator of the model, which has not been checked."
        return (
            f"From an emulator of the model. {self.checked:,} fresh calls bound its error in every mean and sd at "
            f"{self.error:.2g} sd."
        )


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


def small_budget_reason(settings: Settings, least: int) -> str:
    return (
        f"The budget max_model_calls={settings.max_model_calls} ran out before it began: the start alone takes "
        f"{least:,} calls or more, so none was made. Raise it. `steinray check` estimates the whole cost."
    )


def walled_reason(mass: float, tally: Tally, layout: Layout) -> str:
    return (
        f"The model fails where the posterior reaches: about {mass:.0%} of it lies where calls raised, crashed or "
        f"timed out, and under {MOST_BROKEN:.0%} may ({_where(layout, tally.broken_examples)}). Mend the model there, "
        "or exclude that region in the prior."
    )


def _divergences(diagnosis: Diagnosis) -> str:
    return f"{diagnosis.window.divergent:,} of {sum(map(len, diagnosis.window.x)):,} trajectories diverged"


def divergence_warnings(diagnosis: Diagnosis) -> list[str]:
    few = diagnosis.window.divergent and not diagnosis.window.diverges
    return [f"{_divergences(diagnosis)}. A narrow part of the far tails may be missing."] if few else []


def check_reasons(
    diagnosis: Diagnosis,
    settings: Settings,
    description: Description,
    tally: Tally,
    *,
    rough: bool = False,
    points: Layout | None = None,
) -> list[str]:
    """`points` is the layout of the failed calls, where the diagnosis is of other quantities."""
    faults, layout, free, reasons = diagnosis.faults(settings), description.layout, description.coordinates, []
    if "rhat" in faults:
        advice = " Look for a funnel, for separate modes, or for a parameter that neither data nor prior pins down."
        reasons.append(
            f"The chains disagree on {_worst_first(layout, faults['rhat'], diagnosis.rhat)}: R-hat reaches "
            f"{np.max(diagnosis.rhat):.3g}, above {settings.max_rhat:g}.{'' if rough else advice}"
        )
    if "ess" in faults:
        reasons.append(
            f"The effective sample size of {_worst_first(layout, faults['ess'], -diagnosis.ess)} is as low as "
            f"{np.min(diagnosis.ess):.0f}, under {settings.min_ess:g}. Use more particles or more rounds."
        )
    if "sd_error" in faults:
        reasons.append(
            f"The sd of {_worst_first(free, faults['sd_error'], diagnosis.sd_error)} is uncertain by up to "
            f"{np.max(diagnosis.sd_error):.1%}, over {settings.min_ess**-0.5:.1%}. Use more particles or more rounds."
        )
    if "tail_index" in faults:
        reasons.append(
            f"The tails of {_worst_first(free, faults['tail_index'], diagnosis.tail_index)} are too heavy for a sd "
            f"to be trusted: their index reaches {np.max(diagnosis.tail_index):.2f}, above {MOST_TAIL_INDEX}. "
            "Use a prior with lighter tails, or sample a logarithm."
        )
    if "reach" in faults:
        reasons.append(
            f"The draws stop short in a tail of {_worst_first(free, faults['reach'], diagnosis.beyond)}: about "
            f"{np.max(diagnosis.beyond):.1%} of the mass, or more, lies past the last of them. Use more rounds, or "
            "parameters in which that tail is straighter."
        )
    if "divergence" in faults:
        reasons.append(
            f"{_divergences(diagnosis)}, and under {MOST_DIVERGENT:.1%} may. The chains cannot enter some narrow "
            "part of the posterior, such as the neck of a funnel. Rule it out in the prior, or use other parameters."
        )
    if diagnosis.too_many_failures:
        window = diagnosis.window
        reasons.append(
            f"The model fails where the posterior reaches: {window.broken:,} of the {window.calls:,} calls behind "
            f"these draws raised, crashed or timed out, and under {MOST_BROKEN:.0%} may "
            f"({_where(points or layout, tally.broken_examples)}). Mend the model there, or exclude that region in "
            "the prior."
        )
    return reasons


def failure_warnings(tally: Tally, not_finite_share: float, layout: Layout) -> list[str]:
    """Overflow at wild starting points is routine, so only the share of the posterior that is not finite counts."""
    warnings = []
    if tally.broken:
        warnings.append(
            f"{tally.broken:,} of {tally.calls:,} model calls raised, crashed or timed out, and counted as density "
            f"zero: {_where(layout, tally.broken_examples)}."
        )
    if tally.not_finite and not_finite_share > MOST_BROKEN:
        warnings.append(
            f"{tally.not_finite:,} of {tally.calls:,} model calls were not finite, and counted as density zero: "
            f"{_where(layout, tally.not_finite_examples)}. If that is a bound, declaring it makes sampling faster."
        )
    return warnings


def spread_warnings(diagnosis: Diagnosis, settings: Settings, layout: Layout) -> list[str]:
    values = np.array(diagnosis.window.values)
    error = convergence.by_parameter(convergence.relative_sd_error, values)
    index = convergence.by_parameter(convergence.tail_index, values)
    faults = diagnosis.faults(settings)
    rows = np.flatnonzero((error > settings.min_ess**-0.5) | (index > MOST_TAIL_INDEX))
    if not len(rows) or "sd_error" in faults or "tail_index" in faults:  # then the reasons say it
        return []
    return [
        f"The mean and sd of {_worst_first(layout, rows, error)} are imprecise, because of a long tail on your own "
        "scale. Read the quantiles."
    ]


RELIABLE_DRAWS = 30  # effective draws in a mode, which give its weight to a fifth
_LAPLACES_ERROR = 10  # the factor by which a mass may be wrong
LIGHTEST = 1e-4  # of the heaviest mass. Laplace's method seldom misses by so much that a lighter mode would be drawn
NO_MASS = 1e-12  # to change a sd, a lighter optimum would have to lie a million sds away
_NEAR_SDS = 6  # of the χ² distance from an optimum: a draw within them belongs to it
_NOTABLE_GROWTH = 1.1  # of a sd: the limit of what counts as accurate
_MOST_NAMED = 3  # optima, since more would bury the other warnings


def optimum_warnings(
    diagnosis: Diagnosis, x: Array, layout: Layout, centres: Array, optima: Array, hessians: Array, masses: Array
) -> list[str]:
    """For each optimum that is too light to be drawn reliably, yet far enough away to change a sd.

    `x` and `centres` are the draws and the optima on the unconstrained scale, and `optima` are on the user's.
    """
    values, d, warnings = np.concatenate(diagnosis.window.values), x.shape[1], []
    expected = masses * np.nan_to_num(diagnosis.ess.min())
    may_be_rare = (expected < _LAPLACES_ERROR * RELIABLE_DRAWS) & (masses > NO_MASS)
    for k in np.flatnonzero(may_be_rare & (masses < masses.max(initial=0))):
        offsets, mass = x - centres[k], masses[k]
        elsewhere = values[(offsets @ hessians[k] * offsets).sum(1) > d + _NEAR_SDS * np.sqrt(2 * d)]
        if len(elsewhere) < len(values) / 2 or min(expected[k], len(values) - len(elsewhere)) >= RELIABLE_DRAWS:
            continue
        most = mass * (_LAPLACES_ERROR if mass <= LIGHTEST * masses.max() else 1)  # no move is aimed at such a mode
        growth = np.sqrt(1 - most + most * (optima[k] - elsewhere.mean(0)) ** 2 / elsewhere.var(0))
        if len(rows := np.flatnonzero(growth > _NOTABLE_GROWTH)):
            warnings.append(
                f"The optimum at {layout.describe(optima[k])} holds about {mass:.2g} of the mass, too little "
                f"to be drawn reliably, yet it may make the sd of {_worst_first(layout, rows, growth)} up to "
                f"{growth.max():.2g} times as large. Read the quantiles, or exclude it in the prior."
            )
    return warnings[:_MOST_NAMED]
