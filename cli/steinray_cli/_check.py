"""steinray check: a dry run of the model in a Python file, or of a PEtab problem."""

import argparse
import contextlib
import statistics
import sys
from typing import Any

from steinray._dry_run import DryRun, dry_run
from steinray._errors import listing
from steinray._memory import machine_memory
from steinray._method.forecast import usual_rounds
from steinray._method.plan import choose_plan, memory_needed
from steinray._models import loading
from steinray._models.petab.entry import from_petab
from steinray._settings import Settings
from steinray_cli import _options
from steinray_cli._output import DONE, FAILED
from steinray_cli._run import FILE_HELP, is_petab, locate


def register(commands: Any) -> None:
    parser = commands.add_parser("check", help="call a model a few times, and estimate what a run would cost")
    parser.add_argument("model", metavar="FILE[:ENTRY]", help=FILE_HELP)
    _options.add_settings(parser)
    parser.set_defaults(command=check)


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60), ("s", 1)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{seconds:.1f} s"


def _about_the_model(found: DryRun) -> dict[str, str]:
    description, layout = found.description, found.description.layout
    shapes = [f"{name} {shape}" if shape else name for name, shape in zip(layout.names, layout.shapes, strict=True)]
    lines = {"parameters": f"{description.dimension}: {listing(shapes, 12)}"}
    if description.observations:
        lines["outputs"] = f"{description.observations:,} that are observed, and the shape is right"
    spread = f"from {_duration(min(found.seconds))} to {_duration(max(found.seconds))}"
    lines["time per call"] = f"{_duration(statistics.median(found.seconds))} ({spread})"
    if found.failures:
        first = found.failures[0]
        lines["failed"] = (
            f"{len(found.failures)} of {found.calls} calls. At {layout.describe(first.values)}, {first.what}"
        )
    lines["repeats itself"] = (
        f"NO: two calls at one point differ by {found.repeat_difference:.3g} in log density. Fix its random seed"
        if found.repeat_difference
        else "yes"
    )
    return lines


def _about_a_run(found: DryRun, settings: Settings, workers: int) -> dict[str, str]:
    description = found.description
    plan = choose_plan(settings, description, machine_memory())
    rounds = usual_rounds(plan, settings, description)
    calls = sum(each.repeats * each.points * each.calls for each in rounds)
    waves = sum(each.repeats * -(-each.points // workers) * each.calls for each in rounds)
    count, memory = sum(each.repeats for each in rounds), memory_needed(settings, plan, description)
    return {
        "likely calls": f"about {calls:,}, in {count} rounds. A hard posterior takes many more",
        "likely time": f"about {_duration(waves * statistics.median(found.seconds))} in the model, on {workers} "
        f"{'worker' if workers == 1 else 'workers'}. At most {max(each.points for each in rounds)} can be busy",
        "likely memory": f"about {memory / 1e6:,.0f} MB, beside Ray's and the model's own",
    }


def check(options: argparse.Namespace) -> int:
    from steinray_workers._machine import usable_cpus  # Ray is slow to import

    (path, entry), settings = locate(options.model), Settings.parse(_options.settings_from(options))
    with contextlib.redirect_stdout(sys.stderr):  # the model may print
        found = dry_run((from_petab(path) if is_petab(path) else loading.from_file(str(path), entry))._target())
    for name, text in (
        _about_the_model(found) | _about_a_run(found, settings, settings.workers or usable_cpus())
    ).items():
        print(f"{name:<16}{text}")
    return FAILED if found.repeat_difference else DONE
