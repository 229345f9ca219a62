"""steinray report: write a saved result, or a job's, as one HTML page."""

import argparse
import re
from pathlib import Path
from typing import Any

from steinray._errors import InputError
from steinray._results.result import load
from steinray_cli import _options
from steinray_cli._destination import require_page
from steinray_cli._jobs import finished_result
from steinray_cli._output import DONE, FAILED, UNVERIFIED, note


def register(commands: Any) -> None:
    parser = commands.add_parser("report", help="write a result as one HTML page")
    parser.add_argument("result", metavar="FILE_OR_ID", help="a result's netCDF file, or a finished job's id")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="the page, such as fit.html")
    _options.add_url(parser)
    parser.set_defaults(command=report)


def report(options: argparse.Namespace) -> int:
    require_page(options.out, options.result)
    if Path(options.result).is_file():
        result = load(options.result)
    elif not re.fullmatch("[0-9a-f]{16}", options.result):
        raise InputError(f"There is no file {options.result}, and it is not a job's id.")
    elif found := finished_result(options.url, options.result):
        result = found
    else:
        return FAILED
    result.report(options.out)
    note(f"The report is in {options.out}.")
    return UNVERIFIED if result.verdict.status == "unverified" else DONE
