"""Models that hang, crash, or take their process with them."""

import ctypes
import faulthandler
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import ray

import steinray as sr
from harness import QUICK, end_all, evaluated, opened, same_draws, survivors, until
from steinray_workers import RayPool

# Every particle but one starts in the bulk. The method never comes near that one's place again.
INIT = np.vstack([np.random.default_rng(0).normal(size=(31, 2)), [[50.0, 0.0]]])


@pytest.fixture(scope="module")
def pool():
    with RayPool(workers=2) as running:
        yield running


def normal_but(misfortune, where=lambda x: x[0] == 50):
    def logp(x):
        if where(x):
            misfortune()
        return -0.5 * x @ x

    return sr.LogDensity(logp, 2, grad=lambda x: -x, hessian=lambda x: -np.eye(2))


def segfault():
    ctypes.string_at(0)


def assert_rejected_once_and_reported(result, words):
    assert (result.verdict.status, result.stats.failed_calls) == ("verified", 1)
    assert any(words in warning and "50" in warning for warning in result.verdict.warnings), result.verdict
    np.testing.assert_allclose(np.cov(result.draws["x"].T), np.eye(2), atol=0.2)


def test_a_segfault_at_one_point_rejects_that_point(pool):
    result = sr.sample(normal_but(segfault), pool=pool, init=INIT, seed=0, progress=False)
    assert_rejected_once_and_reported(result, "crashed its process")


@pytest.mark.slow
def test_a_call_that_never_returns_is_ended_with_the_programs_that_it_started(pool, tmp_path):
    def hang():
        program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
        (tmp_path / str(program.pid)).touch()
        re.match("(a*)*b", "a" * 100)  # it never gives up the GIL

    result = sr.sample(normal_but(hang), pool=pool, init=INIT, seed=0, call_timeout=2, progress=False)
    assert_rejected_once_and_reported(result, "timed out (call_timeout=2)")
    programs = [process for process in psutil.process_iter() if (tmp_path / str(process.pid)).exists()]
    try:
        until(lambda: not survivors(programs), 20)
    finally:
        end_all(programs)


def forks_and_crashes():
    if not os.fork():  # as multiprocessing does
        time.sleep(600)
        os._exit(0)
    segfault()


def waits_for_a_shell():
    os.system("sleep 600")  # unlike subprocess, it hands on every open file


def disarms_and_hangs():
    faulthandler.cancel_dump_traceback_later()
    time.sleep(600)


@pytest.mark.skipif(sys.platform != "linux", reason="the timer that ends a stopped process is Linux's")
@pytest.mark.timeout(90)
@pytest.mark.parametrize(
    ("misfortune", "timeout", "words"),
    [
        (forks_and_crashes, None, "crashed its process"),
        pytest.param(waits_for_a_shell, 0.5, "timed out", marks=pytest.mark.slow),
        pytest.param(lambda: signal.raise_signal(signal.SIGSTOP), 0.5, "timed out", marks=pytest.mark.slow),
        pytest.param(disarms_and_hangs, 0.5, "timed out", marks=pytest.mark.slow),
    ],
)
def test_an_actors_end_is_noticed_whatever_the_model_did_first(pool, misfortune, timeout, words):
    with opened(pool, normal_but(misfortune), call_timeout=timeout) as workers:
        tally = evaluated(workers, INIT[-1:]).tally
    assert words in tally.broken_examples[0].what


@pytest.mark.parametrize(("timeout", "points", "idle"), [(1, 1, 2.5), (1e7, 2000, 0)], ids=["short", "the longest"])
@pytest.mark.slow
def test_a_call_that_returns_in_time_keeps_its_actor(pool, timeout, points, idle):
    def actors():
        return set(evaluated(workers, np.zeros((points, 1))).points.energy)

    model = sr.LogDensity(lambda x: np.full(len(x), -os.getpid()), 1, vectorized=True)
    with RayPool(workers=1) as one, opened(one, model, call_timeout=timeout) as workers:
        (first,) = actors()
        time.sleep(idle)
        assert actors() == {first}
        assert np.isfinite(first)


@pytest.mark.slow
def test_a_model_may_use_a_pool_of_forked_processes(pool):
    def logp(x):
        with multiprocessing.get_context("fork").Pool(2) as helpers:
            return -sum(helpers.map(abs, x))

    with opened(pool, sr.LogDensity(logp, 2), call_timeout=60) as workers:
        points = evaluated(workers, INIT[:4]).points
    np.testing.assert_allclose(points.energy, abs(INIT[:4]).sum(1))


@pytest.mark.slow
def test_a_model_that_asks_for_input_gets_none(tmp_path):
    """On a terminal it would be stopped for reading. Here the input is a pipe that stays open."""
    script = """
import steinray as sr
from steinray_workers import RayPool
with RayPool(workers=1) as pool:
    sr.sample(sr.LogDensity(lambda x: input(), 1), pool=pool, progress=False)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        assert b"EOFError" in run.stderr.read()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "asked to end"])
@pytest.mark.slow
def test_an_actor_ended_from_outside_costs_no_point(pool, tmp_path, how):
    def once():
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), how)
        time.sleep(5)

    model = normal_but(once, where=lambda x: x[0] > 1)
    broken, unbroken = (sr.sample(model, pool=pool, seed=0, progress=False, **QUICK) for _ in range(2))
    assert (tmp_path / "killed").exists()
    assert broken.stats.failed_calls == 0
    same_draws(broken, unbroken)


@pytest.mark.slow
def test_a_model_that_always_crashes_fails_and_does_not_loop(pool):
    with pytest.raises(sr.ModelError, match="At 10 points in a row, the model crashed its process") as caught:
        sr.sample(normal_but(lambda: os._exit(1), where=lambda x: True), pool=pool, progress=False)
    assert len(caught.value.parameters["x"]) == 2


@pytest.mark.slow
def test_a_model_that_crashes_while_it_loads_fails(pool):
    with pytest.raises(sr.ModelError, match="crashed its process while it was loading"):
        sr.sample(segfault, pool=pool, progress=False)


@pytest.mark.slow
def test_with_a_store_a_point_that_crashed_is_not_tried_again(pool, tmp_path):
    def logp(x):
        with (tmp_path / "log").open("ab") as log:
            log.write(x.tobytes())
        return -x @ x / 2 if x[0] < 50 else os._exit(1)

    model, init = sr.LogDensity(logp, 1, grad=lambda x: -x), np.r_[np.linspace(-1, 1, 7), 99][:, None]
    settings = {"pool": pool, "store": tmp_path / "store", "init": init, "verify": False, "seed": 0, "progress": False}
    first, logged = sr.sample(model, **settings), (tmp_path / "log").read_bytes()
    (tmp_path / "store/checkpoint.npz").unlink()
    second = sr.sample(model, **settings)
    assert (tmp_path / "log").read_bytes() == logged
    assert (second.stats.failed_calls, second.stats.model_calls) == (1, first.stats.model_calls)
    assert second.verdict == first.verdict


@pytest.mark.slow
def test_a_model_that_hangs_while_it_loads_fails_at_its_own_limit(pool):
    with pytest.raises(sr.ModelError, match="did not load within load_timeout=1 seconds"):
        sr.sample(lambda: ctypes.PyDLL(None).sleep(1000), pool=pool, load_timeout=1, progress=False)
    with pytest.raises(sr.InputError, match="load_timeout needs Ray"):
        sr.sample(sr.examples.double_banana(), load_timeout=1)


@pytest.mark.slow
def test_a_flood_of_prints_is_cut_short_on_disk_and_the_model_goes_on(pool):
    def flood():
        block = (b"flood" * 20_000 + b"\n") * 10
        for _ in range(150):
            print(block.decode())
            ctypes.PyDLL(None).write(2, block, len(block))  # with the GIL held
        return normal_but(None, where=lambda x: False)

    def floods():
        return [log for log in logs.glob("worker-*") if b"the rest is dropped" in log.read_bytes()]

    logs = Path(ray._private.worker.global_worker.node.get_logs_dir_path())
    assert sr.sample(flood, pool=pool, progress=False, **QUICK).draws["x"].shape == (16, 2)
    until(lambda: {log.suffix for log in floods()} == {".out", ".err"})
    assert all(2**20 < log.stat().st_size < 2**20 + 1000 for log in floods())


@pytest.mark.slow
def test_a_run_whose_every_worker_hangs_ends_when_its_time_is_up(pool):
    model = sr.InverseProblem(lambda p: time.sleep(3600), [1], {"a": "normal(0, 1)"}, 1)
    assert sr.sample(model, pool=pool, max_seconds=2, progress=False).stats.stop_reason == "max_seconds"
