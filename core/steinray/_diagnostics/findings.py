"""What a reader of a verdict must not miss, picked out of its sentences."""

import re
from dataclasses import dataclass

from steinray._diagnostics.priors import FAR_IN_TAIL, PILED_UP
from steinray._diagnostics.verdict import Verdict
from steinray._models.likelihood.residuals import MISFIT


@dataclass(frozen=True)
class Findings:
    """`misfit` and `prior_conflict` are among the verdict's warnings. `spent_budget` names the setting that ran out."""

    misfit: list[str]
    prior_conflict: list[str]
    spent_budget: str | None


def findings_of(verdict: Verdict) -> Findings:
    """A stored verdict holds only sentences, so each kind is known by how it begins."""
    budgets = (re.match(r"The budget (\w+)=", reason) for reason in verdict.reasons)
    return Findings(
        misfit=[warning for warning in verdict.warnings if warning.startswith(MISFIT)],
        prior_conflict=[warning for warning in verdict.warnings if warning.startswith((PILED_UP, FAR_IN_TAIL))],
        spent_budget=next((found[1] for found in budgets if found), None),
    )
