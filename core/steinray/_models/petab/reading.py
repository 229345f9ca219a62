"""Reading a problem's tables with PEtab's own library, and passing on what that finds wrong."""

import contextlib
import copy
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from steinray._errors import InputError
from steinray._models.petab import version1, version2
from steinray._models.petab.files import Bundle
from steinray._models.petab.problem import Problem

_MOST_CHARACTERS = 3000


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage().strip()) != "Not OK":
            self.messages.append(message)


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[str]]:
    logger, collector = logging.getLogger("petab"), _Collector()
    propagates, logger.propagate = logger.propagate, False
    logger.addHandler(collector)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.propagate = propagates


def read(bundle: Bundle) -> Problem:
    version = version1 if bundle.version == 1 else version2
    with tempfile.TemporaryDirectory(prefix="steinray-petab-") as folder, _logged_errors() as errors:
        for name, content in bundle.files.items():
            Path(folder, name).write_bytes(content)
        try:
            problem, valid = version.load(copy.deepcopy(bundle.config), Path(folder))
            if valid:
                return version.convert(problem)
        except InputError:
            raise
        except Exception as error:  # PEtab lets through whatever pandas, pydantic, sympy and jsonschema raise
            errors.append(f"{type(error).__name__}: {getattr(error, 'message', error)}")
    raise InputError(f"{bundle.name} is not a valid PEtab problem. {' '.join(errors)[:_MOST_CHARACTERS]}")
