"""The parser: its values against Python's arithmetic, its derivatives against differences, and what it refuses."""

import math
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from steinray import InputError
from steinray._expressions.operations import FUNCTIONS
from steinray._expressions.parser import parse

REFERENCE = {name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)} | {
    **{"abs": abs, "min": min, "max": max, "ln": math.log},
    **{"arcsin": math.asin, "arccos": math.acos, "arctan": math.atan},
    **dict.fromkeys(["expit", "logistic"], lambda x: 1 / (1 + math.exp(-x))),
    "logit": lambda x: math.log(x / (1 - x)),
}
BINARY = ["min", "max", "pow"]
POINT = {"a": 0.37, "b": 0.81, "x": 0.59}


def evaluate(text, values, by=()):
    return parse(f"y ~ {text}").prediction.evaluate(values, by)


def by_python(text, values):
    """Python has the same precedence. It is given only this file's own strings."""
    return eval(text.replace("^", "**"), {"__builtins__": {}}, REFERENCE | values)


def difference(text, name, step):
    def at(k):
        return by_python(text, POINT | {name: POINT[name] + k * step})

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def grown(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "*", " / ", "^", "**", "*-", "^-"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        st.builds("{}({})".format, st.sampled_from(sorted(set(FUNCTIONS) - set(BINARY))), inner),
        st.builds("{}({}, {})".format, st.sampled_from(BINARY), inner, inner),
    )


LEAVES = st.sampled_from(["a", "b", "x", "a", "b", "2.", ".5", "1.25", "3e-1"])
TEXTS = st.recursive(LEAVES, grown, max_leaves=10)


def real_value(text):
    try:
        value = by_python(text, POINT)
    except (ArithmeticError, ValueError, TypeError):
        value = None
    assume(isinstance(value, float) and abs(value) < 1e6)
    # Python passes through complex numbers where a formula has NaN.
    assume(not re.search(r"abs\(", text) or np.isfinite(evaluate(text, POINT)[0]))
    return value


@settings(max_examples=300)
@given(TEXTS)
def test_values_are_pythons(text):
    expected = real_value(text)
    assert evaluate(text, POINT)[0] == pytest.approx(expected, rel=1e-7, abs=1e-9)


@settings(max_examples=300)
@given(TEXTS, st.sampled_from("ab"))
def test_derivatives_match_differences(text, name):
    real_value(text)
    try:
        coarse, fine = difference(text, name, 1e-4), difference(text, name, 3e-5)
    except (ArithmeticError, ValueError, TypeError):
        assume(False)
    assume(isinstance(fine, float) and abs(coarse - fine) < 1e-6 * (1 + abs(fine)))  # away from poles and corners
    assert evaluate(text, POINT, "ab")[1].get(name, 0) == pytest.approx(fine, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function(function):
    for text in [f"{function}(a, b)", f"{function}(b, a)"] if function in BINARY else [f"{function}(a * b)"]:
        value, slopes = evaluate(text, POINT, "ab")
        assert value == pytest.approx(by_python(text, POINT), rel=1e-12)
        assert slopes == pytest.approx({name: difference(text, name, 1e-4) for name in "ab"}, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("-x^2", -9), ("2^x^2", 512), ("2**-x", 0.125), ("1 - x - 1", -3), ("12 / x / 2", 2), ("(-x)^2", 9)],
        *[("2 × x − 1", 5), ("EXP(0 * x)", 1), ("`dose (mg)` * x", 6), ("\"dose (mg)\" + 'x'", 5), ("λ * lambda", 35)],
        ("+".join(["x"] * 900), 2700),
    ],
    ids=lambda value: str(value)[:20],
)
def test_notation(text, expected):
    assert evaluate(text, {"x": 3, "dose (mg)": 2, "λ": 5, "lambda": 7})[0] == expected


@pytest.mark.parametrize("text", ["a * x^b / (1 + x^b)", "a / (1 + (b / x)^a)", "(x / a)^b", "sqrt(a * b * x)"])
def test_a_dose_of_zero_has_a_slope_of_zero(text):
    value, slopes = evaluate(text, {"a": 0.7, "b": 0.5, "x": np.zeros(1)}, "ab")
    assert (value, slopes) == (0, {"a": 0, "b": 0})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("y ~ x.__class__", "no attributes"),
        ("y ~ (1).real", "no attributes"),
        ("y ~ np.exp(x)", "no attributes"),
        ("y ~ x[0]", "no subscripts"),
        ("y ~ __import__('os')", "no function '__import__'"),
        ("y ~ eval(x)", "no function 'eval'"),
        ("y ~ exp(x)(x)", "expected an operator"),
        ("y ~ `exp`(x)", "expected an operator"),
        ("y ~ (lambda: 1)()", "character 12"),
        ("y ~ [x for x in y]", "no subscripts"),
        ("y ~ x if a else b", "expected an operator"),
        ("y ~ x; import os", "character 6"),
        ("y ~ exp(x=1)", "character 10"),
        ("y ~ 9^9^9^9", "too large"),
        ("y ~ a * 10**10**10", "too large"),
        ("y ~ x ** 99999999", "too large"),
        ("y ~ pow(x, -1e9)", "too large"),
        ("y ~ 1e999 * a", "too large"),
        ("y ~ a + 1/0", "too large"),
        ("y ~ " + "(" * 900 + "x" + ")" * 900, "nested too deeply"),
        ("y ~ " + "-" * 1900 + "x", "nested too deeply"),
        ("y ~ " + "x^" * 900 + "x", "nested too deeply"),
        ("y ~ " + "exp(" * 300 + "x" + ")" * 300, "nested too deeply"),
        ("y ~ " + "(" * 10**6, "may have 2,000"),
        ("y ~ exq(x)", "Did you mean 'exp'?"),
        ("y ~ 2x", "Write * to multiply"),
        ("y ~ a(1 - x)", "write * before the bracket"),
        ("y ~ 1,5 * x", "decimals with a point"),
        ("y ~ log(x, 2)", "takes one argument, not 2"),
        ("y ~ a * (x", "At its end: expected an operator or ')'"),
        ("y ~ `dose", "closing quote"),
        ("y = a * x", "It needs ~"),
        ("y ~ a ~ x", "character 7"),
        ("~ x", "expected a number"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        parse(text)


@settings(max_examples=300)
@given(st.text(st.sampled_from("ax1e9.+-*/^(),`'\"[]~ \n²٣") | st.characters(), max_size=12))
def test_any_text_gives_a_float_or_a_refusal(text):
    try:
        expression = parse(f"y ~ {text}").prediction
    except InputError:
        return
    assert np.asarray(expression.evaluate(dict.fromkeys(expression.names, 0.5))[0]).dtype == float
