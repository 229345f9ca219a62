"""Options that several commands share."""

import argparse
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from steinray._errors import InputError
from steinray._results.result import load
from steinray._settings import Settings


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def _point(text: str) -> Any:
    """`a=1, b=2`, or JSON."""
    try:
        if "=" not in text:
            return point if isinstance(point := json.loads(text), dict) else {"x": point}
        return {name.strip(): float(value) for name, value in (part.split("=") for part in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a point such as 'a=1, b=2', or JSON, not {text!r}") from None


def add_url(parser: argparse.ArgumentParser, default: str = "STEINRAY_URL, or http://127.0.0.1:8000") -> None:
    parser.add_argument("--url", help=f"the service (default: {default}); its token comes from STEINRAY_TOKEN")


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the result: netCDF, or .csv or .json by suffix")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, in place of the summary")


def add_store(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"a folder for the run's calls and checkpoints; the same command carries on from it (default: {default})"
    parser.add_argument("--store", type=Path, metavar="DIR", help=text)


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str] = tuple(Settings.model_fields)) -> None:
    group = parser.add_argument_group("settings")
    for name in names:
        field = Settings.model_fields[name]
        flag, text = f"--{name.replace('_', '-')}", field.description or ""
        if name == "init":
            text += ": auto, prior, or a saved result"
        if name == "reuse":
            text += ": a saved result or a store; with --url, a job's id"
        if field.default is not None:
            text += f" (default: {field.default})"
        if field.annotation is bool or name == "emulate":
            group.add_argument(flag, nargs="?", const=True, metavar="BOOL", help=text)
            group.add_argument(f"--no-{name}", dest=name, action="store_const", const=False, help=f"{flag} false")
        elif name == "guess":
            text += ": such as 'a=1, b=2', or JSON; the flag may be repeated"
            group.add_argument(flag, type=_point, action="append", metavar="POINT", help=text)
        else:
            group.add_argument(flag, metavar="X", help=text)
        if "_" in name:
            group.add_argument(f"--{name}", help=argparse.SUPPRESS)


def settings_from(options: argparse.Namespace) -> dict[str, Any]:
    if getattr(options, "store", None) is not None and options.url is not None:
        raise InputError("--store is for a run on this machine. A service always stores its jobs.")
    given = {name: value for name in Settings.model_fields if (value := getattr(options, name, None)) is not None}
    if given.get("init", "auto") not in ("auto", "prior"):
        if not Path(given["init"]).is_file():
            raise InputError(f"--init must be auto, prior, or a saved result. There is no file {given['init']}.")
        given["init"] = load(given["init"])
    return Settings.parse(given).model_dump(exclude_unset=True)
