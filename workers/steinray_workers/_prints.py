"""A bound on what a model prints. Ray keeps all of it on the node's disk, and passes it through its head's memory.

The copying is done by another process, since a thread would stall a model that prints while it holds the GIL. That
process runs this file, so it imports only the standard library.
"""

import faulthandler
import os
import subprocess
import sys
import threading

MOST_BYTES = 2**20  # of each stream of each actor: some ten thousand lines
_NOTICE = b"\nsteinray: this worker has printed 1 MiB here, and the rest is dropped. Have the model write to a file.\n"


class CappedPrints:
    """Takes over this process's standard output and error. `stderr` is the real one, for the report of a crash."""

    def __init__(self) -> None:
        self.stderr = os.dup(2)
        faulthandler.enable(self.stderr)
        sources, sinks = zip(os.pipe(), os.pipe(), strict=True)
        # In a session of its own it outlives this process, for long enough to pass on the last words.
        self._copier = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, *map(str, sources)], pass_fds=sources, start_new_session=True
        )
        for stream, sink in enumerate(sinks, 1):
            os.dup2(sink, stream)
        for descriptor in (*sources, *sinks):
            os.close(descriptor)


def _copy(source: int, stream: int) -> None:
    left = MOST_BYTES
    while chunk := os.read(source, 2**16):
        try:
            if left >= 0:
                os.write(stream, chunk if len(chunk) <= left else chunk[:left] + _NOTICE)
        except OSError:  # a full disk must not fail the model's print
            continue
        left -= len(chunk)


if __name__ == "__main__":
    for stream, source in enumerate(sys.argv[1:], 1):
        threading.Thread(target=_copy, args=(int(source), stream)).start()
