"""Getting a model from the user's source, file, module or factory. This runs the user's code."""

import importlib
import linecache
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import decode_source
from pathlib import Path
from typing import Any

from steinray._errors import InputError, ModelError, suggestion, user_traceback
from steinray._models.base import Model, Target

USER_MODULE = "steinray_user_model"


@contextmanager
def blaming_user(doing: str) -> Iterator[None]:
    """Turns whatever the user's code raises into a ModelError with their own traceback."""
    try:
        yield
    except ModelError:
        raise
    except (Exception, SystemExit) as error:
        message = f"{doing} raised {type(error).__name__}: {str(error)[:1000]}"
        raise ModelError(message, traceback=user_traceback(error)) from None


def built(entry: Any, args: Mapping[str, Any]) -> Model:
    """`entry` if it is a model, or else what it returns for `args`."""
    if isinstance(entry, Model):
        if args:
            raise ModelError("args were given, but the entry is a model, not a function that returns one.")
        return entry
    if callable(entry):
        with blaming_user("Building the model"):
            entry = entry(**args)
    if not isinstance(entry, Model):
        raise ModelError(f"Expected a model, such as sr.InverseProblem or sr.LogDensity, not {type(entry).__name__}.")
    return entry


def require_model(model: Any) -> None:
    if not isinstance(model, Model) and not callable(model):
        raise InputError(
            "model must be a model, such as sr.InverseProblem or sr.LogDensity, or a function with no arguments "
            f"that returns one. It is a {type(model).__name__}."
        )


def target_of(model: Model | Callable[[], Model]) -> Target:
    return built(model, {})._target()


def _attribute(module: types.ModuleType, name: str, where: str) -> Any:
    if hasattr(module, name):
        return getattr(module, name)
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, Model) or (callable(value) and getattr(value, "__module__", None) == module.__name__)
    ]
    raise ModelError(f"{where} defines no {name!r}. {suggestion(name, own) if own else ''}".rstrip())


def _entry_of_source(source: str, entry: str, filename: str) -> Any:
    module = types.ModuleType(USER_MODULE)
    module.__file__ = filename
    sys.modules[USER_MODULE] = module  # dataclasses and pickle look a module up by name
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)  # for tracebacks
    with blaming_user("Loading the model"):
        exec(compile(source, filename, "exec"), vars(module))
    return _attribute(module, entry, "The source" if filename == "<model>" else filename)


def from_source(source: str, entry: str, args: Mapping[str, Any]) -> Model:
    return built(_entry_of_source(source, entry, "<model>"), args)


def from_file(path: str, entry: str) -> Model:
    return built(entry_of_file(path, entry), {})


def entry_of_file(path: str, entry: str) -> Any:
    """As `python path` would load it, so it may import the files beside it."""
    sys.path.insert(0, str(Path(path).parent))
    with blaming_user(f"Reading {path}"):
        source = decode_source(Path(path).read_bytes())
    return _entry_of_source(source, entry, path)


def from_import(entry: str, args: Mapping[str, Any]) -> Model:
    name, attribute = entry.split(":")
    with blaming_user(f"Importing {name} on the worker"):
        module = importlib.import_module(name)
    return built(_attribute(module, attribute, name), args)
