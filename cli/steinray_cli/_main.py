"""The entry point."""

from collections.abc import Sequence

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        from steinray_cli._commands import dispatch  # here, since Ctrl-C may come during these slow imports

        return dispatch(arguments)
    except KeyboardInterrupt:
        return INTERRUPTED
