"""The models that earlier releases pickled still load, and mean what they meant. write_pickles.py makes the samples."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import steinray as sr
from formats.write_pickles import evaluated
from harness import Service
from models import bridge_server
from models.probing import serving
from steinray._jobs.renames import EARLIER_RELEASES
from steinray._jobs.specs import PYTHON, PickleSpec

FOLDER = Path(__file__).parent / "pickles"
# A pickled function holds bytecode, which only the same minor version of Python can run.
SAMPLES = sorted(FOLDER.glob(f"*-python{PYTHON}"))
COMPILED = ("jax", "jax_in_float64", "numpyro", "pymc")


def expected(sample):
    return json.loads((sample / "expected.json").read_text())


def spec_of(sample, name):
    with closing(sqlite3.connect(f"file:{sample}/data/jobs.sqlite?immutable=1", uri=True)) as store:
        (body,) = store.execute("SELECT body FROM requests WHERE job = ?", [expected(sample)[name]["id"]]).fetchone()
    return PickleSpec(**json.loads(body)["model"])


@pytest.fixture(scope="module")
def bridge():
    with serving(bridge_server.__file__) as url:
        yield url


def test_every_earlier_release_has_a_sample():
    assert {f"steinray{version}" for version in EARLIER_RELEASES} <= {
        path.name.split("-")[0] for path in FOLDER.iterdir()
    }


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        pytest.param(sample, name, id=f"{sample.name}-{name}", marks=[pytest.mark.slow] * (name in COMPILED))
        for sample in SAMPLES
        for name in expected(sample)
    ],
)
def test_a_pickled_model_gives_the_density_that_it_gave(sample, name, bridge, request):
    if name == "jax_in_float64":  # loading it changes JAX's global setting
        jax = pytest.importorskip("jax")
        request.addfinalizer(lambda before=jax.config.jax_enable_x64: jax.config.update("jax_enable_x64", before))
    spec = spec_of(sample, name)
    spec.preview()
    for quantity, now in evaluated(spec.load(), bridge).items():
        tolerance = 1e-7 if quantity == "gradient" else 1e-12
        np.testing.assert_allclose(now, expected(sample)[name][quantity], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("sample", SAMPLES[:1], ids=lambda sample: sample.name)
def test_the_first_samples_need_the_table_of_renames(sample, monkeypatch):
    monkeypatch.setattr("steinray._jobs.pickling.loads", pickle.loads)
    with pytest.raises(sr.ModelError, match="Unpickling the model"):
        spec_of(sample, "noise_poisson").load()


def test_a_pickle_from_a_later_release_is_refused():
    spec = PickleSpec.of(sr.examples.double_banana()).model_copy(update={"steinray": "99.0.0"})
    with pytest.raises(sr.InputError, match=r"pickled under steinray 99\.0\.0"):
        spec.preview()


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_a_queue_of_pickled_jobs_runs(sample, tmp_path):
    shutil.copytree(sample / "data", tmp_path / "data")
    # Their server's address is in the pickle, and 32 particles are too few for the others.
    left_out = ("umbridge", "umbridge_density", "conditioned_diffusion", "neural_network", "double_banana")
    with Service(tmp_path, "--cpus", "2", "--max-jobs", "2") as service:
        jobs = {name: service.client.job(entry["id"]) for name, entry in expected(sample).items()}
        for name in left_out:
            jobs.pop(name).cancel()
        assert {name: job.result().verdict.status for name, job in jobs.items()} == dict.fromkeys(jobs, "verified")
