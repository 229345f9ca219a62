"""Rows that sum up other rows are named, and observations are left alone."""

import re

import numpy as np
import pytest

from formula.test_table import read
from steinray import InputError

X = np.arange(1, 11)
Y = np.round(100 + 2 * X + np.random.default_rng(0).normal(0, 0.4, 10), 1)
STATISTICS = {
    "sum": np.sum,
    "mean": np.mean,
    "sd": lambda values: np.std(values, ddof=1),
    "standard error": lambda values: np.std(values, ddof=1) / len(values) ** 0.5,
    "variance": lambda values: np.var(values, ddof=1),
    "minimum": np.min,
    "maximum": np.max,
}


def rows(x, y, label="s{}"):
    return "".join(f"{label.format(i)},{a},{b}\n" for i, (a, b) in enumerate(zip(x, y, strict=True)))


def summary(label, name, x=X, y=Y):
    return f"{label},{STATISTICS[name](x):.2f},{STATISTICS[name](y):.2f}\n"


def said(body):
    try:
        return "warns: " + " ".join(read("id,x,y\n" + body)[1])
    except InputError as error:
        return f"stops: {error}"


@pytest.mark.parametrize("name", STATISTICS)
def test_a_summary_is_known_by_its_numbers_in_any_language(name):
    outcome = "warns" if name in ("mean", "minimum", "maximum") else "stops"
    assert said(rows(X, Y) + summary("yhteenveto", name)).startswith(
        f"{outcome}: Row 12 holds the {name} of rows 2 to 11"
    )


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (rows(X, Y) + summary("Avg.", "mean"), "stops: Row 12 holds the mean"),
        (rows(X, Y, "") + summary("", "sum"), "stops: Row 12 holds the sum"),
        (rows(X, Y, "") + summary("", "mean"), "warns: Row 12 holds the mean"),
        (rows(X, Y, "") + summary("", "mean") + summary("", "sd"), "stops: Row 13 holds the sd of rows 2 to 11"),
        (rows(X[:3], Y[:3], "") + "\n" + summary("", "sum", X[:3], Y[:3]), "stops: Row 6 holds the sum"),
        (rows(X, Y) + summary("Σ", "sum") + "a note,,\n" * 9, "stops: Row 12 holds the sum"),
        ("A,1,2\nA,2,4\nA Total,3,6\n" + rows(X, Y, "B"), "stops: Row 4 holds the sum of rows 2 to 3"),
        (
            rows(X, Y, "A") + rows(X[:4], Y[:4], "B") + summary("小計", "sum", X[:4], Y[:4]) + rows(X, Y, "C"),
            "stops: Row 16",
        ),
        (rows(X, Y) + "s10,11,\n" + f"All,66,{Y.sum():.1f}\n", "stops: Row 13 holds the sum"),
        (summary("Overall mean", "mean") + rows(X, Y), "stops: Row 2 holds the mean of rows 3 to 12"),
    ],
    ids=lambda value: value if re.match("stops|warns", value) else "",
)
def test_a_summary_is_found_wherever_it_is(body, expected):
    assert said(body).startswith(expected)


@pytest.mark.parametrize(
    "body",
    [
        rows([1, 2, 3], [2, 4, 6]),
        rows([0, 1, 2, 3, 4, 10], [0, 2, 4, 6, 8, 20]),
        rows([1, 1, 2, 2, 3, 3], [5, 6, 8, 7, 9, 9]),
        "A,1,2\nA,2,4\nB,3,6\nB,4,8\n",
        rows(X, Y, "total protein"),
        rows([0, 1, 2] * 3, [6, 7, 5, 8, 6, 7, 1, 6, 5]),
    ],
)
def test_observations_that_match_by_chance_are_not_refused(body):
    assert said(body).startswith("warns")


@pytest.mark.parametrize(
    "labels",
    [[f"{5 * i} min" for i in range(12)], ["AZ", "CA", "NY", "OH", "SD", "TX"], ["Ann", "Bo", "Cy", "Max", "Flo"]],
    ids=["minutes", "states", "people"],
)
def test_counts_are_not_refused_for_a_label_that_only_looks_like_a_summary(labels):
    rng = np.random.default_rng(0)
    for _ in range(30):
        counts = rng.poisson(20, len(labels)).tolist()
        text = "id,y\n" + "".join(f"{label},{count}\n" for label, count in zip(labels, counts, strict=True))
        assert read(text, ["y"])[0] == [counts]


def test_random_tables_are_never_refused_and_seldom_doubted():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(200):
        x = rng.permutation(rng.integers(4, 20)) + 1
        outcomes.append(said(rows(x, np.round(2 * x + rng.normal(0, 0.3, len(x)), rng.integers(3)))))
    assert all(outcome.startswith("warns") for outcome in outcomes)
    assert sum(outcome != "warns: " for outcome in outcomes) <= 4
