"""Programs as simulators: what they are given, what they may print, and that nothing outlives a call."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import steinray as sr
from harness import end_all, until
from models.probing import evaluate, lingering, living, reported
from steinray._models.base import Order


def sh(script, *arguments, **options):
    return sr.Command(["sh", "-c", script, "sh", *arguments], **options)


def test_the_program_gets_json_in_the_order_of_declaration_without_the_noise(tmp_path):
    prior = {"dose": 4, "sigma": "halfnormal(1)", "k": "normal(0.1, 1)", "times": [1, 2]}
    model = sr.InverseProblem(sh('cat > "$1"; echo 1', tmp_path / "seen"), [1], prior, "sigma")
    evaluate(model._target(), [[0, 1 / 3]])
    assert list(json.loads((tmp_path / "seen").read_text()).items()) == [
        ("dose", 4),
        ("k", 0.1 + 1 / 3),
        ("times", [1, 2]),
    ]


def test_a_vector_goes_as_a_json_list_and_comes_back_exactly():
    target = sr.InverseProblem(sr.Command(["cat"]), [0, 0], sr.Gaussian([0, 0], sd=1), 1)._target()
    assert evaluate(target, [[0.3, -2]], Order.GRADIENT).points.gradient[0] == pytest.approx([0.6, -4], rel=1e-9)


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("1 2.5\r\n-3e2\n", [1, 2.5, -300]),
        ("1, 2,3,", [1, 2, 3]),
        ("\ufeff[1, null, NaN]", [1, np.nan, np.nan]),
        ("0.15D+03 -1.5d-1 1.0-103", [150, -0.15, 1e-103]),
        ("-nan inf NA -Infinity", [np.nan, np.inf, np.nan, -np.inf]),
    ],
)
def test_what_programs_print(printed, expected):
    np.testing.assert_array_equal(sr.Command(["printf", "%s", printed])({}), expected)


def test_a_json_object_gives_several_outputs():
    model = sr.InverseProblem(sr.Command(["cat"]), {"a": [1], "b": [3]}, {"b": "normal(0, 1)", "a": 1}, 1)
    assert evaluate(model._target(), [[1]]).points.energy[0] == pytest.approx(0.5 + 2 + 1.5 * np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("script", "what"),
    [
        ("echo no licence >&2; exit 3", "sh exited with code 3, and its standard error is: no licence"),
        ("echo 1 2; kill -SEGV $$", "sh was killed by SIGSEGV"),
        ("seq 100000 >&2; exit 1", "99999\n100000"),
        ("echo Starting 1 2", "sh printed 'Starting', which is not a number"),
        ("echo 1,,2", "empty field"),
        ("echo '[1, '", "not JSON"),
        ("printf '\\377'", "not a number"),
        ("true", "sh printed nothing"),
        ("echo 1", "forward must return an array of shape (2,), but returned shape (1,)"),
    ],
)
def test_a_failure_rejects_the_point_and_says_why(script, what):
    got = evaluate(sr.InverseProblem(sh(script), [1, 2], {"a": "normal(0, 1)"}, 1)._target(), [[0]])
    assert got.points.energy[0] == np.inf
    assert what in got.tally.broken_examples[0].what
    assert len(got.tally.broken_examples[0].what) < 800


def test_a_program_that_always_fails_is_an_error_with_its_standard_error():
    model = sr.InverseProblem(sh("echo no licence >&2; exit 3"), [1], {"a": "normal(0, 1)"}, 1)
    with pytest.raises(sr.ModelError, match="no licence") as caught:
        sr.sample(model, seed=0, progress=False)
    assert list(caught.value.parameters) == ["a"]


def test_a_missing_program_is_an_error_before_any_call():
    with pytest.raises(sr.ModelError, match="no-such-solver does not exist"):
        sr.sample(sr.InverseProblem(sr.Command(["./no-such-solver"]), [1], {"a": "normal(0, 1)"}, 1))


def test_no_shell_reads_the_arguments_and_env_is_added():
    script = '[ "$1" = "\\$HOME; *" ] && echo $# $MESH'
    assert sh(script, "$HOME; *", env={"MESH": "7"})({}).tolist() == [1, 7]


def test_relative_paths_mean_what_they_meant_where_the_model_was_written(tmp_path, monkeypatch):
    (tmp_path / "solver").write_text('#!/bin/sh\ncat "$1"\n')
    (tmp_path / "solver").chmod(0o755)
    (tmp_path / "mesh.txt").write_text("5")
    monkeypatch.chdir(tmp_path)
    commands = sr.Command(["./solver", "mesh.txt"]), sr.Command([Path("./solver"), Path("mesh.txt")])
    monkeypatch.chdir("/")
    assert [command({})[0] for command in commands] == [5, 5]


def test_each_call_has_an_empty_folder_that_is_then_removed(tmp_path):
    command = sh('ls -A | wc -l; pwd >> "$1"; mkdir -p a/b; touch a/b/c; chmod 500 a/b a', tmp_path / "folders")
    assert [command({})[0] for _ in range(2)] == [0, 0]
    folders = (tmp_path / "folders").read_text().split()
    assert len(set(folders)) == 2
    assert not any(map(os.path.exists, folders))


@pytest.mark.skipif(sys.platform != "linux", reason="a process that leaves its group is found through /proc")
class TestNothingOutlivesACall:
    def test_on_a_timeout(self, tmp_path):
        with pytest.raises(sr.ModelError, match=r"timed out \(timeout=1.5\), and its standard error is: stuck"):
            sr.Command(lingering(tmp_path / "report"), timeout=1.5)({})
        folder, pids = reported(tmp_path / "report")
        assert not living(pids)
        assert not folder.exists()

    def test_on_success(self, tmp_path):
        assert sr.Command(lingering(tmp_path / "report", then="echo 1"))({}) == [1]
        assert not living(reported(tmp_path / "report")[1])

    @pytest.mark.parametrize("how", ["kill", "kill the group", "kill the tree", "interrupt"])
    def test_when_the_caller_dies(self, tmp_path, how):
        code = f"import steinray; steinray.Command({lingering(tmp_path / 'report')!r})({{}})"
        code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler); {code}"
        with subprocess.Popen(
            [sys.executable, "-c", code], start_new_session=True, stderr=subprocess.DEVNULL
        ) as caller:
            try:
                folder, pids = until(lambda: reported(tmp_path / "report"))
                assert living(pids) == pids
                if how == "kill the tree":
                    end_all([psutil.Process(caller.pid), *psutil.Process(caller.pid).children(recursive=True)])
                elif how == "kill the group":
                    os.killpg(caller.pid, signal.SIGKILL)
                else:
                    caller.send_signal(signal.SIGKILL if how == "kill" else signal.SIGINT)
                until(lambda: not living(pids) and not folder.parent.exists(), 30)
            finally:
                caller.kill()


@pytest.mark.parametrize(
    "options",
    [{"argv": "./a --b"}, {"argv": []}, {"argv": ["a", 1]}, {"timeout": -1}, {"timeout": "1"}, {"env": {"A": 1}}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(sr.InputError, match=f"^{next(iter(options))} must"):
        sr.Command(**{"argv": ["cat"]} | options)


def test_a_program_is_not_vectorized():
    with pytest.raises(sr.InputError, match="one point at a time"):
        sr.InverseProblem(sr.Command(["cat"]), [1], {"a": "normal(0, 1)"}, 1, vectorized=True)
