"""Each kind of model reaches the workers, and each mistake in one comes back with its cause."""

import importlib
import linecache
import sys
import threading

import numpy as np
import pytest

import steinray as sr
from harness import BANANA, QUICK, python_model
from steinray._jobs.specs import PickleSpec
from steinray_client import ServiceError

RAISES = """import steinray as sr

def solve(x):
    raise RuntimeError("the mesh is tangled \\udc80")

model = sr.LogDensity(lambda x: solve(x), 2)
"""


def particles(service, model, **settings):
    return service.client.submit(model, seed=0, workers=1, **QUICK | settings).result().particles["x"]


def local_particles(model):
    return sr.sample(model, seed=0, progress=False, **QUICK).particles["x"]


@pytest.mark.parametrize(
    "model",
    [
        BANANA,
        {"kind": "import", "entry": "steinray.examples:double_banana"},
        {
            "kind": "python",
            "source": "import steinray as sr\r\ndef build(name):\r\n    return getattr(sr.examples, name)()",
            "entry": "build",
            "args": {"name": "double_banana"},
        },
        sr.examples.double_banana(),
    ],
    ids=["builtin", "import", "python", "pickle"],
)
def test_every_kind_gives_the_particles_of_the_same_model_run_here(service, model):
    np.testing.assert_allclose(particles(service, model), local_particles(sr.examples.double_banana()), atol=1e-9)


def test_local_modules_travel_by_value_even_when_they_import_each_other(service, tmp_path, monkeypatch):
    (tmp_path / "my_lab").mkdir()  # with no __init__.py
    (tmp_path / "my_lab/units.py").write_text("import my_lab.physics\nCENTRE = 7.0\n")
    (tmp_path / "my_lab/physics.py").write_text(
        "import my_lab.units\nclass Well:\n    def logp(self, x):\n"
        "        return -((x - my_lab.units.CENTRE) ** 2).sum()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    physics = importlib.import_module("my_lab.physics")
    try:
        model = sr.LogDensity(lambda x: physics.Well().logp(x), 2)
        np.testing.assert_allclose(particles(service, model), local_particles(model), atol=1e-9)
    finally:
        for name in ("my_lab.physics", "my_lab.units", "my_lab"):
            del sys.modules[name]


def test_a_traceback_shows_the_lines_of_a_notebook_cell_which_no_worker_can_read(service, monkeypatch):
    cell, names = "def logp(x):\n    def inner():\n        return {}['depth']\n    return inner()\n", {}
    monkeypatch.setitem(linecache.cache, "<cell 7>", (0, None, cell.splitlines(keepends=True), "<cell 7>"))
    exec(compile(cell, "<cell 7>", "exec"), names)
    with pytest.raises(sr.ModelError) as caught:
        particles(service, sr.LogDensity(names["logp"], 1))
    assert '"<cell 7>", line 4, in logp\n    return inner()' in caught.value.traceback
    assert '"<cell 7>", line 3, in inner\n    return {}[' in caught.value.traceback


@pytest.mark.slow
def test_a_jax_model_keeps_its_float64_data(service):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    centre = jax.numpy.array([1 + 3e-8, 2 - 3e-8])  # float32 would round both, by 30 sds
    model = sr.from_jax(lambda x: -0.5 * (((x - centre) / 1e-9) ** 2).sum(), 2)
    assert abs(particles(service, model).mean(0) - np.array(centre)).max() < 2e-9


def test_what_cannot_be_pickled_gets_the_factory_form_which_works(service):
    def build():
        lock = threading.Lock()
        return sr.LogDensity(lambda x: -(x @ x) - lock.locked(), 2)

    with pytest.raises(sr.ModelError, match=r"(?s)cannot be pickled.*lock.*def build\(\)"):
        service.client.submit(build())
    np.testing.assert_allclose(particles(service, build), local_particles(build), atol=1e-9)


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"model": BANANA, "partciles": 10}, "partciles", "Did you mean 'particles'"),
        ({"model": BANANA, "particles": 1}, "particles", "greater than or equal to 4, not 1"),
        ({"model": BANANA, "seed": 2**53}, "seed", "less than"),
        ({"model": BANANA | {"name": "double_bananna"}}, "model.name", "Did you mean 'double_banana'"),
        ({"model": BANANA | {"args": {"ripe": 1}}}, "model.args", "ripe"),
        ({"model": {"kind": "fortran"}}, "model", "'builtin'"),
        ({"model": {"kind": "python"}}, "model.source", "required"),
        ({}, "model", "required"),
        *(
            ({"model": PickleSpec.of(None).model_dump() | {name: value}}, f"model.{name}", words)
            for name, value, words in [
                ("python", "3.4", "pickled under python 3.4"),
                ("steinray", "0.0.1", "pickled under steinray 0.0.1"),
                ("data", "%", "not base64"),
            ]
        ),
    ],
)
def test_a_bad_request_names_its_field_and_makes_no_job(service, body, field, words):
    before = len(service.client.jobs())
    response = service.http.post("/v1/jobs", json=body)
    (fault,) = response.json()["errors"]
    assert (response.status_code, response.json()["code"], fault["field"]) == (422, "invalid_input", field)
    assert words in fault["message"]
    assert len(service.client.jobs()) == before


def test_the_client_reports_bad_input(service):
    with pytest.raises(sr.InputError, match="Did you mean 'particles'"):
        service.client.submit(BANANA, partciles=10)
    with pytest.raises(sr.InputError, match="model must be a model"):
        service.client.submit("double_banana")
    with pytest.raises(ServiceError, match="no built-in model 'apple'") as caught:
        service.client.submit(BANANA | {"name": "apple"})
    assert caught.value.status == 422


@pytest.mark.parametrize(
    ("model", "words", "frame"),
    [
        (python_model("x = 1\ndef model(:"), "SyntaxError", 'File "<model>", line 2'),
        (python_model(RAISES), "RuntimeError: the mesh is tangled", 'File "<model>", line 4, in solve\n    raise'),
        (python_model("import sys\nsys.exit(4)"), "SystemExit: 4", "sys.exit(4)"),
        (python_model("import steinray as sr\nmodle = sr.examples.double_banana()"), "Did you mean 'modle'", None),
        (
            sr.InverseProblem(lambda p: [1, 2], [1, 2, 3], {"a": "normal(0, 1)"}, 1),
            r"shape \(3,\), but returned shape \(2,\)",
            None,
        ),
        ({"kind": "import", "entry": "not_installed:model"}, "No module named 'not_installed'", "ModuleNotFound"),
        (PickleSpec.of(None).model_dump() | {"data": "AAAA"}, "Unpickling the model", "UnpicklingError"),
    ],
    ids=["syntax", "exception", "exit", "entry", "shape", "import", "pickle"],
)
def test_a_fault_in_the_model_fails_its_job_with_the_users_own_traceback(service, model, words, frame):
    job = service.client.submit(model, workers=1)
    with pytest.raises(sr.ModelError, match=words) as caught:
        job.result()
    problem, traceback = job.info()["error"], caught.value.traceback
    assert (problem["code"], problem["traceback"]) == ("model_error", traceback)
    assert frame in traceback if frame else traceback is None
    assert "/steinray" not in (traceback or "")
    assert list(job.stream())[-1].state == "failed"
    assert service.http.get(f"/v1/jobs/{job.id}/result").json()["code"] == "job_failed"


@pytest.mark.slow
def test_the_service_takes_the_next_job_and_a_failed_one_resumes_once_its_cause_is_gone(service, tmp_path):
    licence = tmp_path / "licence"

    def logp(x):
        return -float(licence.read_text()) * (x @ x)

    job = service.client.submit(sr.LogDensity(logp, 2), workers=1, **QUICK)
    following = service.client.submit(BANANA, workers=1, **QUICK)
    with pytest.raises(sr.ModelError, match=r"(?s)FileNotFoundError.*in logp") as caught:
        job.result()
    assert len(caught.value.parameters["x"]) == 2
    assert following.result().draws["x"].shape == (16, 2)
    licence.write_text("1")
    assert job.resume().result().stats.failed_calls == 0
    assert job.info()["error"] is None


def test_the_built_in_models_are_listed(service):
    listed = service.http.get("/v1/models").json()["models"]
    assert [model["name"] for model in listed] == sr.examples.__all__
    assert all(model["description"] for model in listed)
