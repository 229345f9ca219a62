import contextlib
import subprocess
import sys

import httpx
import pytest

from harness import free_port, until
from models import bridge_server


@pytest.fixture(scope="session")
def bridge():
    """The URL of a UM-Bridge server."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def answers():
        assert server.poll() is None
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"{url}/Info", trust_env=False).is_success

    command = [sys.executable, bridge_server.__file__, str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            until(answers)
            yield url
        finally:
            server.kill()
