"""steinray fit: fit a formula to a table."""

from typing import Any


def register(commands: Any) -> None:
    """Adds the command."""
