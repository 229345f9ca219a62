"""Showing a job's progress and its result."""

import argparse
import sys
from dataclasses import asdict

from steinray._errors import printable
from steinray._files import write_whole
from steinray._progress import Progress, ProgressBar
from steinray._results.result import Result
from steinray._results.text import as_csv, as_json, as_report
from steinray_client import Job

DONE, FAILED, BAD_INPUT, UNVERIFIED = 0, 1, 2, 3


def note(text: str) -> None:
    print(printable(text, keep="\n\t"), file=sys.stderr, flush=True)


def follow(job: Job) -> Result:
    try:
        view = job._view()
        if view.waiting:
            note(f"Job {job.id} is {view.state}. {view.waiting}")
        with ProgressBar() as bar:
            for event in job.stream():
                if event.id >= view.last_event_id:
                    bar.show(Progress.model_validate(asdict(event)))
        return job.result()
    except KeyboardInterrupt:
        note(f"Job {job.id} goes on. Use `steinray watch {job.id}` or `steinray cancel {job.id}`.")
        raise


def deliver(result: Result, options: argparse.Namespace) -> int:
    try:
        if options.out is not None:
            as_text = {".csv": as_csv, ".json": as_json}.get(options.out.suffix.lower())
            write_whole(options.out, as_text(result)) if as_text else result.save(options.out)
    finally:
        print(as_json(result).decode() if options.json else printable(as_report(result), keep="\n\t"), flush=True)
    return UNVERIFIED if result.verdict.status == "unverified" else DONE
