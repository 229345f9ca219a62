"""What steinray takes a machine's limits to be."""

import math
import resource
import subprocess
import sys

import psutil
import pytest
from ray._private.services import determine_plasma_store_config

from steinray import _cgroups
from steinray_workers import _machine

V2 = "30 1 0:26 {root} {at} rw shared:4 - cgroup2 cgroup2 rw"
V1 = """31 1 0:27 {root} {at}/memory rw - cgroup cgroup rw,memory
32 1 0:28 {root} {at}/cpuset rw - cgroup cgroup rw,cpuset
33 1 0:29 {root} {at}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
34 1 0:30 / {at}/unified rw - cgroup2 cgroup2 rw"""
IN_V1 = "4:memory:{0}\n3:cpu,cpuacct:{0}\n2:cpuset:/\n0::/"


@pytest.mark.parametrize(
    ("mounts", "root", "membership", "files", "limits"),
    [
        pytest.param(V2, "/", "0::/", {"memory.max": 4096, "cpu.max": "150000 100000"}, (4096, 1.5), id="container"),
        pytest.param(V2, "/", "0::/a", {"a/memory.max": "max", "a/cpu.max": "max 100000"}, (math.inf,) * 2, id="none"),
        pytest.param(
            V2,
            "/",
            "0::/job/step/task",
            {"job/memory.max": 4096, "job/step/memory.max": 8192, "other/memory.max": 1, "job/step/cpu.max": "20 10"},
            (4096, 2),
            id="batch job",
        ),
        pytest.param(
            V1,
            "/",
            IN_V1.format("/job/step"),
            {"memory/job/memory.limit_in_bytes": 4096, "memory/job/step/memory.limit_in_bytes": 2**63 - 4096}
            | {"cpu,cpuacct/job/cpu.cfs_quota_us": 30, "cpu,cpuacct/job/cpu.cfs_period_us": 10}
            | {"cpu,cpuacct/job/step/cpu.cfs_quota_us": -1, "cpu,cpuacct/job/step/cpu.cfs_period_us": 10},
            (4096, 3),
            id="batch job, version 1",
        ),
        pytest.param(
            V1,
            "/docker/abc",
            IN_V1.format("/docker/abc"),
            {"memory/memory.limit_in_bytes": 4096}
            | {"cpu,cpuacct/cpu.cfs_quota_us": 5, "cpu,cpuacct/cpu.cfs_period_us": 10},
            (4096, 0.5),
            id="container, version 1",
        ),
    ],
)
def test_the_tightest_control_group_binds(tmp_path, mounts, root, membership, files, limits):
    (tmp_path / "mountinfo").write_text(mounts.format(root=root, at=tmp_path / "fs"))
    (tmp_path / "cgroup").write_text(membership)
    for name, value in files.items():
        (file := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{value}\n")
    assert (_cgroups.memory_limit(tmp_path), _cgroups.cpu_limit(tmp_path)) == limits


def test_a_system_with_no_control_groups_sets_no_limit(tmp_path):
    assert _cgroups.memory_limit(tmp_path) == _cgroups.cpu_limit(tmp_path) == math.inf


def test_ray_accepts_the_object_store_of_a_large_mac(monkeypatch, tmp_path):
    large = psutil.virtual_memory()._replace(total=64 * 2**30)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: large)
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(ValueError, match="Mac"):
        determine_plasma_store_config(3 * 2**30, str(tmp_path))
    determine_plasma_store_config(_machine.object_store_bytes(), str(tmp_path))


LONG_CURVE = """
import jax.numpy as jnp, numpyro, numpyro.distributions as dist, steinray as sr

def model():
    numpyro.deterministic("curve", numpyro.sample("a", dist.Normal()) * jnp.linspace(0, 1, 200_000))

sr.sample(sr.from_numpyro(model), progress=False)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
def test_a_deterministic_site_that_outgrows_the_memory_is_refused():
    script = f"import resource; resource.setrlimit({resource.RLIMIT_AS}, (6 * 10**9,) * 2){LONG_CURVE}"
    last = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "InputError: model: Each draw has 200,000 derived numbers" in last
    assert "there is 6.0 GB" in last
