"""The data directory, on a file system that is shared with other machines or people."""

import pytest

from harness import BANANA, QUICK, Gate, Service, until
from steinray_client import ServiceError


def test_the_job_store_maps_no_shared_file(service):
    assert {file.name for file in service.data_dir.glob("jobs.sqlite*")} == {"jobs.sqlite", "jobs.sqlite-wal"}


@pytest.mark.slow
def test_with_the_directory_moved_away_the_service_says_so_and_loses_nothing(tmp_path):
    gate, away = Gate(tmp_path / "gate"), tmp_path / "away"
    with Service(tmp_path, "--cpus", "1") as service:
        running, queued = service.client.submit(gate.model, seed=0), service.client.submit(BANANA, **QUICK)
        gate.wait_for_call()
        service.data_dir.rename(away)
        gate.open()
        with pytest.raises(ServiceError, match="data directory has been moved"):
            running.result()
        until(lambda: "data directory has been moved" in queued.info()["waiting"])
        (service.data_dir / "jobs").mkdir(parents=True)  # one in its place is no better
        answers = [
            service.http.get("/healthz"),
            service.http.post("/v1/jobs", json={"model": BANANA}),
            service.http.post(f"/v1/jobs/{running.id}/resume"),
            service.http.delete(f"/v1/jobs/{running.id}"),
        ]
        assert {(answer.status_code, answer.json()["code"]) for answer in answers} == {(503, "data_dir_gone")}

        (service.data_dir / "jobs").rmdir()
        away.replace(service.data_dir)
        assert service.http.get("/healthz").is_success
        running.resume()
        gate.assert_accurate(running.result())
        assert queued.result().draws["x"].shape == (16, 2)
