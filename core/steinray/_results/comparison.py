"""Ranking models of the same data, by their leave-one-out scores and their evidence."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from steinray._diagnostics import convergence
from steinray._diagnostics.criteria import MOST_TAIL_INDEX
from steinray._diagnostics.leave_one_out import leave_one_out
from steinray._errors import InputError, listing
from steinray._models.series import Series
from steinray._results.fit import Fit
from steinray._results.result import Result
from steinray._types import Array

if TYPE_CHECKING:
    import pandas as pd

_SCORES = ("elpd_loo", "elpd_loo_error", "elpd_diff", "elpd_diff_error", "p_loo", "pareto_k")


def _in_order(fit: Fit) -> list[Series]:
    return sorted(fit.series, key=lambda series: series.name)


def _require_same_data(fits: Mapping[Any, Fit]) -> None:
    data = {name: np.concatenate([series.data for series in _in_order(fit)]) for name, fit in fits.items()}
    first = next(iter(data), None)
    for name, own in data.items():
        if own.shape != data[first].shape or not np.allclose(own, data[first], rtol=1e-9, atol=0):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different data, so their scores cannot be compared. Fit both "
                "to the same observations, in the same order and on the same scale."
            )


def _log_likelihood(fit: Fit) -> Array | None:
    parts = [series.log_likelihood for series in _in_order(fit) if series.log_likelihood is not None]
    return np.hstack(parts) if len(parts) == len(fit.series) else None


def _efficiency(result: Result, kept: int) -> float:
    """Of `kept` evenly spaced draws, which are worth no more than all the draws are."""
    flat = result._flat()[1]
    window = flat.reshape(result.chains, -1, flat.shape[1]).swapaxes(0, 1)
    ess = convergence.by_parameter(convergence.ess_bulk, window).mean() if result.chains > 1 else np.nan
    return min(1.0, ess / kept) if ess > 0 else 1.0


def _error(pointwise: Array) -> float:
    return math.sqrt(len(pointwise) * pointwise.var())


def compare(results: Mapping[Any, Result]) -> "pd.DataFrame":
    """A row for each of several results for the same data, the best first, with no new model call.

    `elpd_loo` is the leave-one-out log score, and `elpd_diff` how far it falls short of the best. `p_loo` is the
    effective number of parameters, and `pareto_k` the worst observation's Pareto shape. `log_evidence` is each
    result's own. Each `_error` is a standard error. What a result cannot give is NaN.
    """
    import pandas as pd

    if not (isinstance(results, Mapping) and results and all(isinstance(each, Result) for each in results.values())):
        raise InputError('compare takes a dict of results by name, such as {"a": first, "b": sr.load("b.nc")}.')
    fits = {name: result._fit for name, result in results.items() if result._fit}
    _require_same_data(fits)
    rows, pointwise = dict[Any, dict[str, Any]](), dict[Any, Array]()
    for name, result in results.items():
        value, error = (found.value, found.error) if (found := result.log_evidence) else (np.nan, np.nan)
        rows[name] = dict.fromkeys(_SCORES, np.nan)
        rows[name] |= {"log_evidence": value, "log_evidence_error": error, "verdict": result.verdict.status}
        if name in fits and (each := _log_likelihood(fits[name])) is not None:
            scores, shapes = leave_one_out(each, _efficiency(result, len(each)))
            within = (logsumexp(each, 0) - math.log(len(each))).sum()
            rows[name] |= {"elpd_loo": scores.sum(), "elpd_loo_error": _error(scores)}
            rows[name] |= {"p_loo": within - scores.sum(), "pareto_k": shapes.max()}
            pointwise[name] = scores
    for name, scores in pointwise.items():
        shortfall = max(pointwise.values(), key=lambda each: np.nan_to_num(each.sum(), nan=-np.inf)) - scores
        rows[name] |= {"elpd_diff": shortfall.sum(), "elpd_diff_error": _error(shortfall)}
    if rough := [repr(name) for name, row in rows.items() if row["pareto_k"] > MOST_TAIL_INDEX]:
        warnings.warn(
            f"The leave-one-out score of {listing(rough)} may be too high: leaving out one observation changes the "
            f"posterior too much (pareto_k is above {MOST_TAIL_INDEX}).",
            stacklevel=2,
        )
    table = pd.DataFrame.from_dict(rows, orient="index")
    # A result without a score would come last however good it is, so evidence decides if every result has that.
    by_evidence = len(pointwise) < len(rows) and table["log_evidence"].notna().all()
    return table.sort_values(["log_evidence"] if by_evidence else ["elpd_loo", "log_evidence"], ascending=False)
