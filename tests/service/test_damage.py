"""Damaged files and ambiguous requests are named, and never taken for something else."""

import io
import json
import shutil
import zipfile
from contextlib import closing

import numpy as np
import pytest

import steinray as sr
from harness import BANANA, QUICK, ROOT, same_draws, until
from steinray._method import checkpoint
from steinray_cli._main import main
from steinray_service._admission import parse
from steinray_service._database import Database
from steinray_service._problems import DamagedStore, problem_of
from steinray_service._store import Store

SAMPLES = sorted((ROOT / "tests/formats/samples").iterdir())
PAGE = 4096
TWO_PRIORS = (
    b'{"model": {"kind": "formula", "formula": "y ~ a * x", "data": "x,y\\n1,2", "prior": {"a": 1, "\\u0061": 2}}}'
)


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(SAMPLES[0] / "data", tmp_path / "data")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda whole: None,
        lambda whole: b"",
        lambda whole: whole[:1],
        lambda whole: whole[: 3 * PAGE],
        lambda whole: bytes(PAGE) + whole[PAGE:],
        lambda whole: whole[: 2 * PAGE] + bytes(PAGE) + whole[3 * PAGE :],
    ],
    ids=["absent", "empty", "one byte", "cut", "no header", "a zeroed page"],
)
def test_a_damaged_store_stops_the_service_and_is_left_as_it_is(data, spoil, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
    file = data / "jobs.sqlite"
    file.unlink() if (spoilt := spoil(file.read_bytes())) is None else file.write_bytes(spoilt)
    assert main(["serve", "--port", "0", "--data-dir", str(data)]) == 2
    assert f"The job store {file} is damaged" in capsys.readouterr().err
    assert (file.read_bytes() if file.exists() else None) == spoilt


def test_a_damaged_row_is_named_when_it_is_read(data):
    file = data / "jobs.sqlite"
    file.write_bytes(file.read_bytes().replace(b'"created_at":', b'"created_at";'))
    with closing(Database(file)) as database, pytest.raises(DamagedStore, match="restore the data directory") as caught:
        Store(database, print).page(10, None, None)
    assert problem_of(caught.value).code == "store_damaged"


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_a_checkpoint_whose_directory_hides_arrays_is_damaged_and_not_unknown(sample):
    for file in sorted(sample.glob("*.npz")):
        with zipfile.ZipFile(file) as archive:
            second = archive.start_dir + 46 + len(archive.filelist[0].filename) + len(archive.filelist[0].extra)
        spoilt = bytearray(file.read_bytes())
        spoilt[second + 33] ^= 0x80  # the length of this entry's comment, which then covers the later entries
        assert len(np.load(io.BytesIO(spoilt))) == 2
        with pytest.raises(checkpoint.DamagedCheckpoint, match="lacks the array"):
            checkpoint.loads(bytes(spoilt))


@pytest.mark.slow
def test_a_damaged_result_is_never_served_and_a_resume_writes_it_again(service):
    job = service.client.submit(BANANA, workers=1, **QUICK)
    result, file = job.result(), service.data_dir / f"jobs/{job.id}.nc"
    whole = file.read_bytes()
    for spoilt in (whole[:-100], whole.replace(result.draws["x"][0].tobytes(), bytes(16))):
        file.write_bytes(spoilt)
        for form in ("netcdf", "json", "csv"):
            answer = service.http.get(f"/v1/jobs/{job.id}/result", params={"format": form})
            assert (answer.status_code, answer.json()["code"]) == (500, "result_damaged")
            assert file.name in answer.json()["detail"]
    same_draws(job.resume().result(), result)


def test_a_repeated_key_is_refused_but_a_stored_request_still_opens(service):
    job = service.client.submit(BANANA, workers=1, **QUICK)
    job.cancel()
    for route, body, key in [
        ("/v1/jobs", TWO_PRIORS, "a"),
        ("/v1/jobs", b'\xef\xbb\xbf{"seed": 1, "seed": 2, "model": %s}' % json.dumps(BANANA).encode(), "seed"),
        (f"/v1/jobs/{job.id}/resume", b'{"min_ess": 1e5, "min_ess": 1e6}', "min_ess"),
    ]:
        answer = service.http.post(route, content=body)
        assert answer.status_code == 422
        assert f"The key {key!r} is given 2 times" in answer.json()["detail"]
    assert parse(TWO_PRIORS).model.prior == {"a": 2}


@pytest.mark.slow
def test_control_characters_reach_neither_the_log_nor_the_terminal(service, capsys, monkeypatch):
    source = "import steinray as sr\nmodel = sr.Likelihood(lambda p: None, {'a\\x1b[2J\\nforged': 'normal(0, 1)'})"
    job = service.client.submit({"kind": "python", "source": source}, workers=1)
    with pytest.raises(sr.ModelError):
        job.result()
    until(lambda: "a\\x1b[2J\\nforged" in service.log.read_text(), 10)
    monkeypatch.setenv("STEINRAY_TOKEN", service.env["STEINRAY_TOKEN"])
    assert main(["result", job.id, "--url", service.url]) == 1
    assert "a\\x1b[2J" in capsys.readouterr().err
