"""Models that hang, crash, or take their process with them."""

import ctypes
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import steinray as sr
from harness import QUICK, end_all, same_draws, survivors, until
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


def test_an_actor_killed_from_outside_costs_no_point(pool, tmp_path):
    def once():
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    model = normal_but(once, where=lambda x: x[0] > 1)
    broken, unbroken = (sr.sample(model, pool=pool, seed=0, progress=False, **QUICK) for _ in range(2))
    assert (tmp_path / "killed").exists()
    assert broken.stats.failed_calls == 0
    same_draws(broken, unbroken)


def test_a_model_that_always_crashes_fails_and_does_not_loop(pool):
    with pytest.raises(sr.ModelError, match="At 10 points in a row, the model crashed its process") as caught:
        sr.sample(normal_but(lambda: os._exit(1), where=lambda x: True), pool=pool, progress=False)
    assert len(caught.value.parameters["x"]) == 2


def test_a_model_that_crashes_while_it_loads_fails(pool):
    with pytest.raises(sr.ModelError, match="crashed its process while it was loading"):
        sr.sample(segfault, pool=pool, progress=False)
