"""The archive of calls: its records, damage to them, and what it keeps when it is full."""

import time
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import steinray as sr
from method.stepping import evaluator_on
from steinray._method.evaluation import call_format
from steinray._method.evaluation.archive import Archive, overflow_of
from steinray._models.base import Order
from steinray._models.memo import Call

ROOM = 10**9
calls = st.builds(
    Call,
    point=st.binary(min_size=8, max_size=8),
    round=st.integers(0, 2**32 - 1),
    function=st.sampled_from(["forward", "logp", "jacobian", "grad", "hessian", "crash"]),
    inputs=st.binary(max_size=40),
    output=st.binary(max_size=40) | st.just(b"\x89SRC" * 3),
    seconds=st.floats(0, 1e6, width=32),
    failure=st.text(max_size=10),
    traceback=st.text(max_size=10),
)


def numbered(count, round=1, failure=""):
    return [Call(k.to_bytes(8), round, "forward", bytes([k]) * 8, bytes(24), 0.5, failure) for k in range(count)]


def found(content):
    return [call for _, call in call_format.scan(content)]


@given(st.lists(calls, max_size=5))
def test_records_read_back_as_they_were(written):
    assert found(b"".join(map(call_format.encode, written))) == written


def test_any_flipped_byte_costs_its_own_record_alone():
    written = numbered(3)
    content = b"".join(map(call_format.encode, written))
    for place in range(len(content)):
        spoilt, lost = bytearray(content), place * 3 // len(content)
        spoilt[place] ^= 0xFF
        assert found(bytes(spoilt)) == [None if k == lost else call for k, call in enumerate(written)]


@pytest.mark.parametrize("cut", [1, 30, 70])
def test_a_torn_end_costs_one_record_and_later_ones_follow_it(tmp_path, cut):
    path, written = tmp_path / "calls", numbered(6)
    path.write_bytes(b"".join(map(call_format.encode, written[:3]))[:-cut])
    with closing(Archive(path, ROOM)) as archive:
        archive.add(written[3:])
    with closing(Archive(path, ROOM)) as archive:
        assert archive.at(call.point for call in written) == written[:2] + written[3:]
        assert f"{path} is damaged in 1 place" in archive.warnings[0]


def test_a_later_format_is_refused_and_left_as_it_is(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(call_format, "FORMAT", 99)
        (tmp_path / "calls").write_bytes(content := call_format.encode(numbered(1)[0]))
    with pytest.raises(sr.InputError, match="has format 99"):
        Archive(tmp_path / "calls", ROOM)
    assert (tmp_path / "calls").read_bytes() == content


def test_a_full_archive_keeps_further_calls_until_a_checkpoint_covers_them(tmp_path):
    path, written = tmp_path / "calls", numbered(40)
    points = [call.point for call in written]
    with closing(Archive(path, memory=13_000)) as archive:
        for call in written:
            archive.add([call])
    with closing(Archive(path, memory=13_000)) as archive:
        assert archive.at(points) == written
        archive.drop_overflow()
        assert archive.at(points) == written[:10]
    assert not overflow_of(path).exists()


def test_retracted_failures_are_forgotten_for_good_and_nothing_else_is(tmp_path):
    old, recent, again = numbered(1, 1, "it broke"), numbered(2, 2, "it broke")[1:], numbered(2, 2, "and again")[1:]
    worked = numbered(3, 2)[2:]
    with closing(Archive(tmp_path / "calls", ROOM)) as archive:
        archive.add(old + recent + worked)
        archive.retract_failures(since=2)
        archive.add(again)
    with closing(Archive(tmp_path / "calls", ROOM)) as archive:
        assert archive.at(k.to_bytes(8) for k in range(3)) == old + again + worked


def test_it_holds_each_calls_inputs_and_whole_output_or_failure():
    def forward(p):
        if p["k"] > 100:
            raise RuntimeError("too stiff")
        time.sleep(0.001)
        return p["k"] * np.arange(5000.0)

    data = np.r_[np.nan, np.ones(4999)]
    evaluator = evaluator_on(sr.InverseProblem(forward, data, {"s": "halfnormal(1)", "k": "lognormal(0, 1)"}, "s"))
    x = np.array([[0, np.log(2)], [0, 9]])
    evaluator.points(x, Order.GRADIENT)
    by_k = {
        np.frombuffer(call.inputs).item(): call
        for _, call in call_format.scan(evaluator.archive._volumes[0]._file.getvalue())
    }
    np.testing.assert_allclose(sorted(by_k), [2, 2 * np.exp(1e-3), np.exp(9)])
    for k, call in by_k.items():
        assert call.seconds > 0
        assert np.array_equal(np.frombuffer(call.output), k * np.arange(5000) if k < 100 else [])
        assert call.failure == ("" if k < 100 else "forward raised RuntimeError: too stiff")


def test_no_call_is_made_twice_for_a_repeated_point_another_noise_or_a_gradient():
    seen = []
    model = sr.InverseProblem(
        lambda p: [seen.append(p["k"]) or p["k"]], [1], {"k": "normal(0, 1)", "s": "halfnormal(1)"}, "s"
    )
    evaluator = evaluator_on(model)
    first = evaluator.points(np.array([[0.5, 0], [0.7, 0], [0.5, 0]]), Order.VALUE)
    second = evaluator.points(np.array([[0.5, 1], [0.7, 0]]), Order.GRADIENT)
    assert seen == pytest.approx([0.5, 0.7, 0.501, 0.701])
    assert evaluator.tally.calls == 4
    assert first.energy[0] == first.energy[2] != second.energy[0]
    assert first.energy[1] == second.energy[1]


def test_a_vectorized_model_that_is_quicker_than_the_archive_is_not_kept():
    evaluator = evaluator_on(sr.LogDensity(lambda x: -x[:, 0], 1, vectorized=True))
    evaluator.points(np.arange(100_000.0)[:, None], Order.VALUE)
    assert evaluator.archive.empty
