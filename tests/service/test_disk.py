"""A disk that is really full: a small tmpfs, in a mount namespace that only the service sees."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import BANANA, QUICK, Gate, Service, same_draws, until
from steinray_client import ServiceError


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    """The service, and its disk as this process reaches it."""
    folder = tmp_path_factory.mktemp("cramped")
    (folder / "data").mkdir()
    mount = 'mount -t tmpfs -o size=8m tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--mount", "sh", "-c", mount, str(folder / "data")]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount a file system")
    with Service(folder, "--cpus", "2", "--max-jobs", "2", prefix=prefix) as service:
        yield service, Path(f"/proc/{service.process.pid}/root{service.data_dir}")


@contextlib.contextmanager
def filled(disk):
    def top_up():
        with (disk / "filler").open("ab", buffering=0) as filler, contextlib.suppress(OSError):
            while True:
                filler.write(bytes(4096))

    top_up()
    try:
        yield top_up
    finally:
        (disk / "filler").unlink()


@pytest.mark.slow
def test_a_job_too_large_for_the_disk_fails_and_the_one_beside_it_does_not(cramped, tmp_path):
    service, _ = cramped
    beside, large = Gate(tmp_path / "beside"), Gate(tmp_path / "large", dimension=100)
    job = service.client.submit(beside.model, tolerance=0.01)
    beside.hold_in(job, "transport")
    large.open()
    with pytest.raises(ServiceError, match="disk is full") as caught:
        service.client.submit(large.model, particles=400).result()
    assert (caught.value.status, caught.value.problem["code"]) == (507, "disk_full")
    beside.open()
    beside.assert_accurate(job.result())
    for job in service.client.jobs():
        job.delete()


@pytest.mark.slow
def test_a_disk_that_fills_fails_the_running_job_which_resumes_when_there_is_room(cramped, tmp_path):
    service, disk = cramped
    gate, settings = Gate(tmp_path), {"seed": 0, "workers": 2, **QUICK}
    earlier = service.client.submit(BANANA, **QUICK)
    draws = earlier.result()
    job, queued = (service.client.submit(gate.model, **settings) for _ in range(2))
    queued.cancel()
    gate.hold_in(job, "transport")
    with filled(disk):
        gate.open()
        with pytest.raises(ServiceError, match="disk is full"):
            job.result()
        same_draws(earlier.result(), draws)
        queued.resume()
        until(lambda: "disk space" in queued.info()["waiting"])
    same_draws(job.resume().result(), queued.result())


@pytest.mark.slow
def test_on_a_full_disk_a_submission_is_refused_and_a_delete_still_works(cramped):
    service, disk = cramped
    jobs = [service.client.submit(BANANA).cancel() for _ in range(3)]
    until((disk / "reserve").exists)
    before = len(service.client.jobs())
    with filled(disk) as top_up:
        accepted = 0
        for size in (10**6, 10**5, 10**4, 0):  # until SQLite's log has no room of its own left either
            while (response := service.http.post("/v1/jobs", content=_padded(size))).is_success:
                accepted += 1
                top_up()
            assert (response.status_code, response.json()["code"]) == (507, "disk_full")
        for job in jobs:
            job.delete()
        assert len(service.client.jobs()) == before + accepted - len(jobs)
        assert service.http.get("/healthz").is_success


def _padded(size):
    return b'{"model": {"kind": "builtin", "name": "double_banana"}}'.ljust(size)
