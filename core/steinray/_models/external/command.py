"""A simulator that is a program: parameters as JSON on its standard input, numbers on its standard output."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from steinray._errors import InputError, ModelError
from steinray._models.calls import CallFailed, positive_seconds
from steinray._models.external import reaper
from steinray._models.external.base import Connected, External
from steinray._models.functions import Arguments
from steinray._models.outputs import Outputs
from steinray._types import Array

_SHOWN_BYTES = 600
_MOST_OUTPUT_BYTES = 2**28


class Command(External):
    """A forward model that runs the program `argv`, with no shell, in a new empty folder for each call.

    The program reads `p` as one line of JSON on standard input. It prints its prediction on standard output: numbers
    separated by white space or commas, or JSON, which is an object when there are several outputs. An exit code
    other than 0, or a call longer than `timeout` seconds, is a failed call, reported with its standard error.
    Whatever the program started is ended with it, even if this process is killed.

    An argument that names an existing file is made absolute here, so it must exist at that path on the workers.
    `env` adds to the program's environment.
    """

    def __init__(
        self,
        argv: Sequence[str | os.PathLike[str]],
        *,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(argv, str | bytes) or not isinstance(argv, Sequence) or not argv:
            raise InputError(f"argv must be a list such as ['./simulate', '--fast'], not {argv!r}. No shell reads it.")
        for word in argv:
            if not isinstance(word, str | os.PathLike) or "\0" in str(word):
                raise InputError(f"argv must hold strings or paths, not {word!r}.")
        if not isinstance(env or {}, Mapping) or not all(
            isinstance(text, str) for pair in (env or {}).items() for text in pair
        ):
            raise InputError(f"env must be a dict of strings, not {env!r}.")
        self._argv = [_program(argv[0]), *map(_argument, argv[1:])]
        self._timeout = positive_seconds("timeout", timeout)
        self._env = dict(env or {})
        self._name = Path(self._argv[0]).name

    def __repr__(self) -> str:
        return f"Command({self._argv!r})"

    def _connect(self, arguments: Arguments, outputs: Outputs | None) -> Connected:
        if not shutil.which(self._argv[0], path=self._env.get("PATH")):
            raise ModelError(
                f"The program {self._argv[0]} does not exist, or is not executable, on the machine that runs the "
                "model. Give its path, and install it at that path on every worker."
            )
        return Connected(self)

    def _version(self) -> Any:
        files = [shutil.which(self._argv[0], path=self._env.get("PATH")), *filter(os.path.isfile, self._argv[1:])]
        return (
            self._argv,
            self._env,
            [(status.st_size, status.st_mtime_ns) for status in map(os.stat, filter(None, files))],
        )

    def __call__(self, p: Any) -> Array | dict[str, Array]:
        """Runs the program once."""
        # Files, not pipes: a process that the program leaves behind would hold a pipe open.
        with reaper.scratch() as call, TemporaryFile() as given, TemporaryFile() as output, TemporaryFile() as errors:
            given.write(json.dumps(p, default=lambda array: array.tolist()).encode() + b"\n")
            given.seek(0)
            try:
                code = call.run(self._argv, os.environ | self._env, (given, output, errors), self._timeout)
            except OSError as error:
                raise CallFailed(f"{self._name} could not be started: {error}") from None
            except subprocess.TimeoutExpired:
                raise self._failed(f"timed out (timeout={self._timeout:g})", errors) from None
            if code:
                how = f"exited with code {code}" if code > 0 else f"was killed by {_signal_name(-code)}"
                raise self._failed(how, errors)
            if output.seek(0, os.SEEK_END) > _MOST_OUTPUT_BYTES:
                raise self._failed(f"printed over {_MOST_OUTPUT_BYTES >> 20} MiB", errors)
            output.seek(0)
            try:
                return _parsed(output.read().decode("utf-8-sig", errors="replace"))
            except ValueError as error:
                raise self._failed(str(error), errors) from None

    def _failed(self, how: str, errors: IO[bytes]) -> CallFailed:
        start = errors.seek(max(0, errors.seek(0, os.SEEK_END) - _SHOWN_BYTES))
        text = errors.read(_SHOWN_BYTES).decode(errors="replace").strip()
        said = f", and its standard error {'ends' if start else 'is'}: {text}" if text else ""
        return CallFailed(f"{self._name} {how}{said}")


def _program(word: str | os.PathLike[str]) -> str:
    """A bare name is looked up in PATH, as a shell would. Links are kept: a venv's python is one."""
    text = os.fspath(word)
    return os.path.abspath(text) if os.sep in text or (text is not word and os.path.isfile(text)) else text


def _argument(word: str | os.PathLike[str]) -> str:
    """The program runs in another folder, where a relative path would mean nothing."""
    text = os.fspath(word)
    is_path = os.path.isfile(text) or (os.path.isdir(text) and (text is not word or os.sep in text))
    return os.path.abspath(text) if is_path and not os.path.isabs(text) else text


def _signal_name(number: int) -> str:
    with contextlib.suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"


def _number(word: str) -> float:
    if word == "NA":  # R's missing value
        return np.nan
    try:
        # Fortran writes 1.5D+03, and 1.5-103 when the exponent has three digits.
        return float(re.sub(r"^([+-]?\d*\.\d*)(?:[dD]|(?=[+-]\d{3}$))", r"\1e", word))
    except ValueError:
        raise ValueError(f"printed {word!r:.60}, which is not a number (send messages to standard error)") from None


def _parsed(text: str) -> Array | dict[str, Array]:
    text = text.strip()
    if not text:
        raise ValueError("printed nothing on standard output")
    if text[0] not in "[{":
        if re.search(r"^,|,[ \t]*,", text):  # skipping it would shift the numbers that follow
            raise ValueError("printed an empty field (print nan for a value that is missing)")
        return np.array([_number(word) for word in text.replace(",", " ").split()])
    try:
        value = json.loads(text)
        if isinstance(value, dict):
            return {key: np.array(part, float) for key, part in value.items()}
        return np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"printed {text!r:.60}, which is not JSON that holds only numbers") from None
