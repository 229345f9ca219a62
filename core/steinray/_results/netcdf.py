"""The result file: netCDF in ArviZ's layout. docs/formats.md describes it."""

import importlib.util
import io
import json
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import xarray as xr

from steinray._errors import InputError
from steinray._results.calls import ModelCalls
from steinray._types import Array
from steinray._version import __version__

FORMAT = 1
_hdf5 = threading.Lock()  # xarray's file cache is not safe across threads

_Built = TypeVar("_Built")


class Contents(NamedTuple):
    """What a file holds. `record` is everything but the arrays, as JSON."""

    draws: dict[str, Array]
    particles: dict[str, Array]
    chains: int
    record: dict[str, Any]
    calls: ModelCalls | None = None


def _variables(result: Contents) -> dict[str, str]:
    """A name that netCDF allows for each parameter. Nearly always it is the parameter's own."""
    taken = {"chain", "draw", "particle"}
    taken |= {f"{name}_dim_{i}" for name, array in result.draws.items() for i in range(array.ndim - 1)}
    variables = {}
    for name in result.draws:
        variable = re.sub(r"[/\x00-\x1f]|^\.$", "_", name)
        while variable in taken or (variable != name and variable in result.draws):
            variable += "_"
        taken.add(variable)
        variables[name] = variable
    return variables


def _group(arrays: dict[str, Array], variables: dict[str, str], leading: tuple[str, ...]) -> xr.Dataset:
    group = xr.Dataset(
        {
            variables[name]: (
                (*leading, *(f"{variables[name]}_dim_{i}" for i in range(array.ndim - len(leading)))),
                array,
            )
            for name, array in arrays.items()
        },
        attrs={"inference_library": "steinray", "inference_library_version": __version__},
    )
    return group.assign_coords({dimension: range(size) for dimension, size in group.sizes.items()})


_CALL_DIMENSIONS = {
    "inputs": ("call", "input"),
    "outputs": ("call", "output"),
    "heights": "call",
    "nearest_optima": "call",
}


def _group_of_calls(calls: ModelCalls) -> xr.Dataset:
    arrays = {name: (dimensions, getattr(calls, name)) for name, dimensions in _CALL_DIMENSIONS.items()}
    return xr.Dataset(arrays, attrs={"labels": json.dumps(calls.labels)})


def _calls_in(group: Any) -> ModelCalls:
    return ModelCalls(tuple(json.loads(group.attrs["labels"])), *(group[name].to_numpy() for name in _CALL_DIMENSIONS))


def _tree(result: Contents) -> xr.DataTree:
    variables, chains = _variables(result), result.chains
    draws = {
        name: array.reshape(chains, len(array) // chains, *array.shape[1:]) for name, array in result.draws.items()
    }
    record = {"variables": variables} | result.record
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs={"steinray_format": FORMAT, "steinray": json.dumps(record)}),
            "posterior": _group(draws, variables, ("chain", "draw")),
            "particles": _group(result.particles, variables, ("particle",)),
        }
        | ({"model_calls": _group_of_calls(result.calls)} if result.calls else {})
    )


def for_arviz(result: Contents) -> Any:
    tree = _tree(result)
    if importlib.util.find_spec("arviz") is None:
        return tree
    import arviz

    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def to_bytes(result: Contents) -> bytes:
    """Built in memory, since HDF5 does not survive a full disk gracefully."""
    with _hdf5:
        return bytes(_tree(result).to_netcdf(engine="h5netcdf"))


def from_bytes(content: bytes, source: str, build: Callable[[Contents], _Built]) -> _Built:
    """What `build` makes of the file. If it finds the record incomplete, the file is damaged."""
    try:
        with _hdf5, xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            version = int(tree.attrs["steinray_format"])
            if version > FORMAT:
                raise InputError(f"{source} has format {version}, and this steinray reads up to {FORMAT}. Upgrade it.")
            record = json.loads(tree.attrs["steinray"])
            draws, particles = (
                {name: tree[group][variable].to_numpy() for name, variable in record["variables"].items()}
                for group in ("posterior", "particles")
            )
            chains = int(tree["posterior"].sizes["chain"])
            calls = _calls_in(tree["model_calls"]) if "model_calls" in tree.children else None
        draws = {name: array.reshape(chains * array.shape[1], *array.shape[2:]) for name, array in draws.items()}
        return build(Contents(draws, particles, chains, record, calls))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{source} is not a steinray result file, or is damaged ({error!r:.200}).") from error
