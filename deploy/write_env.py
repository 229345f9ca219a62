"""Adds to ./.env whatever docker-compose.yml needs and it lacks. It never changes a value, or prints one."""

import os
import re
import secrets
import sys
from pathlib import Path


def main() -> None:
    wanted = {
        "STEINRAY_TOKEN": secrets.token_hex(32),
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "WORKERS": 2,
        "WORKER_CPUS": max(1, (os.cpu_count() or 2) // 2),
        # A model object can be sent only to the minor version of Python that made it.
        "BASE": f"python:3.{min(max(11, sys.version_info.minor), 14)}-slim",
    }
    path = Path(".env")
    path.touch(mode=0o600)
    path.chmod(0o600)
    text = path.read_text()
    given = re.findall(r"^[ \t]*(?:export +)?(\w+) *= *\S", text, re.MULTILINE)
    missing = [name for name in wanted if name not in given]
    if missing:
        with path.open("a") as file:
            file.write("\n" if text and not text.endswith("\n") else "")
            file.writelines(f"{name}={wanted[name]}\n" for name in missing)
        print(f"Added {', '.join(missing)} to .env.")


if __name__ == "__main__":
    main()
