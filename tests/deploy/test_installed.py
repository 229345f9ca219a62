"""`steinray run` from a built wheel, outside the checkout, and what its embedded Ray does on the network."""

import ipaddress
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import steinray as sr
from harness import end_all, until

ROOT = Path(__file__).parents[2]
FOLDERS = ("core", "workers", "service", "client", "cli")

# The posterior of x is N(0.8, 0.2). The first call reports where it runs from, and holds Ray up to be looked at.
MODEL = """
import json, pathlib, time
import steinray as sr, steinray_workers

HERE = pathlib.Path(__file__).parent

def forward(p):
    while not (HERE / "looked").exists():
        (HERE / "modules.json").write_text(json.dumps([sr.__file__, steinray_workers.__file__]))
        time.sleep(0.1)
    return [p["x"]]

model = sr.InverseProblem(forward, data=[1.0], prior={"x": "normal(0, 1)"}, noise=0.5)
"""


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def listening(processes):
    """(process, address) of every TCP listener and every unconnected UDP socket."""
    found = []
    for process in processes:
        try:
            found += [(process.name(), each.laddr.ip) for each in process.net_connections("inet") if not each.raddr]
        except psutil.NoSuchProcess:
            continue
    return found


def destinations(trace):
    """(address, port) of every attempt in strace's output, whether or not it got through."""
    found = re.findall(r'sin6?_port=htons\((\d+)\)[^}]*?"([^"]+)"', trace)
    return {(address, int(port)) for port, address in found}


def tracer(output):
    command = ["strace", "--follow-forks", "--seccomp-bpf", "-qq", "--trace=connect,sendto,sendmmsg", "-o", str(output)]
    works = shutil.which("strace") and subprocess.run([*command, "true"], capture_output=True).returncode == 0
    return command if works else []


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def run(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    site, trace = folder / "site", folder / "trace"
    subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "-t", site, wheel], check=True)
    (folder / "model.py").write_text(MODEL)
    prefix = tracer(trace)
    command = [site / "bin/steinray", "run", "model.py", "--workers=1", "--seed=0", "--min-ess=400", "--out=fit.nc"]
    with subprocess.Popen([*prefix, *command], cwd=folder, env=os.environ | {"PYTHONPATH": str(site)}) as process:
        try:
            until(lambda: (folder / "modules.json").exists() or process.poll() is not None)
            assert process.returncode is None
            root = psutil.Process(process.pid)
            sockets = listening([root, *root.children(recursive=True)])
            (folder / "looked").touch()
            process.wait(200)
        finally:
            if process.poll() is None:
                end_all([*psutil.Process(process.pid).children(recursive=True), process])
    return SimpleNamespace(
        folder=folder, status=process.returncode, sockets=sockets, trace=trace.read_text() if prefix else None
    )


def test_the_wheel_holds_every_file_of_the_five_packages(wheel):
    sources = {
        str(path.relative_to(ROOT / folder))
        for folder in FOLDERS
        for path in (ROOT / folder).glob("steinray*/**/*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == sources


@pytest.mark.slow
def test_a_model_runs_from_the_wheel(run):
    assert run.status == 0
    modules = json.loads((run.folder / "modules.json").read_text())
    assert [Path(path).parents[1] for path in modules] == [run.folder / "site"] * 2
    draws = sr.load(run.folder / "fit.nc").draws["x"]
    assert draws.mean() == pytest.approx(0.8, abs=0.1)
    assert draws.var() == pytest.approx(0.2, rel=0.3)


def test_the_embedded_ray_listens_on_loopback_only(run):
    assert {"gcs_server", "raylet"} <= {name for name, _ in run.sockets}
    assert [(name, address) for name, address in run.sockets if not is_loopback(address)] == []


def test_the_embedded_ray_tries_to_reach_no_other_host(run):
    if run.trace is None:
        pytest.skip("strace is not installed, or may not trace here")
    tried = destinations(run.trace)
    assert len(tried) >= 3  # the head, the raylet and an actor
    # A name look-up leaves the machine even when the resolver is on loopback.
    assert {(address, port) for address, port in tried if port == 53 or not is_loopback(address)} == set()
