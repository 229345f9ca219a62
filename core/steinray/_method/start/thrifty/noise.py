"""Fitting the noise's own parameters to a prediction. They cost no model call, so every call gets its best ones."""

from dataclasses import replace

import numpy as np

from steinray._models.base import Points, Target

_ITERATIONS = 12  # of Newton's method, which with the longest of these tries crosses ten decades in half as many
# Multiples of its step. The curvature is too large far from the optimum, and may be small near it.
_TRIES = np.array([0.25, 1, 4])
_LONGEST_STEP = 2  # prior sds, or if it is further out than that, its own distance from the centre
_SETTLED = 1e-3  # a fall in U


def with_best_noise(target: Target, points: Points) -> Points:
    """The points, which hold whole predictions, with their noise's coordinates moved to where U is least."""
    description = target.description
    if description.inputs is None or len(description.inputs) == description.dimension:
        return points
    noise, x = np.delete(np.arange(description.dimension), description.inputs), points.x.copy()
    energy, rows = points.energy.copy(), np.flatnonzero(np.isfinite(points.predicted).all(1))
    for _ in range(_ITERATIONS):
        if not len(rows):
            break
        here, predicted, before = x[rows], points.predicted[rows], energy[rows]
        local = target.linearised(here, predicted)
        step = np.nan_to_num(local.noise_step((here + local.by_noise)[:, noise], noise))
        longest = np.maximum(_LONGEST_STEP, abs(here[:, noise]))
        trials = np.tile(here, (len(_TRIES), 1, 1))
        trials[:, :, noise] += (_TRIES[:, None, None] * step).clip(-longest, longest)
        energies = target.energy_given(np.concatenate(trials), np.tile(predicted, (len(_TRIES), 1)))
        for trial, there in zip(trials, energies.reshape(len(_TRIES), -1), strict=True):
            better = there < energy[rows]
            x[rows[better]], energy[rows[better]] = trial[better], there[better]
        rows = rows[energy[rows] < before - _SETTLED]
    return replace(points, x=x, values=target.to_user(x), energy=energy)
