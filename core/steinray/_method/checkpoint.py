"""A run's state as bytes: a NumPy .npz archive of arrays, and one JSON tree that names them. It never holds a pickle.

A node of the tree is {"array": name}, {"rows": array} for a tuple of arrays of one shape, {"tuple": nodes},
{"record": tag, "fields": nodes by name}, or {"value": plain JSON}.
"""

import dataclasses
import io
import json
from functools import partial
from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._method.mcmc.moves import scale_shift  # noqa: F401  (its record is in earlier checkpoints alone)
from steinray._method.migrations import FORMAT, migrate
from steinray._method.state import State
from steinray._records import BY_TAG, TAGS
from steinray._types import Array
from steinray._version import __version__


class DamagedCheckpoint(Exception):
    """The bytes are not those that were written. Nothing is lost by starting again, but time."""


class UnknownCheckpoint(InputError):
    """The checkpoint is whole, but this release cannot understand it. Another release can, so it must be kept."""


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"record": TAGS[type(value)], "fields": fields}
    if isinstance(value, tuple):
        if value and isinstance(value[0], np.ndarray):
            return {"rows": _encode(np.array(value), arrays)}
        return {"tuple": [_encode(item, arrays) for item in value]}
    return {"value": value.item() if isinstance(value, np.generic) else value}


def _decode(node: dict[str, Any], arrays: dict[str, Array]) -> Any:
    if "array" in node:
        return arrays[node["array"]]
    if "record" in node:
        return BY_TAG[node["record"]](**{name: _decode(field, arrays) for name, field in node["fields"].items()})
    if "rows" in node:
        return tuple(_decode(node["rows"], arrays))
    if "tuple" in node:
        return tuple(_decode(item, arrays) for item in node["tuple"])
    return node["value"]


def dumps(state: State) -> memoryview:
    arrays: dict[str, Any] = {}
    tree = json.dumps({"format": FORMAT, "steinray": __version__, "state": _encode(state, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return buffer.getbuffer()


def _present(arrays: dict[str, Array], node: dict[str, Any]) -> dict[str, Any]:
    """The archive's directory has no checksum, and damage there can hide an array."""
    if node.keys() == {"array"} and isinstance(node["array"], str) and node["array"] not in arrays:
        raise ValueError(f"it lacks the array {node['array']}")
    return node


def _unpacked(content: bytes | memoryview) -> tuple[dict[str, Any], dict[str, Array]]:
    """The tree and the arrays. The archive has a checksum for each, so what comes out is what was written."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if entry := archive.zip.testzip():  # NumPy can stop reading a member before its checksum is compared
                raise ValueError(f"{entry} does not match its checksum")
            arrays = dict(archive)
        return json.loads(arrays.pop("tree").tobytes(), object_hook=partial(_present, arrays)), arrays
    except MemoryError:
        raise
    except Exception as error:  # zipfile has many for a spoilt directory
        raise DamagedCheckpoint(f"The checkpoint is damaged: {error!r}") from error


def loads(content: bytes | memoryview) -> State:
    """Reads a checkpoint of this format or an earlier one. It raises DamagedCheckpoint or UnknownCheckpoint."""
    tree, arrays = _unpacked(content)
    advice = f"It has been left as it is. Carry on with steinray {tree.get('steinray', '0.1.0')}, which wrote it."
    try:
        if tree["format"] <= FORMAT:
            state: State = _decode(migrate(tree["state"], arrays, tree["format"]), arrays)
            return state
    except (LookupError, TypeError) as error:
        raise UnknownCheckpoint(f"This steinray does not understand the checkpoint ({error!r}). {advice}") from error
    raise UnknownCheckpoint(
        f"The checkpoint has format {tree['format']}, and this steinray reads up to {FORMAT}. {advice}"
    )
