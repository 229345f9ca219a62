"""Reviewing a fit that is still being written."""

import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import steinray as sr
from steinray._jobs.formula_spec import FormulaSpec
from steinray_service._review import Draft, review_of

TABLE = base64.b64encode(b"t,y,Dose,err (abs)\n1,2,1,1\n2,3,2,1\n3,7,5,2\n").decode()
LINE = {"formula": "y ~ a * t", "data_base64": TABLE, "prior": {"a": "normal(0, 1)"}}


def review(**changes):
    return review_of(Draft(model=LINE | changes))


@pytest.mark.parametrize(
    ("changes", "needed", "optional"),
    [
        ({}, ["a"], ["sigma"]),
        ({"formula": "y ~ a * sin(pi * t / T) + dose"}, ["a", "T"], ["pi", "dose", "sigma"]),
        ({"noise": "student_t(s + r*F, 4)"}, ["a", "s", "r"], []),
        ({"noise": "`err (abs)`"}, ["a"], []),
    ],
)
def test_the_parameters(changes, needed, optional):
    parameters = review(**changes).parameters
    assert [each.name for each in parameters if not each.otherwise] == needed
    assert [each.name for each in parameters if each.otherwise] == optional


@pytest.mark.parametrize(
    ("changes", "fields"),
    [
        ({"prior": {"a": "1e-3", "sigma": " ", "stale": "?"}, "formula": "y ~ a * t + b"}, ["prior.b"]),
        ({"formula": "y ~", "data_base64": None, "noise": "student-t(3, 4)"}, ["formula", "noise", "data_base64"]),
        ({"formula": "y ~ a / (t - 2)"}, ["formula"]),
        ({"noise": "-1"}, ["noise"]),
        ({"noise": {"kind": "laplace"}, "prior": {}}, ["noise", "prior.a"]),
    ],
)
def test_the_faults(changes, fields):
    assert [fault.field for fault in review(**changes).errors] == [f"model.{field}" for field in fields]


@given(
    formula=st.sampled_from(["y ~ a * t", "Y ~ a * dose", "y ~ a * T + t", "y ~ sigma", "a ~ t", "y ~ pi", "y"]),
    noise=st.sampled_from([None, "s", "2,5", "0.3", "s * F", "a", "Dose", "poisson()"]),
    prior=st.dictionaries(st.sampled_from(["s", "T", "dose", "sigma"]), st.sampled_from(["halfnormal(1)", "2", "?"])),
)
def test_it_finds_a_fault_exactly_if_the_job_would_be_refused(formula, noise, prior):
    model = LINE | {"formula": formula, "noise": noise, "prior": LINE["prior"] | prior}
    found = review(**model)
    offered = {each.name: model["prior"][each.name] for each in found.parameters or [] if each.name in model["prior"]}
    try:
        FormulaSpec(kind="formula", **model | {"prior": offered}).load()
    except sr.InputError:
        assert found.errors
    else:
        assert not found.errors


@pytest.mark.parametrize("odd", [1, "y ~ `\ud800`", "\0", {"\ud800": "\ud800"}], ids=ascii)
@pytest.mark.parametrize("field", ["formula", "noise", "prior", "sheet"])
def test_an_odd_body_is_no_server_error(service, field, odd):
    body = json.dumps({"model": LINE | {field: odd}, "guess": odd} | (odd if isinstance(odd, dict) else {}))
    answer = service.http.post("/v1/review", content=body, headers={"Content-Type": "application/json"})
    assert answer.status_code in (200, 422)
