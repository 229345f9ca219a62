"""Starting and stopping the embedded Ray."""

import subprocess
import sys

import pytest

from steinray_workers._scratch import scratch_folder

SLOW_AT_FIRST = """
import os, psutil, ray
from ray._private.node import Node
from harness import survivors, until
from steinray_workers import RayPool

usual, first, before = Node.start_ray_processes, [], dict(os.environ)

def times_out(node):
    Node.start_ray_processes = usual
    first.extend(psutil.Process().children())
    raise Exception("The current node timed out during startup.")

Node.start_ray_processes = times_out
with RayPool(workers=1):
    assert first and ray.cluster_resources()["CPU"] == 1
    until(lambda: not survivors(first), 30)
    second = psutil.Process().children(recursive=True)
until(lambda: not survivors(second), 30)
assert os.environ.get("RAY_AUTH_TOKEN") == before.get("RAY_AUTH_TOKEN")
"""


@pytest.mark.slow
def test_a_start_that_times_out_is_cleared_away_and_tried_again(request):
    script = (
        f"import sys; sys.path += {[str(request.config.rootpath / name) for name in ('tests', '.')]}{SLOW_AT_FIRST}"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr


def test_a_folder_in_use_is_not_swept():
    with scratch_folder() as first, scratch_folder() as second:
        assert first.is_dir()
    assert not first.exists()
    assert not second.exists()
