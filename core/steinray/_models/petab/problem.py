"""A PEtab problem, in terms that its two versions share. Symbols are sympy's, as PEtab's parser makes them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import sympy

from steinray._models.priors.distributions import Distribution

Expr: TypeAlias = Any  # a sympy expression

TIME = "time"


def symbol(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def names_in(expression: Expr) -> set[str]:
    return set() if expression is None else {each.name for each in expression.free_symbols}


@dataclass(frozen=True)
class Period:
    """From `time` on, which is −inf for pre-equilibration. A change to None restores the model's own initial value."""

    time: float
    changes: Mapping[str, Expr | None]


@dataclass(frozen=True)
class Observable:
    """`noise` is the sd, or the Laplace scale, of the measurement, or if `in_logs`, of its natural logarithm."""

    formula: Expr
    noise: Expr
    laplace: bool
    in_logs: bool


@dataclass(frozen=True)
class Measurement:
    """`time` is inf at steady state. `overrides` gives each placeholder its value."""

    observable: str
    experiment: str
    time: float
    value: float
    overrides: Mapping[str, Expr]


@dataclass(frozen=True)
class Problem:
    """Each experiment's periods are in order, and the last is at a finite time."""

    parameters: Mapping[str, Distribution | float]
    experiments: Mapping[str, tuple[Period, ...]]
    observables: Mapping[str, Observable]
    measurements: tuple[Measurement, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)  # of local parameters, such as reaction.k
