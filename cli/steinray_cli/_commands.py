"""Choosing the command, and turning errors into exit codes."""

import argparse
import os
import sys
from collections.abc import Sequence
from functools import partial

from steinray._errors import InputError, SteinrayError, suggestion
from steinray._version import __version__
from steinray_cli import _check, _fit, _jobs, _report, _run, _serve
from steinray_cli._output import BAD_INPUT, FAILED, note
from steinray_client import ServiceError


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="steinray",
        description="Checked Bayesian posteriors for slow models.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 unverified, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"steinray {__version__}")
    # No abbreviations: one that works today could become ambiguous in a later release.
    exact = partial(argparse.ArgumentParser, allow_abbrev=False)
    commands = parser.add_subparsers(dest="verb", metavar="COMMAND", required=True, parser_class=exact)  # type: ignore[call-overload]
    for module in (_serve, _check, _run, _fit, _report, _jobs):
        module.register(commands)
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        flag = next((word for word in unknown if word.startswith("-")), unknown[0]).partition("=")[0]
        known = [name for name in commands.choices[options.verb]._option_string_actions if "_" not in name]
        raise InputError(f"{options.verb} does not take {flag}. {suggestion(flag, known)}")
    return options


def dispatch(arguments: Sequence[str] | None) -> int:
    try:
        options = _parse(arguments)
        return int(options.command(options))
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (SteinrayError, OSError) as error:
        note(f"steinray: {error}")
        refused = isinstance(error, ServiceError) and error.status in (400, 404, 413, 422)
        return BAD_INPUT if refused or isinstance(error, InputError) else FAILED
