"""When a window that has passed is worth doubling."""

import numpy as np
import pytest

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.mcmc.checking import _is_worth_doubling
from steinray._method.mcmc.schedule import Schedule
from steinray._settings import Settings


@pytest.mark.parametrize(
    ("length", "stay", "far", "phase", "again"),
    [
        (32, 8, 7, "delayed_acceptance", True),
        (32, 1, 20, "delayed_acceptance", False),
        (32, 8, 7, "hmc", False),
        (128, 32, 7, "delayed_acceptance", False),
    ],
)
def test_only_a_stay_in_the_tail_doubles_a_short_cheap_window_again(length, stay, far, phase, again):
    x = np.random.default_rng(0).normal(size=(length, 128, 1))
    x[2 : 2 + stay, :2] = far
    diagnosis = Diagnosis.of(Window(tuple(x), tuple(x), tuple(x[..., 0])))
    assert _is_worth_doubling(diagnosis, Settings(), Schedule(phase))
    assert _is_worth_doubling(diagnosis, Settings(), Schedule(phase, has_passed=True)) == again
