"""Mistakes in a model that can be caught before sampling it."""

import numpy as np

from steinray._errors import ModelError, listing
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.linalg import SINGULAR, TINY, ScaledEigen
from steinray._models.base import Order, Points
from steinray._types import Array

POINTS = 3  # at which derivatives are checked: the fewest that give a majority


def nowhere_finite(density: ShardedDensity, where: str, values: Array) -> ModelError:
    """The error for a model that could not be evaluated at any of the points `values`."""
    layout, tally = density.description.layout, density.tally
    failures = tally.broken_examples + tally.not_finite_examples
    point, what, traceback = values[0], "the density or its derivatives are not finite", None
    if failures:
        point, what, traceback = failures[0].values, failures[0].what, failures[0].traceback
    advice = "" if tally.broken else " Declare each parameter's bounds, or give starting particles with init=."
    return ModelError(
        f"The model is not finite at {where}. At {layout.describe(point)}, {what.rstrip('.')}.{advice}",
        parameters=layout.plain(point),
        traceback=traceback,
    )


_NO_GRADIENT = 1e-8  # relative to the gradient's largest component: the rounding error of a central difference
_INVOLVED = 0.2  # a parameter's part in a flat direction, relative to the largest, at which it is worth naming


_FAR = np.array([3, 100, 1e5])  # distances along a flat direction, at which an end of it is looked for
_ENDED = 1  # a change in U


def refuse_flat(density: ShardedDensity, points: Points, hessians: Array) -> None:
    """Raises if, at every point given, some direction has neither curvature nor gradient, and if that has no end."""
    eigen = ScaledEigen.of(hessians)
    gradient = abs(eigen.project(points.gradient))
    flat = (abs(eigen.values) < SINGULAR) & (gradient <= _NO_GRADIENT * gradient.max(1, keepdims=True))
    if not flat.any(1).all():
        return
    vectors = eigen.vectors[0][:, flat[0]]
    x = points.x[0] + np.multiply.outer(np.outer([1, -1], _FAR), vectors.T / eigen.size[0])
    change = density.points(x.reshape(-1, x.shape[-1]), Order.VALUE).energy.reshape(x.shape[:-1]) - points.energy[0]
    if (endless := ~(change > _ENDED).any(1).all(0)).any():
        labels, weight = density.description.coordinates.labels, abs(vectors[:, endless]).max(1)
        names = [labels[i] for i in np.flatnonzero(weight > _INVOLVED * weight.max())]
        what = names[0] if len(names) == 1 else f"some combination of {listing(names, 12)}"
        raise ModelError(
            f"The density is flat along {what}, as far out as was tried, so the posterior looks improper. "
            "Add a prior, declare bounds with sr.Interval, or remove what the model does not use."
        )


def _differences(density: ShardedDensity, points: Points, directions: Array, steps: Array) -> tuple[Array, Array]:
    """First and second derivatives of U (sizes, points, axes) along `directions`, for `steps` of the same shape."""
    shift = steps[..., None] * directions
    x = points.x[:, None, :] + np.stack([shift, -shift])
    up, down = density.points(x.reshape(-1, x.shape[-1]), Order.VALUE).energy.reshape(2, *steps.shape)
    return (up - down) / (2 * steps), (up + down - 2 * points.energy[:, None]) / steps**2


_TOLERANCE = 0.05  # relative. A wrong sign, factor or term is far above it, and a solver's own error is below
_STEADY = 0.1  # of the disagreement: how closely two step sizes must agree with each other before they are believed


def _differs(measured: Array, given: Array, floor: Array) -> Array:
    return abs(measured - given) > _TOLERANCE * np.maximum(abs(measured), abs(given)) + floor


def _surely_wrong(measured: Array, given: Array, floor: Array) -> Array:
    """Where three step sizes all disagree with `given`, and two neighbouring ones agree with each other."""
    steady = (abs(np.diff(measured, axis=0)) < _STEADY * abs(measured[1] - given)).any(0)
    return _differs(measured, given, floor).all(0) & steady


_MOST_AXES = 200  # bounds the calls. A mistake in a model that large almost always touches many parameters
_BEST_HEIGHT = (
    5  # of U above the lowest. Far out, rounding swamps the differences. At an optimum, any gradient is right
)
_STEPS = (1e-4, 3e-3, 0.05)  # in sds: for a sharply curved model, for most, and for a noisy one
_FIRST_FLOOR, _SECOND_FLOOR = 1e-6, 1e-3  # in sds: first and second derivatives this small cannot be measured
_ROUNDING = 1e-6  # relative, of float32 or of six printed digits
_KINK = 0.6  # at a kink, any gradient between the one-sided ones is right: half the second difference, with a margin


def check_derivatives(density: ShardedDensity, points: Points, hessians: Array) -> None:
    """Compares hand-written derivatives with central differences, at a few points.

    A noisy or kinked model must not be blamed. So a parameter is named only if its differences are steady across
    step sizes, and disagree at most of the points.
    """
    description = density.description
    if not (description.given_gradient or description.given_hessian):
        return
    usable = np.flatnonzero(points.smooth)
    height = points.energy[usable] - points.energy[usable].min()
    best = usable[np.argsort(abs(np.log((height + TINY) / _BEST_HEIGHT)), kind="stable")[:POINTS]]
    points, hessians, d = points.take(best), hessians[best], description.dimension
    axes = np.unique(np.linspace(0, d - 1, min(d, _MOST_AXES)).astype(int))
    directions = (np.eye(d) if description.directions is None else description.directions)[axes]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    gradient, curvature = points.gradient @ directions.T, np.einsum("ai,pia->pa", directions, hessians @ directions.T)
    length = np.minimum(abs(curvature) ** -0.5, np.maximum(1, abs(points.x @ directions.T)))
    first, second = _differences(density, points, directions, _STEPS[1] * length[None])
    suspects = np.zeros(len(axes), bool)
    if description.given_gradient:
        suspects |= _differs(first[0], gradient, _FIRST_FLOOR / length).mean(0) > 0.5
    if description.given_hessian:
        suspects |= _differs(second[0], curvature, _SECOND_FLOOR / length**2).mean(0) > 0.5
    if not suspects.any():
        return
    gradient, curvature, length = gradient[:, suspects], curvature[:, suspects], length[:, suspects]
    steps = np.multiply.outer(_STEPS, length)
    first, second = _differences(density, points, directions[suspects], steps)
    rounding = _ROUNDING * (1 + abs(points.energy[:, None]))
    leeway = _KINK * abs(second) * steps + rounding / steps[-1]
    comparisons = [
        (description.given_gradient, "slope", first, gradient, leeway),
        ("hessian" if description.given_hessian else None, "curvature", second, curvature, rounding / steps[-1] ** 2),
    ]
    for name, quantity, measured, given, floor in comparisons:
        wrong = _surely_wrong(measured, given, floor)
        if name and len(guilty := np.flatnonzero(wrong.mean(0) > 0.5)):
            layout, axis = description.layout, guilty[0]
            at = wrong[:, axis].argmax()
            names = [description.coordinates.labels[i] for i in axes[suspects][guilty]]
            raise ModelError(
                f"{name} disagrees with finite differences for {listing(names)}. At "
                f"{layout.describe(points.values[at])}, the log posterior's {quantity} along {names[0]} (on the "
                f"unconstrained scale) is {-measured[1, at, axis]:.6g}, but {name} implies {-given[at, axis]:.6g}. "
                f"Correct it, or leave {name} out.",
                parameters=layout.plain(points.values[at]),
            )
