"""Checking a Jacobian that is known by its products, before anything rests on it."""

from functools import partial

import numpy as np

from steinray._errors import ModelError
from steinray._method.evaluation.density import SEEDS
from steinray._method.start.model_checks import POINTS
from steinray._method.subspace.rounds import Solver
from steinray._models.base import Description, Points
from steinray._models.jacobians import ADJOINT_TOLERANCE
from steinray._models.tangent import Tangent
from steinray._types import Array

_STEPS = np.array([1e-5, 1e-3, 3e-2])  # in prior sds: for a sharply curved model, for most, and for a noisy one
_STEADY = 0.1  # of the disagreement: how closely two step sizes must agree with each other before they are believed
_FLOOR = 1e-6  # a change of the prediction, in noise sds for each prior sd, that is too small to matter
_MOST_PARTS = 8  # parameters that are tried one by one. The rest move together
_FAULTS = (
    "The adjoint of {name} disagrees with finite differences of forward",
    "{name}'s product with a vector disagrees with finite differences of forward",
    "The adjoint of {name} is not the transpose of its product with a vector",
)


def _parts(description: Description) -> list[tuple[str, Array]]:
    """Each parameter has its own direction, since a field's part would hide a mistake in a scalar's."""
    columns, layout = np.arange(description.dimension), description.layout
    parts = [(name, np.intersect1d(columns[layout.slices[name]], description.model_inputs)) for name in layout.names]
    parts = [(name, part) for name, part in parts if len(part)]
    if len(parts) <= _MOST_PARTS:
        return parts
    names, rest = zip(*parts[_MOST_PARTS - 1 :], strict=True)
    return [*parts[: _MOST_PARTS - 1], (", ".join(names), np.concatenate(rest))]


def _compare(tangent: Tangent, v: Array, rng: np.random.Generator) -> tuple[Array, Array, Array | None]:
    """Two weightings w (2, m) of the noise-scaled outputs, their derivatives along v by the adjoint, and WJv."""
    weigh = tangent.linearised(tangent.predicted).weigh
    product = tangent.given_times(v[None])
    image = None if product is None else weigh(product.T[None])[0, :, 0]
    weights = rng.standard_normal((2, len(tangent.predicted)))
    if image is not None and image.any():
        weights[0] = image / np.linalg.norm(image)  # which shows a wrong factor, whatever the luck of the draw
    return weights, tangent.transposed(tangent.weigh_back(weights)) @ v, image


def _surely_wrong(measured: Array, given: Array, size: float) -> bool:
    """Every step size (sizes, ...) disagrees with `given`, and two neighbouring ones agree with each other."""
    gaps, drift = (np.linalg.norm(each, axis=1) for each in (measured - given, np.diff(measured, axis=0)))
    return bool((gaps > ADJOINT_TOLERANCE * size + _FLOOR).all() and (drift < _STEADY * gaps[1]).any())


def _faults(parts: list[Array], seed: int, tangent: Tangent) -> tuple[None, tuple[Array, ...]]:
    """For each part, which of `_FAULTS` it shows. The products come first, while the solver's state is this point's."""
    rng, directions = np.random.default_rng(seed), np.zeros((len(parts), len(tangent.z)))
    for v, part in zip(directions, parts, strict=True):
        v[part] = rng.standard_normal(len(part))
    compared, found = [_compare(tangent, v, rng) for v in directions], []
    for v, (weights, by_adjoint, image) in zip(directions, compared, strict=True):
        up, down = tangent.forward(tangent.z + np.r_[_STEPS, -_STEPS][:, None] * v).reshape(2, len(_STEPS), -1)
        slopes = tangent.linearised(tangent.predicted).weigh(((up - down).T / (2 * _STEPS))[None])[0].T
        size = float(np.linalg.norm(slopes[1] if image is None else image))
        adjoint = _surely_wrong(slopes @ weights.T, by_adjoint, max(size, *abs(by_adjoint)))
        product = image is not None and _surely_wrong(slopes, image, size)
        mismatch = image is not None and abs(weights @ image - by_adjoint).max() > 2 * ADJOINT_TOLERANCE * size + _FLOOR
        found.append([adjoint, product, mismatch])
    return None, (np.array(found), np.array(tangent.solves))


def checked_solves(solver: Solver, rng: np.random.Generator, points: Points) -> int:
    """Raises if the Jacobian is wrong at most of a few `points`. Gives the model calls that one product counts as."""
    description, parts = solver.description, _parts(solver.description)
    if not description.given_gradient:
        return 0
    task = partial(_faults, [part for _, part in parts], int(rng.integers(SEEDS)))
    x = points.x[np.argsort(points.energy, kind="stable")[:POINTS]]
    tried, kept = solver.at(x, task, 3 * len(parts), 2 * len(_STEPS) * len(parts))
    if not len(rows := np.flatnonzero(tried.smooth)):
        return solver.solves
    faults, solves = map(np.array, zip(*solver.read(kept, rows), strict=True))
    for part, kind in np.argwhere(faults.mean(0) > 0.5)[:1]:
        point = tried.values[rows[faults[:, part, kind].argmax()]]
        raise ModelError(
            f"{_FAULTS[kind].format(name=description.given_gradient)}, along a random direction of {parts[part][0]}, "
            f"at {description.layout.describe(point)}. Correct it.",
            parameters=description.layout.plain(point),
        )
    return int(solves.max())
