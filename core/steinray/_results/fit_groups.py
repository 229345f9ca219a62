"""A result's data and predictions as netCDF groups: three of ArviZ's, and `fit` for what it has no place for."""

import json
from typing import Any

import xarray as xr

from steinray._models.axes import Axis
from steinray._models.series import Design, Series
from steinray._results import dimensions
from steinray._results.fit import Fit
from steinray._types import Array

_OVER_DRAWS = {"posterior_predictive": "replicated", "log_likelihood": "log_likelihood"}


def _axis(design: Design) -> Axis:
    """ArviZ selects by label, so x serves only if none repeats."""
    distinct = design.x is not None and len(set(map(str, design.x))) == len(design.x)
    return Axis(design.x_name, design.x) if distinct else Axis()


def _own_group(fit: Fit, variables: list[str]) -> xr.Dataset:
    arrays: dict[str, Any] = {"draws": ("kept", fit.draws)}
    for i, series in enumerate(fit.series):
        vectors = {"x": series.design.x, "groups": series.design.groups}
        vectors |= {"censored": series.censored, "residuals": series.residuals}
        for part, vector in vectors.items():
            if vector is not None:
                arrays[f"{part}_{i}"] = (f"observation_{i}", dimensions.storable(vector))
        if series.predicted is not None:
            arrays[f"predicted_{i}"] = (("sample", f"observation_{i}"), series.predicted)
    outputs = [
        {"name": series.name, "variable": variable, "x": series.design.x_name}
        for series, variable in zip(fit.series, variables, strict=True)
    ]
    return xr.Dataset(arrays, attrs={"outputs": json.dumps(outputs)})


def groups_of(fit: Fit) -> dict[str, xr.Dataset]:
    by_name: dict[str, Series] = {}
    for series in fit.series:
        name = series.name or "y"
        while name in by_name:  # the outputs 1 and "1" are written alike
            name += "_"
        by_name[name] = series
    variables = dimensions.variable_names({name: series.data[None] for name, series in by_name.items()})
    axes = {name: (_axis(series.design),) for name, series in by_name.items()}
    data = {name: series.data for name, series in by_name.items()}
    groups = {"observed_data": dimensions.dataset(data, variables, axes, ())}
    for group, part in _OVER_DRAWS.items():
        arrays = {name: getattr(series, part) for name, series in by_name.items()}
        if arrays := {name: fit.by_chain(array) for name, array in arrays.items() if array is not None}:
            groups[group] = dimensions.dataset(arrays, variables, axes, ("chain", "draw")).assign_coords(draw=fit.draws)
    return groups | {"fit": _own_group(fit, list(variables.values()))}


def fit_in(tree: Any) -> Fit:
    def read(group: str, variable: str) -> Array | None:
        return tree[group][variable].to_numpy() if group in tree.children and variable in tree[group] else None

    series = []
    for i, output in enumerate(json.loads(tree["fit"].attrs["outputs"])):
        data = tree["observed_data"][output["variable"]].to_numpy()
        design = Design(output["x"], read("fit", f"x_{i}"), read("fit", f"groups_{i}"))
        parts = {part: read("fit", f"{part}_{i}") for part in ("censored", "residuals", "predicted")}
        for group, part in _OVER_DRAWS.items():
            parts[part] = None if (array := read(group, output["variable"])) is None else array.reshape(-1, len(data))
        series.append(Series(output["name"], data, design, **parts))
    return Fit(tuple(series), tree["fit"]["draws"].to_numpy())
