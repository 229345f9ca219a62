"""The model calls that a result carries, so that a later run can reuse them."""

from dataclasses import dataclass

from steinray._types import Array


@dataclass(frozen=True)
class ModelCalls:
    """Calls that gave an output, on the user's scale. They depend on no prior, noise or datum."""

    labels: tuple[str, ...]  # of the inputs
    inputs: Array  # (n, k)
    outputs: Array  # (n, m): a simulator's whole output, or the log-likelihood
    heights: Array  # (n,): of U above its least value, in the run that made them. NaN where that is not known
    nearest_optima: Array  # (n,): the call is the nearest to an optimum that a finished search found
