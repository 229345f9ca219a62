"""The `steinray` command: what it prints, and its exit codes."""

import json
import signal
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest

import steinray as sr
from harness import BANANA, QUICK, STEINRAY, TOKEN, Gate, end_all, free_port, survivors, until
from steinray_cli._main import main

MODEL = """
import steinray as sr
from centre_of_test import CENTRE

def logp(x):
    return -0.5 * ((x - CENTRE) ** 2).sum(1)

print("the model is loading")
model = sr.LogDensity(logp, 2, vectorized=True)

def broken():
    return sr.LogDensity(lambda x: {}["pressure"], 2)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory. It holds a model that imports the file beside it."""
    (tmp_path / "my models").mkdir()
    (tmp_path / "my models/model.py").write_text(MODEL)
    (tmp_path / "my models/centre_of_test.py").write_text("CENTRE = 5")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    return tmp_path


@pytest.fixture
def command(capsys, folder):
    """Runs a command in this process, which is quicker. Gives its exit code, output and errors."""

    def run(*arguments):
        return main(arguments), *capsys.readouterr()

    return run


def process(*arguments):
    return subprocess.run([*STEINRAY, *arguments], capture_output=True, text=True, timeout=250)


def interrupted(arguments, ready):
    """Ctrl-C, once `ready()`. Gives what the command said, and checks that it left no process."""
    with subprocess.Popen([*STEINRAY, *arguments], stderr=subprocess.PIPE, text=True) as running:
        processes = [psutil.Process(running.pid)]
        try:
            ready()
            processes += processes[0].children(recursive=True)
            running.send_signal(signal.SIGINT)
            errors = running.communicate(timeout=100)[1]
            until(lambda: not survivors(processes), 60)
        finally:
            end_all(processes)
    assert running.returncode == 130
    assert "Traceback" not in errors
    return errors


@pytest.mark.parametrize("remote", [False, True])
def test_run_prints_nothing_but_the_result_and_saves_it(request, folder, remote):
    where = ["--url", request.getfixturevalue("service").url] if remote else []
    run = process("run", "my models/model.py", "--seed", "4", "--workers", "1", "--out", "fit.nc", "--json", *where)
    assert run.returncode == 0, run.stderr
    printed, saved = json.loads(run.stdout), sr.load(folder / "fit.nc")
    assert (printed["verdict"]["status"], saved.settings["seed"]) == ("verified", 4)
    np.testing.assert_array_equal(printed["draws"]["x"], saved.draws["x"])
    np.testing.assert_allclose(saved.draws["x"].mean(0), 5, atol=0.15)
    assert "verify" in run.stderr
    if remote:
        again = process("run", "my models/model.py", "--init", "fit.nc", "--particles", "200", "--json", *where)
        assert json.loads(again.stdout)["settings"]["particles"] == 200


@pytest.mark.parametrize(
    ("argument", "words", "remote"),
    [
        ("my models/model.py:broken", ("KeyError: 'pressure'", 'model.py", line 12'), False),
        ("my models/model.py:broken", ("KeyError: 'pressure'", 'model.py", line 12'), True),
        ("typo.py", ("SyntaxError", "line 2", "model = (1 +"), True),
    ],
)
def test_a_fault_in_the_model_exits_with_1_and_the_users_traceback(request, folder, argument, words, remote):
    (folder / "typo.py").write_text("import steinray\nmodel = (1 +\n")
    where = ["--url", request.getfixturevalue("service").url] if remote else []
    run = process("run", argument, "--workers", "1", *where)
    assert (run.returncode, run.stdout) == (1, "")
    assert all(word in run.stderr for word in words), run.stderr
    assert "/steinray/_" not in run.stderr


NEEDLE = """
import numpy as np, steinray as sr
model = sr.LogDensity(
    lambda p: np.logaddexp(-p["a"] ** 2 / 2, 12 - ((p["a"] - 2.5) / 1e-4) ** 2 / 2), {"a": sr.Real()}, vectorized=True
)
"""


@pytest.mark.slow
def test_guesses_reach_the_search_through_a_service(service, command, folder):
    (folder / "needle.py").write_text(NEEDLE)
    guesses = "--guess", "a=-1", "--guess", '{"a": 2.5001}'
    code, output, _ = command("run", "needle.py", *guesses, "--seed", "0", "--json", "--url", service.url)
    assert code == 0
    assert json.loads(output)["optima"][0]["parameters"]["a"] == pytest.approx(2.5, abs=1e-5)


def test_an_unverified_result_exits_with_3_and_an_unchecked_one_with_0(service, command, folder):
    short, unchecked = (service.client.submit(BANANA, workers=1, **s) for s in ({"max_rounds": 25}, QUICK))
    code, out, _ = command("watch", short.id, "--url", service.url)
    assert code == 3
    assert all(word in out for word in ("x[1]", "unverified", "max_rounds"))
    draws = unchecked.result().draws["x"]
    assert command("result", unchecked.id, "--url", service.url, "--out", "draws.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv(folder / "draws.csv")[["x[0]", "x[1]"]], draws)
    printed = command("result", unchecked.id, "--url", service.url, "--json")[1]
    assert json.loads(printed) == service.http.get(f"/v1/jobs/{unchecked.id}/result").json()


def test_jobs_cancel_resume_and_result(service, command, folder, monkeypatch):
    monkeypatch.setenv("STEINRAY_URL", service.url)
    gate = Gate(folder)
    job = service.client.submit(gate.model, workers=1, tolerance=0.01)
    gate.hold_in(job, "transport")
    assert command("jobs")[1].splitlines()[1].split()[:3] == [job.id, "running", "transport"]
    assert json.loads(command("jobs", "--json")[1])["jobs"][0]["id"] == job.id
    assert command("result", job.id) == (
        1,
        "",
        f"steinray: job {job.id} is still running. `steinray watch {job.id}` waits for it.\n",
    )
    assert command("resume", job.id)[0] == 1
    assert command("cancel", job.id)[:2] == (0, f"{job.id} cancelled\n")
    assert command("watch", job.id)[0] == 1
    gate.open()
    assert command("resume", job.id)[0] == command("watch", job.id)[0] == 0
    assert command("watch", "../jobs")[0] == command("cancel", "nothing")[0] == 2


@pytest.mark.slow
def test_jobs_are_named_found_and_deleted(service, command, folder, monkeypatch):
    monkeypatch.setenv("STEINRAY_URL", service.url)
    (folder / "hump.py").write_text("import steinray as sr\nmodel = sr.LogDensity(lambda x: -x @ x, 1)")
    for more in ([], ["--name", "second hump"]):
        assert command("run", "hump.py", "--url", service.url, "--workers=1", "--no-verify", *more)[0] == 0
    rows = [row.split(maxsplit=7) for row in command("jobs", "--search", "HUMP")[1].splitlines()[1:]]
    assert [row[-1] for row in rows] == ["second hump", "hump.py"]
    assert len(command("jobs", "--search", "hump", "--state", "failed")[1].splitlines()) == 1
    assert command("delete", rows[0][0])[:2] == (0, f"{rows[0][0]} deleted\n")
    assert command("delete", rows[0][0])[0] == 2
    live = service.client.submit(Gate(folder).model)
    code, _, errors = command("delete", live.id)
    live.cancel()
    assert (code, "Cancel it first" in errors) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "absent.py"], "There is no file absent.py"),
        (["run", "my models/model.py", "--partciles", "9"], "Did you mean '--particles'"),
        (["run", "my models/model.py", "--particles", "many"], "particles: Input should be a valid integer"),
        (["run", "my models/model.py", "--out", "absent/fit.nc"], "cannot write absent/fit.nc"),
        (["run", "my models/model.py", "--init", "absent.nc"], "There is no file absent.nc"),
        (["run", "my models/model.py", "--init", "my models/model.py"], "is not a steinray result file"),
        (["jobs", "--url", "localhost"], "url must look like"),
    ],
)
def test_bad_input_exits_with_2_before_anything_runs(command, arguments, words):
    code, out, errors = command(*arguments)
    assert (code, out) == (2, "")
    assert words in errors


def test_no_service_or_a_wrong_token_exits_with_1(service, command, monkeypatch):
    code, _, errors = command("jobs", "--url", f"http://127.0.0.1:{free_port()}")
    assert (code, "Is `steinray serve` running" in errors) == (1, True)
    monkeypatch.setenv("STEINRAY_TOKEN", "wrong")
    code, _, errors = command("jobs", "--url", service.url)
    assert (code, "token is missing or wrong" in errors) == (1, True)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.slow
def test_ctrl_c_stops_an_embedded_ray_but_not_a_job_on_the_service(request, folder, remote):
    (folder / "slow.py").write_text(
        "import pathlib, time, steinray as sr\n"
        f"model = sr.LogDensity(lambda x: pathlib.Path({str(folder / 'called')!r}).touch() or time.sleep(300), 1)"
    )
    service = request.getfixturevalue("service") if remote else None
    arguments = ["run", "slow.py", "--workers", "1", *(["--url", service.url] if remote else [])]
    errors = interrupted(arguments, lambda: until((folder / "called").exists))
    if remote:
        job = service.client.jobs()[0]
        assert (job.state, job.cancel().state) == ("running", "cancelled")
        assert f"steinray watch {job.id}" in errors


def test_ctrl_c_during_the_imports_is_quiet(folder):
    (folder / "numpy.py").write_text("import time\nopen('importing', 'w').close()\ntime.sleep(300)")
    assert interrupted(["jobs"], lambda: until((folder / "importing").exists)) == ""


@pytest.mark.slow
def test_run_keeps_a_default_store_until_it_ends_well(command, folder, monkeypatch):
    monkeypatch.setenv("STEINRAY_DATA_DIR", str(folder / "home"))
    run = ["run", "my models/model.py", "--workers", "1", "--json"]
    code, out, errors = command(*run, "--max-rounds", "5")
    (store,) = (folder / "home/runs").iterdir()
    assert (code, f"The run is saved in {store}" in errors) == (3, True)
    code, finished, errors = command(*run)
    assert (code, f"Carrying on with the run in {store}" in errors) == (0, True)
    assert json.loads(finished)["settings"]["seed"] == json.loads(out)["settings"]["seed"]
    assert not store.exists()


@pytest.mark.slow
def test_a_changed_model_sets_the_default_store_aside_but_not_the_users_own(command, folder, monkeypatch):
    monkeypatch.setenv("STEINRAY_DATA_DIR", str(folder / "home"))
    source, run = (
        "import steinray as sr\nmodel = sr.LogDensity(lambda x: -{} * x @ x, 1)",
        ["run", "m.py", "--workers=1"],
    )
    (folder / "m.py").write_text(source.format(1))
    assert command(*run, "--max-rounds=2")[0] == command(*run, "--max-rounds=2", "--store=mine")[0] == 3
    (folder / "m.py").write_text(source.format(2))
    code, _, errors = command(*run, "--store=mine")
    assert (code, "holds a run of another model: logp gives" in errors) == (2, True)
    code, _, errors = command(*run)
    assert (code, "The model has changed" in errors) == (0, True)
    assert [path.name.rpartition("-")[2] for path in (folder / "home/runs").iterdir()] == ["earlier"]


def test_check_reports_a_models_shapes_and_its_likely_cost(command):
    code, out, _ = command("check", "my models/model.py", "--workers", "8")
    report = {line[:16].strip(): line[16:] for line in out.splitlines()}
    assert (code, report["parameters"], report["repeats itself"]) == (0, "2: x (2,)", "yes")
    assert "on 8 workers" in report["likely time"]
    likely = int(report["likely calls"].split()[1].replace(",", ""))
    model = sr.LogDensity(lambda x: -0.5 * ((x - 5) ** 2).sum(1), 2, vectorized=True)
    assert 1 / 3 < likely / sr.sample(model, seed=0, progress=False).stats.model_calls < 3


@pytest.mark.parametrize(
    ("forward", "words"),
    [
        ("np.random.default_rng().normal(size=2)", "repeats itself  NO"),
        ("np.ones(3)", "must return an array of shape (2,)"),
        ("{}['pressure']", "failed at all 12 points"),
    ],
)
def test_check_exits_with_1_for_a_model_that_cannot_be_sampled(command, folder, forward, words):
    model = f"sr.InverseProblem(lambda p: {forward}, [1, 2], {{'a': 'normal(0, 1)'}}, 1)"
    (folder / "m.py").write_text(f"import numpy as np, steinray as sr\nmodel = {model}")
    code, out, errors = command("check", "m.py")
    assert (code, words in out + errors) == (1, True)
