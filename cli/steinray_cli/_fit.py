"""steinray fit: fit a formula to a table."""

import argparse
import base64
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from steinray._errors import InputError, printable
from steinray._formula.files import MOST_BYTES, require_small
from steinray._formula.fitting import FormulaModel
from steinray._jobs.formula_spec import FormulaSpec
from steinray._settings import SERVICE_ONLY
from steinray_cli import _options
from steinray_cli._destination import require_safe
from steinray_cli._local import run_here
from steinray_cli._output import deliver, follow, note
from steinray_client import Client

_PRIOR_HELP = (
    "one for each parameter. LAW is normal(mean, sd), lognormal(mu, sigma), halfnormal(sd), uniform(low, high), "
    "loguniform(low, high), circular(low, high), exponential(mean), gamma(shape, rate), beta(a, b), "
    "halfcauchy(scale), student_t(df, mean, scale), truncnormal(mean, sd, low, high), or a number, which fixes it. "
    "An argument may name another parameter, and 'by COLUMN' after a law gives a value for each group"
)
_NOISE_HELP = (
    "a sd, as a number, a column, a parameter, or a formula of them and of the prediction F, such as 'a + b*F'; or "
    "normal(sd, proportional), lognormal(sd), student_t(sd, df), laplace(scale), poisson() or "
    "negative_binomial(dispersion) (default: an unknown sd called sigma)"
)


def register(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a formula to a table")
    parser.add_argument("table", metavar="TABLE", help="CSV, tab-separated text or .xlsx; - reads standard input")
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ a * exp(-k * t)"')
    parser.add_argument("--prior", action="append", default=[], metavar="NAME=LAW", help=_PRIOR_HELP)
    parser.add_argument("--noise", metavar="NOISE", help=_NOISE_HELP)
    parser.add_argument("--decimal", choices=["point", "comma"], help="the table's decimal mark (default: detected)")
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook (default: the one with the columns)")
    _options.add_url(parser, "none, which runs in this process")
    _options.add_output(parser)
    _options.add_store(parser, "none")
    _options.add_settings(parser)
    parser.set_defaults(command=fit)


def _content(table: str) -> bytes:
    try:
        with sys.stdin.buffer if table == "-" else Path(table).open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {table}: {error.strerror}.") from None
    require_small(len(content))
    return content


def _priors(entries: list[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for entry in entries:
        if not (match := re.fullmatch(r"(?:`([^`]+)`|(.+?))\s*[=~]\s*(.+)", entry.strip())):
            raise InputError(f"--prior: {entry!r} should be like 'a=normal(0, 10)'.")
        if (name := match[1] or match[2]) in priors:
            raise InputError(f"--prior: {name!r} is given twice.")
        priors[name] = match[3]
    return priors


def _load(options: argparse.Namespace) -> tuple[FormulaSpec, FormulaModel]:
    """Errors name what was typed here, and not the fields of a JSON body."""
    typed = {"data_base64": options.table, "formula": "the formula"}
    given = {name: getattr(options, name) for name in ("formula", "noise", "decimal", "sheet")}
    given |= {"prior": _priors(options.prior), "data_base64": base64.b64encode(_content(options.table)).decode()}
    given["file"] = None if options.table == "-" else printable(Path(options.table).name)[:255]
    try:
        spec = FormulaSpec(kind="formula", **given)
        return spec, spec.load()
    except ValidationError as error:
        field, message = str(error.errors()[0]["loc"][0]), error.errors()[0]["msg"]
    except InputError as error:
        field, message = error.errors[0][0].removeprefix("model."), error.errors[0][1]
    raise InputError(f"{typed.get(field, f'--{field}')}: {message}")


def fit(options: argparse.Namespace) -> int:
    settings = _options.settings_from(options)
    require_safe(options, options.table)
    spec, model = _load(options)
    if options.json:  # otherwise the report has them, under the verdict
        for sentence in model.notes:
            note(sentence)
    if options.url is not None:
        with Client(options.url) as client:
            return deliver(follow(client.submit(spec.model_dump(exclude_none=True), **settings)), options)
    # A formula is so quick that Ray only slows it down, unless a setting asks for what Ray alone has.
    on_ray = bool(settings.keys() & {*SERVICE_ONLY, "call_timeout", "load_timeout"})
    done = partial(deliver, options=options)
    return run_here(spec.load if on_ray else model, settings, done, store=options.store, name=None, on_ray=on_ray)
