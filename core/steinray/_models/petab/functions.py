"""PEtab's expressions, as NumPy functions."""

from collections.abc import Callable, Sequence
from typing import Any

import sympy

from steinray._models.petab.problem import Expr


def numeric(expression: Expr) -> Expr:
    """With a truth value as 1 or 0, and whole powers as integers, whose derivatives are then defined at 0."""
    if not isinstance(expression, sympy.Expr):
        expression = sympy.Piecewise((1, expression), (0, True))
    return expression.replace(
        lambda part: part.is_Pow and part.exp.is_Float and float(part.exp).is_integer() and abs(part.exp) < 100,
        lambda part: part.base ** int(part.exp),
    )


def derivative(expression: Expr, by: Expr) -> Expr:
    """A jump has none."""
    return expression.diff(by).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


def compiled(arguments: Sequence[Expr], expressions: Sequence[Expr]) -> Callable[..., Sequence[Any]]:
    """A function of the arguments, that gives a value for each expression."""
    if all(each.is_number for each in expressions):  # as most conditions are, and compiling is slow
        numbers = [float(each) if each.is_extended_real else float("nan") for each in expressions]
        return lambda *_: numbers
    # Plain names, since an id may be that of a function, and in order, so that each process rounds alike.
    plain = [sympy.Symbol(f"x{number}", real=True) for number in range(len(arguments))]
    renamed = [numeric(each).xreplace(dict(zip(arguments, plain, strict=True))) for each in expressions]
    exact = [each.xreplace({number: sympy.Float(number, 17) for number in each.atoms(sympy.Float)}) for each in renamed]
    return sympy.lambdify(plain, exact, "numpy", docstring_limit=0)
