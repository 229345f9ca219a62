"""Formulas whose priors are by a column."""

import base64

import numpy as np
import pytest

import steinray as sr
from harness import Service
from method import populations
from method.stepping import sample
from steinray._jobs.formula_spec import FormulaSpec
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray_service._review import Draft, review_of

PRIOR = {"a": "normal(mu, tau) by plot", "mu": "normal(0, 2)", "tau": "halfnormal(1)", "b": "normal(0, 1)"}


def table(labels):
    return "Plot,x,y\n" + "".join(f"{label},{i},{i % 3}\n" for i, label in enumerate(labels))


def load(labels="ABAB", formula="y ~ a + b * x", prior=PRIOR):
    return FormulaSpec(kind="formula", formula=formula, data=table(labels), prior=prior).load()


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["10", "2", "10", " 2"], ["2", "10"]),
        (["0.5", "2.0", "0.5", "10"], ["0.5", "2", "10"]),
        (["1.1", "1.10", "1.1", "007"], ["007", "1.1", "1.10"]),
        (["south", "north", "S 1", "north"], ["S 1", "north", "south"]),
    ],
)
def test_labels_are_numbers_only_if_all_are_written_as_such(labels, shown):
    found = load(labels)._target().description.layout.labels
    assert found[: len(shown) + 1] == (*(f"a[{label}]" for label in shown), "mu")


def test_labels_that_differ_only_in_case_are_pointed_out():
    assert "In the column 'Plot', 'A' and 'a' were taken to be different groups." in load("AaBB").notes


def test_each_row_takes_its_own_groups_entry_and_a_named_parameter_may_be_in_the_formula():
    model = load("BAAB", "y ~ a * mu + b * x")
    found = model.evaluate({"a": [1, 10], "mu": 2, "tau": 1, "b": 0.5, "sigma": 1})
    assert found.predicted == pytest.approx([20, 2.5, 3, 21.5])
    target, x = model._target(), np.random.default_rng(0).standard_normal((1, 6))
    up, down = (target.evaluate(x + side * np.eye(6), Order.VALUE, None, CallLog())[0].energy for side in (1e-6, -1e-6))
    assert target.evaluate(x, Order.GRADIENT, None, CallLog())[0].gradient[0] == pytest.approx(
        (up - down) / 2e-6, rel=1e-4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": ["A", "", "B", "B"]}, "Row 3, column 'Plot' has no label"),
        (
            {"prior": PRIOR | {"a": "normal(mu, tau) by plots"}},
            "by 'plots', but the table has no such column. Did you mean Plot",
        ),
        ({"prior": PRIOR | {"mu": "normal(a, 1)"}}, "cycle"),
        ({"prior": {name: law for name, law in PRIOR.items() if name != "tau"}}, "names 'tau', which has no prior"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(sr.InputError, match=message):
        load(**changes)


def test_the_form_is_offered_the_parameters_that_priors_name():
    prior = {"a": "normal(mu, tau) by field", "mu": "normal(top, 1)", "b": "normal(0, 1)", "stale": "normal(old, 1)"}
    model = {
        "formula": "y ~ a + b * x",
        "data_base64": base64.b64encode(table("ABAB").encode()).decode(),
        "prior": prior,
    }
    review = review_of(Draft(model=model))
    assert [each.name for each in review.parameters] == ["a", "b", "sigma", "mu", "tau", "top"]
    assert [fault.field for fault in review.errors] == ["model.prior.tau", "model.prior.top", "model.prior.a"]


@pytest.mark.slow
def test_over_http_on_two_workers_it_is_right_and_as_in_one_process(tmp_path):
    known = populations.uneven()
    problem = known.model
    rows = zip(problem._population.factors[0].member, np.linspace(-1, 2, 47), problem._outputs.data[None], strict=True)
    data = "plot,x,y\n" + "".join(f"{'abcdef'[plot]},{x},{y}\n" for plot, x, y in rows)
    model = {"kind": "formula", "formula": "y ~ a + b * x", "data": data, "prior": PRIOR, "noise": 0.5}
    with Service(tmp_path, "--cpus", "2", "--no-code") as service:
        result = service.client.submit(model, seed=0, workers=2).result()
    populations.assert_known(result, known)
    assert "a[f]" in result.summary().index
    assert np.array_equal(result.draws["a"], sample(FormulaSpec(**model).load()).draws["a"])
