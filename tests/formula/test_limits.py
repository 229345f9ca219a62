"""Cells such as <0.15, as censored observations."""

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from steinray._jobs.formula_spec import FormulaSpec


def load(cells, formula="y ~ a * x", noise=1, separator=","):
    table = "".join(f"{x}{separator}{cell}\n" for x, cell in zip(["x", *range(1, 9)], ["y", *cells], strict=False))
    return FormulaSpec(kind="formula", formula=formula, data=table, prior={"a": "lognormal(0, 1)"}, noise=noise).load()


def log_likelihood(model):
    return model.evaluate({"a": 1}).log_likelihood


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(["<1.5", "2.5", "NA", ">3.5", "<6"], ","), ([" ≤ 1,5", "2,5", "", ">=3,5", "<= 6"], ";")],
)
def test_limits_are_censored_and_counted(cells, separator):
    model = load(cells, separator=separator)
    assert log_likelihood(model) == pytest.approx(stats.norm.logcdf([0.5, 0.5, 1]).sum() + stats.norm.logpdf(0.5))
    assert model.notes[1:] == [
        "2 of 4 values of 'y' were read as censored, and known only to lie below a limit: rows 2, 6.",
        "1 of 4 values of 'y' was read as censored, and known only to lie above a limit: row 5.",
    ]


def test_a_last_row_at_the_limit_is_no_summary():
    model = load(["9", "7.5", "4", "3", "<1", "<1", "<1"])
    assert len(model.notes) == 1
    assert model.notes[0].startswith("3 of 7 values")


@pytest.mark.parametrize(
    ("left", "expected"),
    [("log(y)", stats.norm.logcdf(np.log(4) - 1)), ("1 / y", stats.norm.logsf(0.25 - 1))],
)
def test_a_transformed_left_side_carries_the_limit_along(left, expected):
    assert log_likelihood(load(["<4"], f"{left} ~ a * x")) == pytest.approx(expected)


def test_a_strict_limit_of_a_count_excludes_it():
    model = load(["<3", "<=3", ">3", ">=3"], noise="poisson")
    expected = stats.poisson.logcdf([2, 3], [1, 2]).sum() + stats.poisson.logsf([3, 2], [3, 4]).sum()
    assert log_likelihood(model) == pytest.approx(expected)
    assert "<5 was read as 4 or fewer" in model.notes[-1]


@pytest.mark.parametrize(
    ("cells", "formula", "message"),
    [
        (["1", "<LOQ"], "y ~ a * x", "Row 3, column 'y': '<LOQ' is not a number.* written as in <0.15"),
        (["1", "<2"], "x ~ a * y", "Row 3, column 'y': '<2' is not a number.* Only the measured column"),
        (["1", "<2"], "y / x ~ a * y", "Only the measured column"),
        (["-1", "<2"], "abs(y) ~ a * x", "Row 3: 'y' is censored, so the left side of the formula must only rise"),
    ],
)
def test_a_limit_that_cannot_be_used_is_named(cells, formula, message):
    with pytest.raises(sr.InputError, match=message):
        load(cells, formula)
