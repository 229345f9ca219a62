"""A run's state as bytes: a NumPy .npz archive of arrays and one JSON tree. It never holds a pickle.

The names of the records and of their fields are the format. A field may be added with a default. Any other change
needs a new FORMAT, and a migration in `loads`.
"""

import dataclasses
import io
import json
import zipfile
from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._method.chains import Chains, Epoch
from steinray._method.ensemble import Ensemble
from steinray._method.judging import Judgement, Window
from steinray._method.mixtures import Components, Mixture
from steinray._method.moves import Whitening
from steinray._method.roaming import Roam
from steinray._method.rounds import Spent
from steinray._method.search import Optima, Search
from steinray._method.sizing import Plan
from steinray._method.slides import Slides
from steinray._method.stand_in import StandIn
from steinray._method.state import State
from steinray._method.steering import Field
from steinray._models.base import Points
from steinray._models.calls import Failure, Tally
from steinray._types import Array

FORMAT = 1
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(State, Plan, Spent, Tally, Failure, Points, Search, Optima, Ensemble),
        *(Chains, Epoch, Mixture, Components, Whitening, Slides, Field, Roam, StandIn, Window, Judgement),
    )
}


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        if value and isinstance(value[0], np.ndarray):
            return {"rows": _encode(np.array(value), arrays)}
        return {"tuple": [_encode(item, arrays) for item in value]}
    return {"value": value.item() if isinstance(value, np.generic) else value}


def _decode(node: dict[str, Any], arrays: Any) -> Any:
    if "array" in node:
        return arrays[node["array"]]
    if "record" in node:
        return _RECORDS[node["record"]](**{name: _decode(field, arrays) for name, field in node["fields"].items()})
    if "rows" in node:
        return tuple(_decode(node["rows"], arrays))
    if "tuple" in node:
        return tuple(_decode(item, arrays) for item in node["tuple"])
    return node["value"]


def dumps(state: State) -> memoryview:
    arrays: dict[str, Any] = {}
    tree = json.dumps({"format": FORMAT, "state": _encode(state, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return buffer.getbuffer()


def loads(content: bytes | memoryview) -> State:
    """Raises InputError for a newer format, and ValueError for damage."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            tree = json.loads(arrays["tree"].tobytes())
            if tree["format"] > FORMAT:
                raise InputError(f"The checkpoint has format {tree['format']}, and this steinray reads up to {FORMAT}.")
            state: State = _decode(tree["state"], arrays)
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, OSError) as error:
        raise ValueError(f"The checkpoint is damaged: {error!r}") from error
    return state
