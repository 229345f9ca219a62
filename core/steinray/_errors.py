"""The exception tree, and the phrases that errors share."""

import difflib
import re
import traceback
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class SteinrayError(Exception):
    """The base of every error that steinray raises."""


class InputError(SteinrayError, ValueError):
    """A setting, an argument or a file is not valid. `errors` holds a (field, message) pair for each fault."""

    def __init__(self, message: str, *, errors: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(message)
        self.errors = list(errors)


class DamagedResult(InputError):
    """The bytes are not those of a result's file."""


class ModelError(SteinrayError):
    """The model cannot be loaded or sampled. `parameters` is the point at fault, and `traceback` the user's own."""

    def __init__(self, message: str, *, parameters: dict[str, Any] | None = None, traceback: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.parameters = parameters
        self.traceback = traceback

    def __str__(self) -> str:
        return f"{self.message}\n\n{self.traceback}" if self.traceback else self.message


class ClusterError(SteinrayError):
    """Ray cannot be started or reached, or cannot run the job."""


def field_error(field: str, message: str) -> InputError:
    """The error for one field of a request, or one setting."""
    return InputError(f"{field}: {message}", errors=[(field, message)])


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence that follows the report of an unknown name."""
    known = list(known)
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def comma_advice(text: str) -> str:
    """The sentence, after a space, that follows the refusal of text that may hold a decimal comma. Otherwise ""."""
    return " Write decimals with a point, as in 2.5, and thousands with no comma." * bool(re.search(r"\d,\d", text))


def user_traceback(error: BaseException) -> str:
    """The traceback of `error` without the frames of steinray and of the import system."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith((_PACKAGE, "<frozen "))]
    return "".join(report.format()).rstrip()


def listing(names: Sequence[str], limit: int = 6) -> str:
    """Names for a sentence, cut short when there are many."""
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def printable(text: str, keep: str = "") -> str:
    """With escapes for the characters that could forge a line of a log, or steer a terminal."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]",
        lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1],
        text,
    )
