"""Stopping the service, gently and not, and starting it again."""

import os
import re
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from benchmarks import kills
from harness import BANANA, QUICK, STEINRAY, Gate, Service, end_all, same_draws, survivors, until
from steinray_client import Client

# The first checkpoint of verify is cut off half way, by the death of the process.
DIES_WHILE_WRITING = """
import os, pathlib, signal
from steinray._store.run_files import RunFiles

def save(self, run, write=RunFiles.save):
    def cut_short(descriptor):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)

    if run.state.stage == "verify":
        run.archive.sync(now=True)
        os.fsync = cut_short
    write(self, run)

RunFiles.save = save
from steinray_cli import __main__
"""


def ray_folder(service):
    """Once Ray's first process has started."""
    for process in service.descendants():
        try:
            if found := re.search(r"(/[^=\s]*/steinray-\w+)/session_", " ".join(process.cmdline())):
                return Path(found[1])
        except psutil.NoSuchProcess:
            continue


def assert_ends_by_itself(service, send, *, killed=False):
    """Gives the exit code, once no process is left."""
    processes = service.descendants()
    # When their head is killed, Ray's two idle agents spend a minute trying to tell it so, and then exit.
    prompt = [process for process in survivors(processes) if not (killed and process.name().endswith("Agent"))]
    try:
        send()
        code = service.process.wait(60)
        until(lambda: not survivors(prompt), 60)
        return code
    finally:
        end_all(processes)


@pytest.mark.slow
def test_interruptions_of_a_service_at_random_moments_lose_nothing(tmp_path):
    with Service(tmp_path, "--cpus", "1") as service:
        report = kills.on_a_service(service, interruptions=4, seed=0)
    assert report.passed, report


@pytest.mark.slow
def test_interruptions_of_a_local_run_at_random_moments_lose_nothing(tmp_path):
    report = kills.in_a_local_run(tmp_path, interruptions=3, seed=0)
    assert report.passed, report


@pytest.mark.slow
def test_signals_leave_no_process_and_no_folder_and_the_job_carries_on(tmp_path):
    gate, settings = Gate(tmp_path / "gate"), {"seed": 0, "tolerance": 0, "max_iterations": 3}
    with Service(tmp_path, "--cpus", "1", prefix=["setsid"]) as service, ThreadPoolExecutor(1) as reader:
        job = service.client.submit(gate.model, **settings)
        gate.hold_in(job, "transport")
        streamed, folder = reader.submit(list, job.stream()), ray_folder(service)
        until(lambda: service.metric("steinray_open_streams") == 1)
        # To every process at once, as systemd sends it, with a stream open and a call under way.
        assert assert_ends_by_itself(service, lambda: os.killpg(service.process.pid, signal.SIGTERM)) == 0
        assert not folder.exists()

        calls = len(gate.callers())
        service.start()
        until(lambda: len(gate.callers()) > calls)
        gate.hold_in(job, "verify")
        folder = ray_folder(service)
        assert_ends_by_itself(service, service.process.kill, killed=True)

        gate.open()
        service.start()
        assert not folder.exists()
        same_draws(job.result(), service.client.submit(gate.model, **settings).result())
        assert streamed.result() == list(job.stream())
        assert [event.state for event in streamed.result() if event.type != "progress"] == [
            *("queued", "running", "succeeded")
        ]
        assert assert_ends_by_itself(service, lambda: os.killpg(service.process.pid, signal.SIGINT)) == 0
    assert "Traceback" not in service.log.read_text()


def test_sigterm_while_ray_starts_cleans_up(tmp_path):
    service = Service(tmp_path, "--cpus", "1")
    service.launch()
    try:
        folder = until(lambda: ray_folder(service))
        assert assert_ends_by_itself(service, service.process.terminate) == 0
    finally:
        service.__exit__()
    assert not folder.exists()
    assert "Traceback" not in service.log.read_text()


@pytest.mark.slow
def test_a_kill_in_the_middle_of_a_checkpoint_resumes_from_the_last_whole_one(tmp_path):
    service = Service(tmp_path, "--cpus", "1")
    usual, files = service.command, service.data_dir / "jobs"
    service.command = [usual[0], "-c", DIES_WHILE_WRITING, *usual[len(STEINRAY) :]]
    with service:
        job = service.client.submit(BANANA, seed=0)
        assert service.process.wait(200) == -signal.SIGKILL
        assert sorted(file.suffix for file in files.iterdir()) == [".calls", ".npz", ".partial"]
        service.command = usual
        service.start()
        result, unbroken = job.result(), service.client.submit(BANANA, seed=0)
        same_draws(result, unbroken.result())
        assert re.search(rf"job {job.id}: carrying on from round [1-9]", service.log.read_text())
        kept = {f"{each.id}.{suffix}" for each in (job, unbroken) for suffix in ("nc", "calls", "checkpoint.npz")}
        assert {file.name for file in files.iterdir()} == kept


@pytest.mark.slow
def test_a_damaged_checkpoint_starts_the_job_again_with_the_same_draws(service, tmp_path):
    gate = Gate(tmp_path)
    job = service.client.submit(gate.model, seed=0, workers=1, **QUICK)
    gate.hold_in(job, "transport")
    job.cancel()
    gate.open()
    unbroken = service.client.submit(gate.model, seed=0, workers=1, **QUICK).result()
    os.truncate(service.data_dir / f"jobs/{job.id}.checkpoint.npz", 500)
    same_draws(job.resume().result(), unbroken)
    assert f"{job.id}.checkpoint.npz: The checkpoint is damaged" in service.log.read_text()


@pytest.mark.slow
def test_with_no_token_given_one_is_written_for_its_owner_alone_and_a_local_client_finds_it(tmp_path, monkeypatch):
    with Service(tmp_path, "--cpus", "1", env={"STEINRAY_TOKEN": ""}) as service:
        file = service.data_dir / "token"
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        monkeypatch.delenv("STEINRAY_TOKEN", raising=False)
        monkeypatch.setenv("STEINRAY_DATA_DIR", str(service.data_dir))
        with Client(service.url) as client:
            assert client.jobs() == []
    assert file.read_text().strip() not in service.log.read_text()


@pytest.mark.parametrize("shared", ["--port", "--data-dir"])
def test_a_second_service_cannot_take_the_port_or_the_folder(service, tmp_path, shared):
    taken = {"--port": str(service.http.base_url.port), "--data-dir": str(service.data_dir)}
    command = [*STEINRAY, "serve", "--port", "0", "--data-dir", str(tmp_path), shared, taken[shared]]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 2
    assert shared in run.stderr
