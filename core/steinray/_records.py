"""Records: the frozen dataclasses that a checkpoint can hold.

A checkpoint names a record by its tag, so the class may be renamed or moved freely. The tag and the names of the
fields are the format: changing one needs a migration, but adding a field with a default does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)

BY_TAG: dict[str, Any] = {}
TAGS: dict[type, str] = {}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(tag: str) -> Callable[[_Class], _Class]:
    """Makes a class a frozen dataclass, which checkpoints store under `tag`.

    Its fields may hold arrays, other records, tuples, and whatever JSON can.
    """

    def register(cls: _Class) -> _Class:
        if tag in BY_TAG:
            raise TypeError(f"The tag {tag!r} already belongs to {BY_TAG[tag].__qualname__}.")
        BY_TAG[tag], TAGS[cls] = dataclass(frozen=True)(cls), tag
        return cls

    return register
