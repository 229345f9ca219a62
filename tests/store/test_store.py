"""`store=`: carrying on, extending, and refusing what does not match."""

import errno
import io
import json
import os
import time
from contextlib import closing

import numpy as np
import pytest

import steinray as sr
from harness import same_draws
from method.stepping import sample
from steinray._method.evaluation import archive
from steinray._store.local import LocalStore

TIMES, DATA, PRIOR = np.arange(5), [2.1, 1.1, 0.8, 0.3, 0.3], {"a": "normal(2, 1)", "k": "lognormal(0, 1)"}
SMALL = {"particles": 32, "min_ess": 200}


class Decay:
    """It logs its calls in a file, and can be interrupted at one of them. Neither changes what it is when pickled."""

    def __init__(self, folder):
        self._log, self._stop = folder / "log", folder / "stop"
        self._log.touch()

    def __call__(self, p):
        if self._stop.exists() and self._log.stat().st_size == 16 * int(self._stop.read_text()):
            self._stop.unlink()
            raise KeyboardInterrupt
        with self._log.open("ab") as log:
            log.write(np.array([p["a"], p["k"]]).tobytes())
        return p["a"] * np.exp(-p["k"] * TIMES)

    def interrupt_after(self, calls):
        self._stop.write_text(str(calls))

    @property
    def calls(self):
        return np.fromfile(self._log, complex).tolist()

    def model(self):
        return sr.InverseProblem(self, DATA, PRIOR, 0.1)


@pytest.fixture
def decay(tmp_path):
    return Decay(tmp_path)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs" / "first"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    decay = Decay(tmp_path_factory.mktemp("unbroken"))
    result = sample(decay.model(), **SMALL)
    assert result.verdict.status == "verified"
    assert result.stats.model_calls == len(decay.calls) == len(set(decay.calls))
    return result


def assert_is_unbroken(result, unbroken, decay, repeats=0):
    same_draws(result, unbroken)
    assert (result.stats.rounds, result.stats.model_calls) == (unbroken.stats.rounds, unbroken.stats.model_calls)
    assert (len(set(decay.calls)), len(decay.calls)) == (result.stats.model_calls, result.stats.model_calls + repeats)


@pytest.mark.slow
def test_interrupts_anywhere_repeat_no_call_and_change_no_draw(decay, store, unbroken):
    total = unbroken.stats.model_calls
    for calls in (1, 7, *sorted(np.random.default_rng(0).integers(8, total - 1, 12)), total - 1):
        decay.interrupt_after(calls)
        with pytest.raises(KeyboardInterrupt) as caught:
            sample(decay.model(), store=store, **SMALL)
        assert caught.value.result.stats.model_calls == calls
        assert f"saved in {store}. Repeat the same call" in caught.value.__notes__[0]
    assert_is_unbroken(sample(decay.model(), store=store, **SMALL), unbroken, decay)
    assert_is_unbroken(sample(decay.model(), store=store, **SMALL), unbroken, decay)


def test_with_no_store_the_interrupt_carries_the_draws_so_far(decay, unbroken):
    decay.interrupt_after(unbroken.stats.model_calls - 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        sample(decay.model(), **SMALL)
    result = caught.value.result
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "interrupted")
    assert "was interrupted" in result.verdict.reasons[0]
    assert result.draws["k"].mean() == pytest.approx(unbroken.draws["k"].mean(), rel=0.05)


@pytest.mark.parametrize(("budget", "counter"), [("max_model_calls", "model_calls"), ("max_rounds", "rounds")])
def test_a_run_that_stopped_short_finishes_with_just_what_it_lacked(decay, store, unbroken, budget, counter):
    total = getattr(unbroken.stats, counter)
    for limit in (total // 2, total * 3 // 4, total - 1):
        short = sample(decay.model(), store=store, **SMALL, **{budget: limit})
        assert (short.stats.stop_reason, short.stats.model_calls) == (budget, len(decay.calls))
    assert_is_unbroken(sample(decay.model(), store=store, **SMALL, **{budget: total}), unbroken, decay)


def test_a_time_budget_that_ends_a_round_half_way_loses_none_of_it(decay, store, unbroken, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: len(decay.calls))  # a second for each call
    short = sample(decay.model(), store=store, max_seconds=10, **SMALL)
    assert (short.stats.stop_reason, short.stats.rounds, short.stats.model_calls) == ("max_seconds", 0, 11)
    monkeypatch.undo()
    assert_is_unbroken(sample(decay.model(), store=store, **SMALL), unbroken, decay)


def test_a_higher_min_ess_keeps_the_draws_and_adds_to_them(decay, store):
    first = sample(decay.model(), store=store, particles=32, min_ess=200)
    second = sample(decay.model(), store=store, particles=32, min_ess=8000)
    assert second.verdict.status == "verified"
    assert second.summary()["ess_bulk"].min() >= 8000 > first.summary()["ess_bulk"].min()
    old, new = (result.draws["k"].reshape(result.chains, -1) for result in (first, second))
    np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert second.stats.model_calls == len(decay.calls) == len(set(decay.calls))


def test_a_run_with_no_seed_carries_on_with_the_one_that_it_drew(decay, store):
    first = sample(decay.model(), store=store, seed=None, max_rounds=2, **SMALL)
    assert sample(decay.model(), store=store, seed=None, **SMALL).settings["seed"] == first.settings["seed"]


def test_without_its_checkpoint_the_archive_alone_carries_a_run_on(decay, store, unbroken):
    sample(decay.model(), store=store, **SMALL)
    os.truncate(store / "checkpoint.npz", 100)
    with pytest.warns(UserWarning, match="The checkpoint is damaged"):
        assert_is_unbroken(sample(decay.model(), store=store, **SMALL), unbroken, decay)


def test_a_flipped_byte_costs_one_call_and_a_warning(decay, store, unbroken):
    sample(decay.model(), store=store, **SMALL)
    (store / "checkpoint.npz").unlink()
    content = bytearray((store / "calls").read_bytes())
    content[len(content) // 2] ^= 1
    (store / "calls").write_bytes(content)
    with pytest.warns(UserWarning, match="is damaged in 1 place"):
        result = sample(decay.model(), store=store, **SMALL)
    assert_is_unbroken(result, unbroken, decay, repeats=1)
    assert "is damaged in 1 place" in result.verdict.warnings[-1]


def test_a_full_disk_names_the_file_and_the_run_carries_on_later(decay, store, unbroken, monkeypatch):
    class Cramped(io.FileIO):
        def write(self, content):
            if (room := 5000 - self.tell()) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content[:room])

    with monkeypatch.context() as patch:
        usual = archive.Path.open
        patch.setattr(
            archive.Path,
            "open",
            lambda path, *a, **k: Cramped(path, "a+") if path.name == "calls" else usual(path, *a, **k),
        )
        with pytest.raises(OSError, match=f"No space left on device: '{store / 'calls'}'"):
            sample(decay.model(), store=store, **SMALL)
    result = sample(decay.model(), store=store, **SMALL)
    assert_is_unbroken(result, unbroken, decay, repeats=1)
    assert not result.verdict.warnings


def test_a_second_writer_is_refused(decay, store):
    with closing(LocalStore(store)), pytest.raises(sr.InputError, match="another run is using"):
        sample(decay.model(), store=store)
    assert not decay.calls


def scaled(factor, data=DATA, prior=PRIOR, noise=0.1, **options):
    return sr.InverseProblem(lambda p: factor * p["a"] * np.exp(-p["k"] * TIMES), data, prior, noise, **options)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (scaled(1), {"seed": 1}, "other settings: seed=0, not 1"),
        (scaled(1), {"particles": 40}, "other settings: particles=32, not 40"),
        (scaled(1.001), {}, "another model: forward gives .* where it gave"),
        (scaled(1, data=[2.1, 1.1, 0.8, 0.3, 0.31]), {}, "prior, bounds, data or noise differ"),
        (scaled(1, data=[2.1, 1.1, 0.8, 0.3, np.nan]), {}, "prior, bounds, data or noise differ"),
        (scaled(1, prior=PRIOR | {"a": "normal(2, 1.1)"}), {}, "prior, bounds, data or noise differ"),
        (scaled(1, prior=PRIOR | {"dose": 3}), {}, "prior, bounds, data or noise differ"),
        (scaled(1, noise=sr.noise.StudentT(0.1, 30)), {}, "prior, bounds, data or noise differ"),
        (scaled(1, prior=PRIOR | {"s": "halfnormal(1)"}, noise="s"), {}, "parameters differ"),
        (scaled(1, jacobian=lambda p: np.ones((5, 2))), {}, "derivatives differ"),
    ],
)
def test_another_model_or_other_settings_are_refused_and_change_nothing(store, model, settings, message):
    sample(scaled(1), store=store, max_rounds=2, **SMALL)
    before = {file: file.read_bytes() for file in store.iterdir()}
    with pytest.raises(sr.InputError, match=message):
        sample(model, store=store, **SMALL | settings)
    assert {file: file.read_bytes() for file in store.iterdir()} == before


def test_the_same_function_in_other_words_is_accepted(decay, store, unbroken):
    sample(scaled(1), store=store, max_rounds=2, **SMALL)
    same_draws(sample(decay.model(), store=store, **SMALL), unbroken)


def test_a_model_that_never_worked_leaves_a_store_that_its_repair_can_use(store):
    with pytest.raises(sr.ModelError):
        sample(sr.LogDensity(lambda x: 1 // 0, 1), store=store)
    assert sample(sr.LogDensity(lambda x: -x @ x, 2), store=store, **SMALL).verdict.status == "verified"


def test_what_is_not_a_store_is_explained(decay, store, tmp_path):
    (tmp_path / "calls").write_text("my notes")
    for path, message in ((tmp_path / "log", "cannot use"), (tmp_path, "has calls but no store.json"), (3, "must be")):
        with pytest.raises(sr.InputError, match=message):
            sample(decay.model(), store=path)
    sample(decay.model(), store=store, max_rounds=1)
    manifest = json.loads((store / "store.json").read_text())
    for content, message in (("{", "cannot be read"), (json.dumps(manifest | {"format": 99}), "has format 99")):
        (store / "store.json").write_text(content)
        with pytest.raises(sr.InputError, match=message):
            sample(decay.model(), store=store)
