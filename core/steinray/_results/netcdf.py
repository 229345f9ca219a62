"""The result file: netCDF in ArviZ's layout. docs/formats.md describes it."""

import importlib.util
import io
import json
import threading
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import xarray as xr

from steinray._errors import DamagedResult, InputError
from steinray._models.axes import Annotations
from steinray._results import dimensions, fit_groups
from steinray._results.calls import ModelCalls
from steinray._results.fit import Fit
from steinray._types import Array
from steinray._version import __version__

FORMAT = 1
_SEAL = b"steinray-crc32"
_hdf5 = threading.Lock()  # xarray's file cache is not safe across threads

_Built = TypeVar("_Built")


class Contents(NamedTuple):
    """What a file holds. `record` is everything but the arrays, as JSON."""

    draws: dict[str, Array]
    particles: dict[str, Array]
    chains: int
    record: dict[str, Any]
    calls: ModelCalls | None = None
    annotations: Annotations | None = None
    fit: Fit | None = None
    prior: dict[str, Array] | None = None
    log_density: Array | None = None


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


def _groups(result: Contents) -> dict[str, xr.Dataset]:
    variables, chains, more = (
        dimensions.variable_names(result.draws),
        result.chains,
        result.annotations or Annotations(),
    )
    draws = {
        name: array.reshape(chains, len(array) // chains, *array.shape[1:]) for name, array in result.draws.items()
    }
    record = {"variables": variables} | result.record
    library = {"inference_library": "steinray", "inference_library_version": __version__}
    groups = {
        "/": xr.Dataset(attrs={"steinray_format": FORMAT, "steinray": json.dumps(record)}),
        "posterior": dimensions.dataset(draws, variables, more.axes, ("chain", "draw")).assign_attrs(library),
        "particles": dimensions.dataset(result.particles, variables, more.axes, ("particle",)).assign_attrs(library),
    }
    if more.constants:
        names = dimensions.variable_names({name: array[None] for name, array in more.constants.items()})
        groups["constant_data"] = dimensions.dataset(more.constants, names, more.axes, ())
    if result.prior:
        prior = {name: array[None] for name, array in result.prior.items()}
        groups["prior"] = dimensions.dataset(prior, variables, more.axes, ("chain", "draw"))
    if result.log_density is not None:
        groups["sample_stats"] = dimensions.dataset({"lp": result.log_density}, {"lp": "lp"}, {}, ("chain", "draw"))
    if result.fit:
        groups |= fit_groups.groups_of(result.fit)
    return groups | ({"model_calls": _group_of_calls(result.calls)} if result.calls else {})


def _annotations_in(tree: Any, variables: dict[str, str]) -> Annotations | None:
    axes, constants = dimensions.axes_in(tree["posterior"], variables), {}
    if "constant_data" in tree.children:
        constants = {name: array.to_numpy() for name, array in tree["constant_data"].data_vars.items()}
        axes |= dimensions.axes_in(tree["constant_data"], {name: name for name in constants})
    return Annotations(axes, constants) if axes or constants else None


def _prior_in(tree: Any, variables: dict[str, str]) -> dict[str, Array] | None:
    """A group that another program has added may hold other variables."""
    if "prior" not in tree.children or not all(variable in tree["prior"] for variable in variables.values()):
        return None
    return {name: tree["prior"][variable].to_numpy()[0] for name, variable in variables.items()}


def _log_density_in(tree: Any) -> Array | None:
    held = "sample_stats" in tree.children and "lp" in tree["sample_stats"]
    return tree["sample_stats"]["lp"].to_numpy() if held else None


def for_arviz(result: Contents) -> Any:
    tree = xr.DataTree.from_dict(_groups(result))
    if importlib.util.find_spec("arviz") is None:
        return tree
    import arviz

    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _seal(content: bytes | memoryview) -> bytes:
    """HDF5 has no checksum for text, such as the record, and damage there can make it loop for ever.

    So one of the whole file follows it. HDF5 ignores what lies past its end, and cuts that off if it edits the file.
    """
    return _SEAL + zlib.crc32(content).to_bytes(4, "little")


def _require_intact(content: bytes) -> None:
    end = len(content) - len(_seal(b""))
    if content.startswith(_SEAL, end) and content[end:] != _seal(memoryview(content)[:end]):
        raise ValueError("it does not match its checksum")


def to_bytes(result: Contents) -> bytes:
    """Built in memory, since HDF5 does not survive a full disk gracefully."""
    groups = {
        path: group.assign_coords({name: dimensions.storable(at.to_numpy()) for name, at in group.coords.items()})
        for path, group in _groups(result).items()
    }
    for group in groups.values():
        for array in group.variables.values():
            if array.size and array.ndim and array.dtype.kind not in "OU":  # HDF5 filters no others
                array.encoding["fletcher32"] = True
    with _hdf5:
        content = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    return b"".join([content, _seal(content)])


def from_bytes(content: bytes, source: str, build: Callable[[Contents], _Built]) -> _Built:
    """What `build` makes of the file. If it finds the record incomplete, the file is damaged."""
    try:
        _require_intact(content)
        with _hdf5, xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            version = int(tree.attrs["steinray_format"])
            if version > FORMAT:
                raise InputError(f"{source} has format {version}, and this steinray reads up to {FORMAT}. Upgrade it.")
            record = json.loads(tree.attrs["steinray"])
            record.setdefault("version", str(tree["posterior"].attrs.get("inference_library_version", "unknown")))
            annotations = _annotations_in(tree, record["variables"])
            draws, particles = (
                {name: tree[group][variable].to_numpy() for name, variable in record["variables"].items()}
                for group in ("posterior", "particles")
            )
            chains = int(tree["posterior"].sizes["chain"])
            calls = _calls_in(tree["model_calls"]) if "model_calls" in tree.children else None
            fit = fit_groups.fit_in(tree) if "fit" in tree.children else None
            prior, log_density = _prior_in(tree, record["variables"]), _log_density_in(tree)
        draws = {name: array.reshape(chains * array.shape[1], *array.shape[2:]) for name, array in draws.items()}
        return build(Contents(draws, particles, chains, record, calls, annotations, fit, prior, log_density))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py, h5netcdf and xarray have many for a spoilt file
        raise DamagedResult(
            f"{source} is not a steinray result file, or is damaged ({error!r:.200}). Restore it from a copy, or "
            "get it again from its job or its store."
        ) from error
