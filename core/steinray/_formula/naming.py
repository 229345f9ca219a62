"""Deciding what each name stands for: a column, a parameter, or π."""

import difflib
from collections.abc import Collection, Mapping, Sequence

from steinray._errors import InputError, comma_advice, field_error, listing
from steinray._expressions.parser import Formula, written
from steinray._formula.table import Columns, Table

PI = ("pi", "π")


def nearest(name: str, known: Sequence[str]) -> str | None:
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    close = close or [other for other in folded if other.startswith((f"{name.casefold()} ", f"{name.casefold()}_"))]
    return folded[close[0]] if close else None


def ranges_of(names: Sequence[str], table: Table) -> str:
    """The scale of the data, which a prior must suit. No law is suggested, since a wrong one would be believed."""
    try:
        values = table.columns(list(dict.fromkeys(filter(None, map(table.find, names)))), None).values
    except InputError:
        return ""
    ranges = [f"{written(name[:80])} runs from {each.min():g} to {each.max():g}" for name, each in values.items()]
    return f" In the table, {listing(ranges, 4)}." if ranges else ""


def refuse_misread_noise(name: str) -> None:
    """For text in the noise that is no column and has no prior. Such as `2,5` or `5%` was not meant as a name."""
    if name.lstrip(".,")[:1].isdigit():
        advice = comma_advice(name) or " Write a sd as a plain number, and 5% of the prediction as 0.05*F."
        raise field_error("model.noise", f"{name!r} is neither a number nor a column.{advice}")


def _unknown(
    name: str, table: Table, names: Sequence[str], spare_priors: Sequence[str], field: str | None
) -> InputError:
    """`field` is None for a name on the left side, which only a column can be."""
    columns = [column[:80] for column in table.names if column]
    near = nearest(name, [*columns, *spare_priors])
    guess = f" Did you mean {near!r}, which has a prior?" if near in spare_priors else ""
    guess = f" Did you mean the column {written(near)}?" if near in columns else guess
    known = f"The columns are {listing([*map(written, columns)], 12)}. {table.origin}".rstrip()
    if field is None:
        return field_error("model.formula", f"The table has no column {name!r}.{guess} {known}")
    law = "halfnormal(SD)" if field == "model.noise" else "uniform(LOW, HIGH)"
    return field_error(
        field if near in columns else "model.prior",
        f"{name!r} has no prior, and is not a column.{guess} {known} "
        f"If it is a parameter, give it a prior that covers every value it could take, such as {name} = {law}."
        f"{ranges_of(names, table)}",
    )


def columns_of(
    formula: Formula, in_noise: Sequence[str], table: Table, priors: Collection[str], in_priors: Collection[str]
) -> dict[str, str]:
    """The column for each name that stands for one. Every other name has a prior, or is π."""
    left, right = formula.response.names, formula.prediction.names
    names = dict.fromkeys([*left, *right, *in_noise])
    spare, columns = [name for name in priors if name not in names and name not in in_priors], dict[str, str]()
    for name in names:
        if name in priors and name in table.names:
            raise field_error(
                "model.prior", f"{name!r} is a column, and has a prior too. Rename one, or drop the prior."
            )
        if name in priors and name in left:
            raise field_error("model.formula", f"The parameter {name!r} is left of ~, where only columns may be.")
        if name in priors and name in right and name in in_noise:
            raise field_error(
                "model.noise", f"{name!r} belongs to the noise, and is in the formula too. Rename it there."
            )
        if name in priors or (name in PI and name in (*left, *right) and name not in table.names):
            continue
        column = table.find(name)
        # In a * exp(-t / T), the column t cannot be T as well: T is a parameter whose prior is missing.
        rivals = [other for other in names if other != name and other not in priors and other == column]
        if column is None or rivals or (column != name and column in columns.values()):
            field = None if name in left else "model.formula" if name in right else "model.noise"
            if field == "model.noise":
                refuse_misread_noise(name)
            raise _unknown(
                name, table, [each for each in names if each not in priors], [] if name in left else spare, field
            )
        columns[name] = column
    for name in spare:
        near = nearest(name, [*names, *in_priors, "sigma"])
        guess = f"Did you mean {near!r}?" if near and near != name else "Remove it, or use it."
        raise field_error("model.prior", f"{name!r} has a prior, but is in neither the formula nor the noise. {guess}")
    if not any(name in columns for name in left):
        raise field_error("model.formula", "Left of ~ must be the column that was measured.")
    return columns


def refuse_lookalikes(formula: Formula, columns: Mapping[str, str], read: Columns) -> None:
    """A parameter n whose prior is forgotten must not pass for a column N.

    A name that is not spelt as its column is in doubt if it is a lone letter, whose case is part of its meaning, or if
    the column is constant. That matters only if the formula has a predictor without it.
    """
    right = {name: columns[name] for name in formula.prediction.names if name in columns}
    doubtful = [
        name
        for name, column in right.items()
        if name != column and (len(name) == 1 or len(set(read.values[column])) == 1)
    ]
    if doubtful and len(doubtful) < len(right):
        name, column = doubtful[0], written(right[doubtful[0]])
        raise field_error(
            "model.prior",
            f"{name!r} has no prior, and differs from the column {column} only in its spelling. If it is a parameter, "
            f"give it a prior. If it is that column, write {column} in the formula.",
        )
