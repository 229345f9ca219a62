"""Checking `--out` before a run: hours of work must not end at a mistyped path, or replace what they came from."""

import argparse
import contextlib
import os
import sys
from dataclasses import astuple
from pathlib import Path

from steinray._errors import InputError
from steinray._results.result import FOREIGN_SUFFIXES
from steinray._store.local import MANIFEST, files_in

_HEAD_BYTES = 2**20  # a netCDF result's own attributes lie well within these


def _refusal(reason: str) -> InputError:
    return InputError(f"--out: {reason}")


def _is_same(out: Path, source: str | Path) -> bool:
    """By the file and not by its name, which a link or another letter case may disguise. `-` is standard input."""
    with contextlib.suppress(OSError, ValueError):
        found = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
        return os.path.samestat(out.stat(), found)
    return False


def _is_result(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return head.startswith((b"chain,draw,", b'{"draws":')) or (head.startswith(b"\x89HDF") and b"steinray" in head)


def _require_writable(out: Path) -> None:
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise _refusal(f"cannot write {out}. It must be a file in a folder that exists and is writable.")


def require_page(out: Path, source: str) -> None:
    """For a report, whose suffix keeps it from replacing a result or a table."""
    _require_writable(out)
    if out.suffix.lower() not in (".html", ".htm") or _is_same(out, source):
        raise _refusal(f"the report cannot be written to {out}. Give it a name of its own that ends in .html.")


def require_safe(options: argparse.Namespace, source: str | Path | None = None, *, runs_code: bool = False) -> None:
    """`source` is the command's own input. If it `runs_code`, any file that is not a result may be an input too."""
    if (out := options.out) is None:
        return
    _require_writable(out)
    init, reuse, store = (getattr(options, name, None) for name in ("init", "reuse", "store"))
    inputs = [each for each in (source, init, reuse) if each]
    for folder in filter(None, (reuse, store)):
        inputs += [Path(folder, MANIFEST), *astuple(files_in(Path(folder)))]
    if any(_is_same(out, each) for each in inputs):
        raise _refusal(f"{out} is an input of this command, and the result would replace it. Choose another name.")
    if out.suffix.lower() in FOREIGN_SUFFIXES:
        raise _refusal(f"steinray cannot write {out.suffix} files. End the name in .nc, .csv or .json.")
    if runs_code and out.is_file() and out.stat().st_size and not _is_result(out):
        raise _refusal(f"{out} is not an earlier result, so the model may read it. Choose another name, or delete it.")
