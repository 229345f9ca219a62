"""steinray serve: run the service."""

import argparse
import logging
import signal
import sys
import textwrap
from pathlib import Path
from typing import Any

from steinray._errors import InputError, printable
from steinray._jobs.wire import default_data_dir
from steinray_cli._options import positive_integer
from steinray_cli._output import DONE


class _OneLine(logging.Formatter):
    """A message may quote a request. Only a traceback takes more lines, and those are indented."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def formatException(self, ei: Any) -> str:
        return textwrap.indent(printable(super().formatException(ei), keep="\n"), "    ")


def register(commands: Any) -> None:
    parser = commands.add_parser("serve", help="run the service")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port (default: %(default)s)")
    parser.add_argument("--data-dir", type=Path, metavar="DIR", help="default: STEINRAY_DATA_DIR, or ~/.steinray")
    about = "auto or HOST:PORT joins a cluster, and local embeds Ray (default: RAY_ADDRESS, or local)"
    parser.add_argument("--ray-address", metavar="ADDR", help=about)
    parser.add_argument("--cpus", type=positive_integer, metavar="N", help="CPUs of the embedded Ray (default: all)")
    parser.add_argument("--max-jobs", type=positive_integer, default=1, metavar="N", help="jobs at once (default: 1)")
    parser.add_argument("--no-code", action="store_true", help="refuse jobs that carry or name Python code")
    parser.set_defaults(command=serve)


def serve(options: argparse.Namespace) -> int:
    if options.cpus and options.ray_address not in (None, "local"):
        raise InputError("--cpus sizes the embedded Ray, so it cannot go with --ray-address.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(DONE))  # until the server has its own
    from steinray_service._server import serve as run_service  # slow to import, and only this command needs it

    handler, log = logging.StreamHandler(), logging.getLogger("steinray")
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    run_service(
        host=options.host,
        port=options.port,
        data_dir=(options.data_dir or default_data_dir()).expanduser(),
        ray_address="local" if options.cpus else options.ray_address,
        cpus=options.cpus,
        max_jobs=options.max_jobs,
        allow_code=not options.no_code,
    )
    return DONE
