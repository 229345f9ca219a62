"""steinray jobs, watch, result, cancel, resume and delete: commands on a running service."""

import argparse
import json
from typing import Any, get_args

from steinray._jobs.wire import LIVE, JobState
from steinray._results.result import Result
from steinray._settings import RAISABLE
from steinray_cli import _options
from steinray_cli._destination import require_safe
from steinray_cli._output import DONE, FAILED, deliver, follow, note
from steinray_client import Client


def register(commands: Any) -> None:
    for command in (jobs, watch, result, cancel, resume, delete):
        parser = commands.add_parser(command.__name__, help=command.__doc__)
        if command is not jobs:
            parser.add_argument("id", metavar="ID")
        _options.add_url(parser)
        if command in (watch, result):
            _options.add_output(parser)
        elif command is jobs:
            parser.add_argument("--json", action="store_true", help="print the jobs as JSON")
            parser.add_argument("--search", metavar="WORDS", help="only those with these in their name, model or id")
            parser.add_argument("--state", choices=get_args(JobState), help="only those in this state")
        elif command is resume:
            _options.add_settings(parser, RAISABLE)
        parser.set_defaults(command=command)


def jobs(options: argparse.Namespace) -> int:
    """list the service's jobs, newest first"""
    with Client(options.url) as client:
        views = list(client._views(q=options.search, state=options.state))
    if options.json:
        print(json.dumps({"jobs": [view.model_dump(mode="json") for view in views], "next": None}))
        return DONE
    row = "{:<18}{:<11}{:<12}{:>7}{:>12}  {:<18}{}".format
    print(row("ID", "STATE", "STAGE", "ROUNDS", "CALLS", "CREATED", "NAME"))
    for view in views:
        progress, created = view.progress, f"{view.created_at.astimezone():%Y-%m-%d %H:%M}"
        stage = view.verdict.status if view.verdict else progress.stage or "-"
        name = f"{view.name} ({view.inputs})" if view.inputs else view.name
        label = "".join(character if character.isprintable() else "?" for character in name)
        print(row(view.id, view.state, stage, progress.rounds, f"{progress.model_calls:,}", created, label))
    return DONE


def watch(options: argparse.Namespace) -> int:
    """follow a job's progress, then print its result"""
    require_safe(options)
    with Client(options.url) as client:
        return deliver(follow(client.job(options.id)), options)


def result(options: argparse.Namespace) -> int:
    """print or save a finished job's result"""
    require_safe(options)
    return deliver(found, options) if (found := finished_result(options.url, options.id)) else FAILED


def finished_result(url: str | None, job_id: str) -> Result | None:
    """None, with a note, if the job has yet to end."""
    with Client(url) as client:
        job = client.job(job_id)
        if (state := job.state) in LIVE:
            note(f"steinray: job {job.id} is still {state}. `steinray watch {job.id}` waits for it.")
            return None
        return job.result()


def cancel(options: argparse.Namespace) -> int:
    """stop a job, and keep its checkpoint"""
    with Client(options.url) as client:
        print(options.id, client.job(options.id).cancel().state)
    return DONE


def resume(options: argparse.Namespace) -> int:
    """carry on with a failed or cancelled job, or with a finished one under a higher budget or min_ess"""
    with Client(options.url) as client:
        print(options.id, client.job(options.id).resume(**_options.settings_from(options)).state)
    return DONE


def delete(options: argparse.Namespace) -> int:
    """remove a job that has ended, with its result, for good"""
    with Client(options.url) as client:
        client.job(options.id).delete()
    print(options.id, "deleted")
    return DONE
