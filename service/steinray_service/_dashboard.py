"""The dashboard's routes."""

from fastapi import APIRouter

router = APIRouter(include_in_schema=False)


def is_static(path: str) -> bool:
    """Whether `path` is one of the dashboard's files, which need no token."""
    return False
