"""What earlier releases wrote still opens whole. write_samples.py makes the samples."""

import io
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import asdict, fields
from pathlib import Path

import h5netcdf
import numpy as np
import pytest

import steinray as sr
from formats.write_samples import LOCAL, black_box, harder_run
from harness import Service
from steinray._method import checkpoint
from steinray._method.evaluation import call_format
from steinray._method.evaluation.recheck import RECHECKED
from steinray._records import BY_TAG
from steinray._results import netcdf
from steinray_service import _database

SAMPLES = sorted((Path(__file__).parent / "samples").iterdir())
TODAY = SAMPLES[0].with_name(f"store{_database.VERSION}-checkpoint{checkpoint.FORMAT}-result{netcdf.FORMAT}")

EARLIER_NAMES = {"roaming": "delayed_acceptance", "slides": "funnel", "scale_shift": "funnel"}


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name)
def sample(request):
    return request.param


def assert_holds(now, then):
    """Fields may be added, but none may be lost or changed."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name], value)
    elif isinstance(then, list) and then and isinstance(then[0], dict):
        for each, old in zip(now, then, strict=True):
            assert_holds(each, old)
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


@pytest.mark.slow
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
    assert len(files) >= 7
    for file in files:
        again = io.BytesIO(checkpoint.dumps(checkpoint.loads(file.read_bytes())))
        with np.load(file, allow_pickle=False) as then, np.load(again, allow_pickle=False) as now:
            kept = {now[name].tobytes() for name in now}
            assert all(then[name].tobytes() in kept for name in then if name != "tree")


def tree_of(file):
    with np.load(file) as arrays:
        return arrays["tree"].tobytes()


def test_todays_sample_holds_every_record_with_every_field():
    """So renaming a tag or a field, without a new format and its migration, fails here."""
    stored = {}
    for file in TODAY.rglob("*.npz"):
        json.loads(
            tree_of(file), object_hook=lambda node: stored.update({node.get("record"): node.get("fields")}) or node
        )
    ours = {tag: kind for tag, kind in BY_TAG.items() if kind.__module__.startswith("steinray.")}
    del ours["scale_shift"]  # which only earlier samples hold
    assert {tag: set(names) for tag, names in stored.items() if tag} == {
        tag: {field.name for field in fields(kind)} for tag, kind in ours.items()
    }


@pytest.mark.parametrize(
    "file", [file for sample in SAMPLES for file in sorted(sample.glob("*.npz"))], ids=lambda file: file.name
)
def test_a_harder_run_carries_on_and_is_the_same_when_rebuilt_at_every_step(file):
    name, state = file.name.partition(".")[0], checkpoint.loads(file.read_bytes())
    name = EARLIER_NAMES.get(name, name)
    unbroken, broken = harder_run(name, state), harder_run(name, state)
    for _ in range(4):
        broken = harder_run(name, checkpoint.loads(checkpoint.dumps(broken.state)))
        for run in (broken, unbroken):
            run.step()
        np.testing.assert_array_equal(broken.state.latest, unbroken.state.latest)
    before = state.tempering.points.values[: state.particles] if state.tempering else state.latest
    if before is None:  # a search has no particles yet
        assert broken.spent.tally.calls == unbroken.spent.tally.calls > state.spent.tally.calls
    else:
        assert (unbroken.state.latest != before).any(1).mean() > 0.5


WITH_LOCAL_STORES = [sample / "local" for sample in SAMPLES if sample.name != "store1-checkpoint1-result1"]


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize("folder", WITH_LOCAL_STORES, ids=lambda folder: folder.parent.name)
def test_a_local_store_holds_its_calls_and_carries_on(folder, name, tmp_path):
    store, before = shutil.copytree(folder / name, tmp_path / name), json.loads((folder / "inputs.json").read_text())
    calls = [call for _, call in call_format.scan((store / "calls").read_bytes())]
    assert [np.frombuffer(call.inputs, "<f8")[0] for call in calls] == before[name]
    seen = []
    result = sr.sample(black_box(LOCAL[name][0], seen), store=store, progress=False)
    assert result.verdict.status == "verified"
    assert (result.draws["a"].mean(), result.draws["a"].std()) == pytest.approx((1, 0.5**0.5), abs=0.05)
    assert len(set(seen) & set(before[name])) <= RECHECKED
    assert result.stats.model_calls == len({*seen, *before[name]})


@pytest.mark.parametrize("folder", WITH_LOCAL_STORES, ids=lambda folder: folder.parent.name)
def test_an_emulated_result_keeps_its_check_and_its_calls(folder):
    earlier = sr.load(folder / "checked.nc")
    assert earlier.emulation.error < 0.05 < earlier.emulation.checked
    again = sr.sample(black_box(simulator=True), reuse=earlier, seed=0, progress=False)
    assert again.verdict.status == "verified"
    assert again.stats.model_calls < earlier.stats.model_calls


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


def rewritten(file, old, new):
    """The bytes of a whole checkpoint, in whose tree some text has been replaced."""
    with np.load(file) as arrays:
        assert old in tree_of(file)
        changed = dict(arrays) | {"tree": np.frombuffer(tree_of(file).replace(old, new), np.uint8)}
    np.savez(content := io.BytesIO(), **changed)
    return content.getvalue()


@pytest.mark.parametrize(("old", "new"), [(b'"ensemble", "fields"', b'"swarm", "fields"'), (b'"calm"', b'"quiet"')])
def test_a_checkpoint_that_is_not_understood_is_not_called_damaged(old, new):
    with pytest.raises(checkpoint.UnknownCheckpoint, match="does not understand the checkpoint"):
        checkpoint.loads(rewritten(TODAY / "mixing.checkpoint.npz", old, new))


def test_a_job_whose_checkpoint_is_not_understood_fails_and_keeps_it(tmp_path):
    shutil.copytree(TODAY / "data", tmp_path / "data")
    job_id = json.loads((TODAY / "jobs.json").read_text())["start"]["id"]
    file = tmp_path / f"data/jobs/{job_id}.checkpoint.npz"
    file.write_bytes(content := rewritten(file, b'"record": "plan"', b'"record": "from_the_future"'))
    with Service(tmp_path, "--cpus", "1") as service:
        with pytest.raises(sr.InputError, match=r"from_the_future.* left as it is"):
            service.client.job(job_id).result()
        assert service.client.job(job_id).info()["error"]["code"] == "unknown_checkpoint"
    assert file.read_bytes() == content


def test_any_flipped_bit_in_a_checkpoint_is_damage_or_changes_nothing():
    file = min(TODAY.rglob("*.npz"), key=lambda file: file.stat().st_size)
    whole, rng, damaged = file.read_bytes(), np.random.default_rng(0), 0

    def contents(content):
        with np.load(io.BytesIO(checkpoint.dumps(checkpoint.loads(content)))) as arrays:
            return [array.tobytes() for array in arrays.values()]

    original = contents(whole)
    for place in [*rng.integers(len(whole), size=100), *range(len(whole) - 300, len(whole))]:  # the last, its directory
        spoilt = bytearray(whole)
        spoilt[place] ^= 1 << rng.integers(8)
        try:
            assert contents(bytes(spoilt)) == original
        except checkpoint.DamagedCheckpoint:
            damaged += 1
    assert damaged > 100
