"""Finding the calls that `reuse=` names: in a result, in its file, or in a store."""

import os
from contextlib import closing
from pathlib import Path

from steinray._errors import InputError, field_error
from steinray._method.evaluation.archive import Archive
from steinray._method.reusable import reusable_calls
from steinray._results.calls import ModelCalls
from steinray._results.result import Result, load
from steinray._store.local import files_in, read_manifest
from steinray._store.run_files import RunFiles


def required(calls: ModelCalls | None, source: str) -> ModelCalls:
    if calls is None:
        raise field_error(
            "reuse",
            f"{source} holds no calls to reuse. Those of an InverseProblem or a Likelihood that is small enough to "
            "emulate are kept, from steinray 0.2 on, unless they were quicker to make than to store.",
        )
    return calls


def calls_in_files(files: RunFiles, source: str) -> ModelCalls:
    """Of a run, finished or not. It is only read, so it may still be running."""
    if not (files.archive.exists() and (state := files.restore(lambda _: None))):
        return required(None, source)
    with closing(Archive(files.archive, memory=0, read_only=True)) as archive:
        return required(reusable_calls(state, archive), source)


def calls_in(earlier: Result | str | os.PathLike[str]) -> ModelCalls:
    if isinstance(earlier, Result):
        return required(earlier._calls, "That result")
    if not (path := Path(earlier).expanduser()).is_dir():
        try:
            result = load(path)
        except InputError as error:
            raise field_error("reuse", str(error)) from None
        return required(result._calls, str(path))
    if read_manifest(path) is None:
        raise field_error("reuse", f"The folder {path} is not a store.")
    return calls_in_files(files_in(path), str(path))
