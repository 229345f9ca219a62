"""Sending a model object to a worker, together with the user's own modules."""

import importlib.util
import io
import linecache
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable
from importlib.machinery import NamespaceLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from steinray._errors import ModelError
from steinray._jobs.renames import current_place

_OURS = {"steinray", "steinray_workers", "steinray_service", "steinray_client", "steinray_cli"}
_IMPORT_SYSTEM = {"__builtins__", "__loader__", "__spec__", "__path__"}
_registry = threading.Lock()  # cloudpickle's list of modules to send by value is global

_FACTORY = """Pass a function that builds the model instead. Each worker then makes its own:

    def build():
        solver = open_solver()
        return sr.InverseProblem(solver.run, data, prior, noise)

    sr.sample(build, pool=pool)    # or client.submit(build)"""


def _places(module: ModuleType) -> list[str]:
    """A module's source file, or the folders of a package that has no __init__.py."""
    if isinstance(file := vars(module).get("__file__"), str):
        return [file] if file.endswith(".py") else []
    is_namespace = isinstance(vars(module).get("__loader__"), NamespaceLoader)
    return list(module.__path__) if is_namespace else []


def _local_modules() -> list[ModuleType]:
    """Those that are not installed, and so will not be on a worker."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], paths["purelib"], paths["platlib"], *site.getsitepackages())
    local = []
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or name.partition(".")[0] in _OURS or vars(module).get("__name__") != name:
            continue
        places = _places(module)
        if places and not any(place.startswith(installed) or "site-packages" in Path(place).parts for place in places):
            local.append(module)
    return local


def _located(make: Callable[..., CodeType], arguments: tuple[Any, ...], file: str, lines: dict[int, str]) -> CodeType:
    """The code, with its file's name. Its lines are kept for tracebacks, since the file may be on another machine."""
    entry = linecache.cache.get(file, ())
    known = dict(enumerate(entry[2], 1)) if len(entry) == 4 else {}
    known |= {number: line for number, line in lines.items() if line}
    linecache.cache[file] = (0, None, [known.get(i, "\n") for i in range(1, max(known, default=0) + 1)], file)
    return make(*arguments).replace(co_filename=file)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if type(value) is CodeType:  # cloudpickle drops the file's name, and so the user's traceback
            numbers = sorted({number for _, _, number in value.co_lines() if number})
            lines = {number: linecache.getline(value.co_filename, number) for number in numbers}
            return _located, (*self.dispatch_table[CodeType](value), value.co_filename, lines)
        # cloudpickle fills a module before it makes it, which never ends when two modules import each other.
        if type(value) is ModuleType and value.__name__ in cloudpickle.list_registry_pickle_by_value():
            contents = {name: item for name, item in vars(value).items() if name not in _IMPORT_SYSTEM}
            return ModuleType, (value.__name__,), contents
        return super().reducer_override(value)


def _in_float64(data: bytes) -> Any:
    """JAX would round the sender's float64 arrays to float32 while it unpickles them."""
    if importlib.util.find_spec("jax") is not None:
        import jax

        jax.config.update("jax_enable_x64", True)
    return loads(data)


def dumps(model: Any) -> bytes:
    with _registry:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _local_modules() if module.__name__ not in already]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(buffer := io.BytesIO()).dump(model)
        except Exception as error:
            raise ModelError(f"The model holds something that cannot be pickled ({error}). {_FACTORY}") from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    data = buffer.getvalue()
    if "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64 and b"jax" in data:
        return pickle.dumps(_Float64(data))
    return data


class _Float64:
    def __init__(self, data: bytes) -> None:
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_float64, (self._data,)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(*current_place(module, name))


def loads(data: bytes) -> Any:
    """Reads what `dumps` wrote, in this release or an earlier one."""
    return _Unpickler(io.BytesIO(data)).load()
