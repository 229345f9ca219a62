"""What earlier releases wrote still opens whole. write_samples.py makes the samples."""

import io
import json
import re
import shutil
import sqlite3
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import h5netcdf
import numpy as np
import pytest

import steinray as sr
from formats.write_samples import HARDER, harder_run
from harness import Service
from steinray import _result_file
from steinray._method import checkpoint
from steinray_service import _database

SAMPLES = sorted((Path(__file__).parent / "samples").iterdir())
TODAY = SAMPLES[0].with_name(f"store{_database.VERSION}-checkpoint{checkpoint.FORMAT}-result{_result_file.FORMAT}")


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name)
def sample(request):
    return request.param


def assert_holds(now, then):
    """Fields may be added, but none may be lost or changed."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name], value)
    else:
        assert now == then


def test_there_is_a_sample_of_todays_formats():
    assert TODAY in SAMPLES, "run write_samples.py"


def test_a_result_file_opens_whole(sample):
    (file,), then = sample.glob("data/jobs/*.nc"), json.loads((sample / "result.json").read_text())
    result = sr.load(file)
    now = {name: asdict(getattr(result, name)) for name in ("verdict", "stats")}
    now |= {name: {k: v.tolist() for k, v in getattr(result, name).items()} for name in ("draws", "particles")}
    now |= {"chains": result.chains, "optima": list(map(asdict, result.optima)), "settings": result.settings}
    assert_holds(now, {name: then[name] for name in now})


def test_a_store_opens_whole_and_its_jobs_carry_on(sample, tmp_path):
    shutil.copytree(sample / "data", tmp_path / "data")
    then = json.loads((sample / "jobs.json").read_text())
    with Service(tmp_path, "--cpus", "2", "--max-jobs", "2") as service:
        jobs = {name: service.client.job(view["id"]) for name, view in then.items()}
        assert len(service.client.jobs()) == len(jobs)
        for name in ("succeeded", "failed", "cancelled"):
            assert_holds(jobs[name].info(), then[name])
            assert len(list(jobs[name].stream())) == then[name]["last_event_id"]
        stored = json.loads((sample / "result.json").read_text())
        assert service.http.get(f"/v1/jobs/{jobs['succeeded'].id}/result").json()["draws"] == stored["draws"]
        assert np.shape(service.http.get(f"/v1/jobs/{jobs['cancelled'].id}/particles").json()["particles"]["b"]) == (
            32,
            2,
        )
        for name in ("start", "transport", "verify", "finished", "queued"):
            result = jobs[name].result(timeout=250)
            np.testing.assert_allclose([result.draws["a"].mean(), *result.draws["b"].mean(0)], [1, 2, 3], atol=0.2)
            assert result.verdict.status == "verified"
            if rounds := then[name]["progress"]["rounds"]:
                assert f"job {jobs[name].id}: carrying on from round {rounds}\n" in service.log.read_text()


def test_a_checkpoint_is_data_alone_and_none_of_it_is_dropped(sample):
    files = list(sample.rglob("*.npz"))
    assert len(files) == 7
    for file in files:
        again = io.BytesIO(checkpoint.dumps(checkpoint.loads(file.read_bytes())))
        with np.load(file, allow_pickle=False) as then, np.load(again, allow_pickle=False) as now:
            kept = {now[name].tobytes() for name in now}
            assert all(then[name].tobytes() in kept for name in then if name != "tree")


def test_todays_sample_holds_every_kind_of_record():
    trees = "".join(np.load(file)["tree"].tobytes().decode() for file in TODAY.rglob("*.npz"))
    assert set(re.findall(r'"record": "(\w+)"', trees)) == set(checkpoint._RECORDS)


@pytest.mark.parametrize("name", HARDER)
def test_a_harder_run_carries_on_and_is_the_same_when_rebuilt_at_every_step(sample, name):
    state = checkpoint.loads((sample / f"{name}.checkpoint.npz").read_bytes())
    unbroken, broken = harder_run(name, state), harder_run(name, state)
    for _ in range(4):
        broken = harder_run(name, checkpoint.loads(checkpoint.dumps(broken.state)))
        for run in (broken, unbroken):
            run.step()
        np.testing.assert_array_equal(broken.state.latest, unbroken.state.latest)
    assert (unbroken.state.latest != state.latest).any(1).mean() > 0.5


def test_newer_formats_are_refused_and_left_as_they_are(tmp_path):
    shutil.copytree(TODAY / "data", tmp_path, dirs_exist_ok=True)
    store, result = tmp_path / "jobs.sqlite", next(tmp_path.glob("jobs/*.nc"))
    with closing(sqlite3.connect(store)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with h5netcdf.File(result, "a") as file:
        file.attrs["steinray_format"] = 99
    np.savez(later := io.BytesIO(), tree=np.frombuffer(b'{"format": 99}', np.uint8))
    before = store.read_bytes()
    for opening in (
        lambda: _database.Database(store),
        lambda: sr.load(result),
        lambda: checkpoint.loads(later.getvalue()),
    ):
        with pytest.raises(sr.InputError, match="has format 99"):
            opening()
    assert store.read_bytes() == before
