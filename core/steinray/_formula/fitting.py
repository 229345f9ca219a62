"""A formula, a table and priors, put together as an inverse problem."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steinray._errors import InputError, field_error
from steinray._expressions.expression import Expression
from steinray._expressions.parser import Formula
from steinray._formula.groups import group_column, labels_in, written_priors
from steinray._formula.limits import censored_response
from steinray._formula.naming import PI, columns_of, refuse_lookalikes
from steinray._formula.numerals import Mark
from steinray._formula.table import Columns, Table, key
from steinray._formula.written_noise import number_or_text
from steinray._models.base import Model, Target
from steinray._models.groups import factors_of
from steinray._models.inverse import InverseProblem
from steinray._models.likelihood.noise import NegativeBinomial, Noise, Poisson
from steinray._models.likelihood.noise_formula import is_formula, parameters_in
from steinray._models.likelihood.noise_spec import KINDS, NoiseModelSpec, NoiseSpec, noise_names
from steinray._models.outputs import Outputs
from steinray._models.priors.hierarchy import prior_of
from steinray._models.priors.joint import Prior
from steinray._models.series import design_of
from steinray._models.source import written
from steinray._types import Array

_PRIOR_DRAWS = 500


@contextlib.contextmanager
def blaming(field: str) -> Iterator[None]:
    """Names `field` in each InputError that names none."""
    try:
        yield
    except InputError as error:
        raise error if error.errors else field_error(field, str(error).removeprefix("noise: ")) from None


@dataclass(frozen=True)
class _Curve:
    """The prediction (n, m) and its Jacobian (n, m, d), at parameters that are each (n,), or (n, groups)."""

    expression: Expression
    known: dict[str, Array]  # each (m,)
    free: list[str]
    size: int
    members: Mapping[str, Array]  # of each grouped parameter: the group of each row

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"members": {}} | state)  # an earlier release pickled none

    def by_row(self, p: Mapping[str, Array], rows: Array | slice = slice(None)) -> dict[str, Array]:
        return {
            name: p[name][:, self.members[name][rows]] if name in self.members else p[name][:, None]
            for name in self.free
        }

    def _evaluate(self, p: Mapping[str, Array], by: list[str]) -> tuple[Any, dict[str, Any], tuple[int, int]]:
        value, derivatives = self.expression.evaluate(self.known | self.by_row(p), by)
        return value, derivatives, (len(p[self.free[0]]), self.size)

    def values(self, p: Mapping[str, Array]) -> Array:
        value, _, shape = self._evaluate(p, [])
        return np.broadcast_to(value, shape)

    def jacobian(self, p: Mapping[str, Array]) -> Array:
        _, derivatives, shape = self._evaluate(p, self.free)
        columns = {name: np.broadcast_to(derivatives[name], shape)[:, :, None] for name in self.free}
        for name, member in self.members.items():
            columns[name] = np.where(member[:, None] == np.arange(p[name].shape[1]), columns[name], 0)
        return np.concatenate(list(columns.values()), -1)


class FormulaModel(Model):
    """`notes` says what was chosen for the user, and what was left out."""

    def __init__(self, problem: InverseProblem, notes: list[str]) -> None:
        self._problem, self.notes = problem, notes

    def _target(self) -> Target:
        target = self._problem._target()
        # The derivatives are exact, and a check by differences would stumble on the corners of abs, min and max.
        target.description = replace(
            target.description, notes=tuple(self.notes), given_gradient=None, own_arithmetic=True
        )
        return target


def _noise_scale(data: Array) -> float:
    """Twice the spread that the data would have if the formula explained none of it."""
    size = float(abs(data).max()) or 1.0
    return float(f"{2 * size * (float(np.std(data / size)) or 1.0):.2g}")


def _require(good: Array, read: Columns, complaint: str, shown: Array) -> None:
    if not good.all():
        raise InputError(f"Row {read.rows[good.argmin()]}: {complaint.replace('{}', f'{shown[good.argmin()]:g}')}")


def noise_formulas(texts: Collection[str], table: Table, priors: Collection[str]) -> dict[str, list[str]]:
    """The noise's formulas, each with the names in it. A column's own name, such as `err (abs)`, is no formula."""
    formulas = [text for text in texts if is_formula(text) and text not in priors and not table.find(text)]
    with blaming("model.noise"):
        return {text: parameters_in(text) for text in formulas}


def _noise(spec: NoiseSpec, data: Array, known: Mapping[str, Array], read: Columns) -> Any:
    """The `noise` of an InverseProblem, with the columns that it names filled in."""
    for name in filter(known.__contains__, noise_names(spec)):
        _require(known[name] > 0, read, f"the noise's column {name!r} must be above 0, not {{}}.", known[name])

    def filled(argument: Any) -> Any:
        return known.get(argument, argument) if isinstance(argument, str) else argument

    if not isinstance(spec, NoiseModelSpec):
        return filled(spec)
    noise: Noise = KINDS[spec.kind](**{name: filled(argument) for name, argument in spec.arguments().items()})
    _require(noise._accepts(data), read, f"{spec.kind} noise takes {noise._takes}, not {{}}.", data)
    return noise


def _require_defined(curve: _Curve, prior: Prior, read: Columns) -> None:
    """Finds a row, such as x = 0 under log(x), that would make every model call fail with no word of the row."""
    with np.errstate(all="ignore"):
        draws = prior.to_user(np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, prior.layout.size)))
    rows = np.arange(curve.size)
    for draw in draws:
        known = {name: values[rows] if values.ndim else values for name, values in curve.known.items()}
        value = curve.expression.evaluate(known | curve.by_row(prior.layout.split(draw[None]), rows))[0]
        if not len(rows := rows[~np.broadcast_to(np.isfinite(value), (1, len(rows)))[0]]):
            return
        rows = rows[:1000]  # so that a long table is refused as quickly as a short one
    where = ", ".join(f"{name} = {values[rows[0]]:g}" for name, values in curve.known.items() if values.ndim)
    raise field_error(
        "model.formula",
        f"At row {read.rows[rows[0]]}{where and f' ({where})'}, it is not finite for any of {_PRIOR_DRAWS} draws from "
        "the priors. Look for a division by 0, an overflow, or a log, root or power of what is not positive.",
    )


def build(
    formula: Formula,
    table: Table,
    given: Mapping[str, float | str],
    noise: NoiseSpec | None,
    decimal: Mark | None,
    source: Mapping[str, Any],
) -> FormulaModel:
    """`source` has the `formula`, the `noise` and the `file` as they were written."""
    priors: dict[str, Any] = {name: number_or_text(law) if isinstance(law, str) else law for name, law in given.items()}
    if noise is None and "sigma" in formula.prediction.names and ("sigma" in priors or not table.find("sigma")):
        raise field_error(
            "model.noise", "sigma is in the formula, so give the noise's sd another name, and a prior under that name."
        )
    texts = [] if noise is None else noise_names(noise)
    formulas = noise_formulas(texts, table, priors)
    in_noise = [name for text in texts for name in formulas.get(text, [text])]
    named = [name for name in priors if noise is not None or name != "sigma"]
    with blaming("model.prior"):
        laws = written_priors(priors)
    columns = columns_of(formula, in_noise, table, named, {parent for law in laws.values() for parent in law.names})
    measured = [name for name in formula.response.names if name in columns]
    predictors = {columns.get(name) for name in (*formula.prediction.names, *in_noise)}
    read = table.columns(
        list(dict.fromkeys(columns.values())), decimal, {columns[name] for name in measured} - predictors
    )
    refuse_lookalikes(formula, columns, read)
    notes = [table.origin] * bool(table.origin) + read.notes
    notes += [f"{name!r} was taken to be the column {c!r}." for name, c in columns.items() if c != name]
    known = {name: np.array(np.pi) for name in PI if name not in priors}
    known |= {name: read.values[column] for name, column in columns.items()}

    data = formula.response.evaluate(known)[0]
    _require(np.isfinite(data), read, "the left side of the formula is {} there.", data)
    signs = {name: read.signs[columns[name]] for name in measured if columns[name] in read.signs}
    sides, strict = censored_response(formula.response, known, signs, read.rows)
    if isinstance(noise, NoiseModelSpec) and issubclass(KINDS[noise.kind], Poisson | NegativeBinomial) and strict.any():
        data = np.where(strict, np.where(sides < 0, np.ceil(data) - 1, np.floor(data) + 1), data)
        notes.append("These are counts, so a cell such as <5 was read as 4 or fewer. For 5 or fewer, write <=5.")
    if noise is None and "sigma" not in priors:
        priors["sigma"] = f"halfnormal({_noise_scale(data):g})"
        notes.append(f"The prior sigma = {priors['sigma']} was chosen for the noise's sd, from the data's spread.")
    if noise is None and (unused := [c for c in table.names if key(c) == "sigma" and c not in read.values]):
        notes.append(f"The column {unused[0]!r} was not used. If it holds each row's sd, name it as the noise.")

    groups = {}
    for name in dict.fromkeys(law.group for law in laws.values() if law.group):
        groups[name], said = labels_in(group_column(name, table), table, read.rows)
        notes += said
    factors = factors_of(groups, Outputs(data))
    with blaming("model.prior"):
        prior = prior_of(priors, factors)
    names = formula.prediction.names
    free = [
        name for name in prior.layout.names if name in names and name not in columns
    ]  # a column may be called sigma
    if not free:
        raise field_error("model.formula", "It has no free parameter right of ~. Write one, as in y ~ a * x.")
    fixed = {name: value for name, value in (prior.fixed | known).items() if name in names}
    members = {name: factors[law.group].member for name, law in laws.items() if law.group and name in free}
    curve = _Curve(formula.prediction, fixed, free, len(data), members)
    _require_defined(curve, prior, read)
    model = "sigma" if noise is None else _noise(noise, data, {name: known[name] for name in columns}, read)
    used = {"prior": written(priors), "sheet": table.sheet_title, "rows": read.rows}
    priors |= {name: known[name] for names in formulas.values() for name in names if name in columns}
    with blaming("model.noise"):
        problem = InverseProblem(
            curve.values, data, priors, model, groups=groups, censored=sides, jacobian=curve.jacobian, vectorized=True
        )
    predictors_read = {columns[name]: known[name] for name in names if name in columns}
    problem._source = {**source, **used}
    if population := problem._population:
        problem._population, problem._source = population.showing(names), {**problem._source, **population.source}
        predictors_read = population.within_panels(predictors_read)
    design = design_of(predictors_read)
    problem._designs = {None: (source["formula"].partition("~")[0].strip().strip("`"), design)}
    return FormulaModel(problem, notes)
