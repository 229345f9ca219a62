"""What a run on a field adds to the verdict."""

from dataclasses import replace

from steinray._diagnostics.verdict import check_reasons, divergence_warnings
from steinray._method.optima import Optima
from steinray._method.subspace import checks
from steinray._method.subspace.roots import STIFF
from steinray._method.subspace.state import FieldRun
from steinray._models.base import Description
from steinray._models.calls import Tally
from steinray._settings import Settings


def of_run(
    run: FieldRun, optima: Optima, settings: Settings, description: Description, tally: Tally
) -> tuple[list[str], list[str]]:
    """Reasons, and warnings."""
    reasons, warnings, subspace, chains = [], [], run.subspace, run.chains
    if subspace and chains and chains.diagnosis:
        named = replace(description, layout=checks.labels(description, subspace, optima))
        reasons += check_reasons(chains.diagnosis, settings, named, tally, points=description.layout)
        reasons += chains.field_check.reasons(settings, description.layout) if chains.field_check else []
        warnings += divergence_warnings(chains.diagnosis)
    if subspace and (stiff := int((subspace.eigenvalues > STIFF).sum())) > description.dimension / 2:
        warnings.append(
            f"The informed subspace is not small: the data say more than the prior in {stiff:,} of the "
            f"{description.dimension:,} directions. solver='block' suits such a problem."
        )
    return reasons, warnings
