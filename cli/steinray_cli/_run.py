"""steinray run: sample the model in a Python file, or a PEtab problem."""

import argparse
import contextlib
import sys
from dataclasses import replace
from functools import partial
from importlib.util import decode_source
from pathlib import Path
from typing import Any

from steinray._errors import InputError, ModelError, printable
from steinray._jobs.petab_spec import PetabSpec
from steinray._models import loading
from steinray._models.petab import files as petab_files
from steinray._models.petab.entry import from_petab
from steinray._results.result import Result
from steinray_cli import _options
from steinray_cli._destination import require_safe
from steinray_cli._local import run_here
from steinray_cli._output import deliver, follow, note
from steinray_client import Client, Job, ServiceError

FILE_HELP = "a Python file, whose ENTRY, by default `model`, is a model or builds one; or a PEtab problem's YAML file"


def register(commands: Any) -> None:
    parser = commands.add_parser("run", help="sample the model in a Python file, or a PEtab problem")
    parser.add_argument("model", metavar="FILE[:ENTRY]", help=FILE_HELP)
    _options.add_url(parser, "none, which runs on an embedded Ray")
    _options.add_output(parser)
    _options.add_store(parser, "one in the data directory, until the run ends well")
    _options.add_settings(parser)
    parser.set_defaults(command=run)


def locate(argument: str) -> tuple[Path, str]:
    name, _, entry = argument.rpartition(":")
    path, entry = (Path(name), entry) if name and not Path(argument).is_file() else (Path(argument), "model")
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if is_petab(path) and entry != "model":
        raise InputError(f"{path} is a PEtab problem, which has no entry {entry!r}.")
    return path.absolute() if is_petab(path) else path.resolve(), entry  # a problem's files lie beside the link


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in petab_files.SUFFIXES


def _submit(client: Client, path: Path, entry: str, settings: dict[str, Any]) -> Job:
    """As an object, so that the files beside it go along. Where that cannot work, as source."""
    name = path.name if entry == "model" else f"{path.name}:{entry}"
    submit = partial(client._submit, settings=settings, idempotency_key=None, name=name)
    if is_petab(path):
        return submit(PetabSpec.of(petab_files.from_path(path)).model_dump())
    try:
        with contextlib.redirect_stdout(sys.stderr):
            model = loading.entry_of_file(str(path), entry)
        return submit(model)
    except ServiceError as error:
        if not any(fault["field"] in ("model.python", "model.steinray") for fault in error.problem.get("errors", [])):
            raise
        note(f"Sending {path.name} as source, since the service runs other versions.")
    except ModelError as error:
        note(f"Sending {path.name} as source, since it cannot be sent as an object: {error.message.splitlines()[0]}")
    with loading.blaming_user(f"Reading {path}"):
        source = decode_source(path.read_bytes())
    return submit({"kind": "python", "source": source, "entry": entry})


def run(options: argparse.Namespace) -> int:
    (path, entry), settings = locate(options.model), _options.settings_from(options)
    require_safe(options, path, runs_code=True)
    if options.url is None:
        model = from_petab(path) if is_petab(path) else partial(loading.from_file, str(path), entry)

        def done(result: Result) -> int:
            return deliver(replace(result, source=result.source | {"file": printable(path.name)}), options)

        return run_here(model, settings, done, store=options.store, name=f"{path}:{entry}", on_ray=True)
    with Client(options.url) as client:
        return deliver(follow(_submit(client, path, entry, settings)), options)
