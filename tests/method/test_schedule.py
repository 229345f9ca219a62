"""The policy of the verify stage, case by case."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steinray._method.mcmc.schedule import (
    Check,
    Continue,
    Extend,
    Facts,
    Measure,
    Mixing,
    Refit,
    Schedule,
    Stop,
    Switch,
    decide,
)

HEALTHY = Facts(drawn=8, tuning_left=0, acceptance=0.8, rhat=1.1, emulator_error=0)
FAILED = Check(32, False, False, shortfall=3, chains_agree=False, all_moving=True, stops_short=False)
PASSED = replace(FAILED, passed=True, shortfall=0.9, chains_agree=True)
SURROGATE, DELAYED, HMC = Schedule("surrogate_hmc"), Schedule("delayed_acceptance"), Schedule("hmc")
FREE, DIVERGING = Schedule("gradient_free"), replace(FAILED, shortfall=0.9, diverges=True)
SECOND = {"planned": 64, "limit": 64}

CASES = {
    "tuning": (SURROGATE, {}, {"tuning_left": 3}, Continue()),
    "the last of the tuning": (SURROGATE, {}, {"tuning_left": 1}, Continue(Measure.MIXING)),
    "the last of HMC's tuning": (HMC, {}, {"tuning_left": 1}, Continue()),
    "fast moves stay": (SURROGATE, {"finding": Mixing(0.9, 0, False)}, {}, Continue()),
    "slow moves get an emulator": (SURROGATE, {"finding": Mixing(0.2, 0, False)}, {}, Switch("delayed_acceptance", 32)),
    "so does a skewed posterior": (SURROGATE, {"finding": Mixing(0.9, 0, True)}, {}, Switch("delayed_acceptance", 32)),
    "an emulator that improves": (DELAYED, {"finding": Mixing(0.5, 0.3, False)}, {}, Switch("delayed_acceptance", 32)),
    "an emulator that does not": (DELAYED, {"finding": Mixing(0.5, 0.5, False)}, {}, Continue()),
    "the first check": (SURROGATE, {}, {"drawn": 15}, Continue(Measure.CONVERGENCE_AND_TAILS)),
    "a later check": (SURROGATE, {"tails_probed": True}, {"drawn": 15}, Continue(Measure.CONVERGENCE)),
    "a rough emulator is not checked": (DELAYED, {}, {"drawn": 15, "emulator_error": 0.2}, Continue()),
    "and is soon refitted": (DELAYED, {}, {"drawn": 16, "emulator_error": 0.2}, Refit(32, cut_short=True)),
    "a pass": (HMC, {"finding": PASSED}, {}, Stop("verified")),
    "failed calls, once": (
        SURROGATE,
        {"finding": replace(PASSED, too_many_failures=True), "checks_with_failures": 1},
        {},
        Refit(64),
    ),
    "failed calls, twice": (
        SURROGATE,
        {"finding": replace(PASSED, too_many_failures=True), "checks_with_failures": 2},
        {},
        Stop("failed_calls"),
    ),
    "a short tail": (DELAYED, {"finding": replace(FAILED, stops_short=True)}, {}, Refit(32, cut_short=True)),
    "a short tail, too often": (
        DELAYED,
        {"finding": replace(FAILED, stops_short=True), "windows_cut_short": 8},
        {"drawn": 32},
        Refit(64),
    ),
    "an emulator's chains that only need draws": (
        DELAYED,
        {"finding": replace(FAILED, chains_agree=True), "check_at": 40},
        {"drawn": 32},
        Extend(40),
    ),
    "or more than any window has": (
        DELAYED,
        {"finding": replace(FAILED, chains_agree=True, shortfall=30)},
        {"drawn": 32},
        Refit(64),
    ),
    "a window that has passed, and falls a little short": (
        SURROGATE,
        {"finding": replace(FAILED, length=128), "has_passed": True, "check_at": 160},
        {"drawn": 128},
        Extend(160),
    ),
    "or in which a chain has since strayed far": (
        DELAYED,
        {"finding": replace(FAILED, chains_agree=True, shortfall=60), "has_passed": True},
        {"drawn": 32},
        Refit(64),
    ),
    "HMC's first window, half way there": (
        HMC,
        SECOND | {"finding": replace(FAILED, length=64, shortfall=1.9), "check_at": 80},
        {"drawn": 64},
        Extend(80),
    ),
    "a narrow failure": (
        SURROGATE,
        {"finding": replace(FAILED, shortfall=1.2), "check_at": 40},
        {"drawn": 32},
        Extend(40),
    ),
    "a wide failure": (SURROGATE, {"finding": FAILED}, {"drawn": 32}, Refit(64)),
    "stuck chains": (SURROGATE, SECOND, {"drawn": 64, "acceptance": 0.1}, Switch("hmc", 64)),
    "chains lost on an emulator": (DELAYED, SECOND, {"drawn": 64, "rhat": 1.5}, Switch("hmc", 64)),
    "but not where gradients are dear, and a longer window may pass": (
        DELAYED,
        SECOND,
        {"drawn": 64, "rhat": 1.5, "dear_gradients": True},
        Refit(128),
    ),
    "until none could": (
        DELAYED,
        {"planned": 256, "limit": 256},
        {"drawn": 256, "rhat": 1.5, "dear_gradients": True},
        Switch("gradient_free", 32),
    ),
    "a long window that nearly passes is not thrown away": (
        DELAYED,
        {"planned": 64, "limit": 288, "finding": replace(FAILED, length=288, shortfall=1.1), "check_at": 360},
        {"drawn": 288, "dear_gradients": True},
        Extend(360),
    ),
    "HMC is the last resort": (HMC, SECOND, {"drawn": 64, "acceptance": 0}, Refit(128)),
    "unless its step collapses": (HMC, {}, {"step_size": 1e-4}, Switch("gradient_free", 64)),
    "a hopeless emulator": (DELAYED, {"finding": Mixing(0.01, 0, False)}, {}, Switch("hmc", 64)),
    "where gradients are dear": (
        DELAYED,
        {"finding": Mixing(0.01, 0, False)},
        {"dear_gradients": True},
        Switch("gradient_free", 32),
    ),
    "slow gradient-free moves": (FREE, {"finding": Mixing(0.01, 0, False)}, {}, Switch("hmc", 64)),
    "with no gradient to turn to": (FREE, {"finding": Mixing(0.01, 0, False), "rough": True}, {}, Continue()),
    "and no hope": (FREE, {"planned": 256, "limit": 256, "rough": True}, {"drawn": 256, "rhat": 2}, Stop("rough")),
    "divergences": (HMC, {"finding": DIVERGING}, {}, Refit(32)),
    "that shorter steps do not mend": (HMC, {"finding": DIVERGING, "windows_diverged": 3}, {}, Stop("divergences")),
}


@pytest.mark.parametrize("case", CASES)
def test_the_decision(case):
    schedule, changes, facts, expected = CASES[case]
    assert decide(replace(schedule, **changes), replace(HEALTHY, **facts)) == expected


lengths = st.sampled_from([0, 8, 16, 32, 64, 256, 1024])
schedules = st.builds(
    Schedule,
    phase=st.sampled_from(["surrogate_hmc", "delayed_acceptance", "gradient_free", "hmc"]),
    planned=lengths.filter(bool),
    limit=lengths,
    finding=st.none() | st.builds(Check, length=lengths, shortfall=st.floats(0, 10)),
    windows_cut_short=st.integers(0, 9),
    checks_with_failures=st.integers(0, 2),
)


@given(schedules, st.builds(Facts, drawn=lengths, tuning_left=st.integers(0, 4)))
def test_only_a_clean_pass_is_verified_and_no_window_outruns_its_limit(schedule, facts):
    decision, check = decide(schedule, facts), schedule.finding
    assert (decision == Stop("verified")) == bool(check and check.passed and not check.too_many_failures)
    assert not (isinstance(decision, Continue) and facts.drawn >= schedule.limit)
    assert not (isinstance(decision, Switch) and schedule.phase == "hmc")
