"""The points from which local searches may start, and the choice among them."""

import itertools
import math

import numpy as np
from scipy.special import ndtri

from steinray._method.numerics.linalg import squared_distances
from steinray._method.start import multistart
from steinray._models.base import Description, Points
from steinray._types import Array


def design_size(description: Description) -> int:
    """A simulator's starts are cheap enough for many to be made, and so to be worth choosing well."""
    return 16 + (6 if description.observations else 2) * len(description.model_inputs)


def latin_hypercube(rng: np.random.Generator, description: Description, count: int) -> Array:
    """In mirrored pairs, so that both signs of each parameter are tried."""
    half, d = count // 2, description.dimension
    uniform = (rng.permuted(np.tile(np.arange(half), (d, 1)), axis=1).T + rng.random((half, d))) / half
    x = multistart.spread(description, ndtri(uniform) if description.has_prior else 2 * uniform - 1)
    x[:, np.delete(np.arange(d), description.model_inputs)] = 0
    return np.r_[x, -x]


# Prior sds. Further out, a model's outputs are too flat to lead anywhere. A bounded parameter flattens sooner.
_CORNER, _BOUNDED_CORNER = 2.0, 1.3


def covering_array(rng: np.random.Generator, count: int) -> Array:
    """The fewest rows of ±1 in which every two of `count` columns are low and high in all four ways.

    A rare mode is most often the main one with two parameters exchanged, or a sign changed, and so lies in such a
    corner. This is Kleitman and Spencer's (1973): 4 rows for 3 columns, 6 for 10, and 8 for 35.
    """
    rows = next(n for n in itertools.count(2) if math.comb(n - 1, (n + 1) // 2) >= count)
    highs = itertools.combinations(range(1, rows), (rows + 1) // 2)
    columns = np.array([[1 if row in high else -1 for row in range(rows)] for high in highs])
    return np.asarray(rng.permutation(columns)[:count].T * rng.choice([-1, 1], count))


def corners(rng: np.random.Generator, description: Description) -> Array:
    """Of the prior of the model's inputs."""
    signs = covering_array(rng, len(description.model_inputs))
    x = np.zeros((len(signs), description.dimension))
    x[:, description.model_inputs] = signs
    return x * np.where(description.bounded, _BOUNDED_CORNER, _CORNER)  # type: ignore[arg-type]


_BEST_SHARE = 0.6  # of the candidates. The worst are far from every better one only because they are far from all


def promising(description: Description, candidates: Points, least: int) -> Array:
    """At least that many rows, by their distance from the nearest better one. That is long for the best of each basin.

    This is nearest-better clustering (Preuss, 2010).
    """
    finite = np.flatnonzero(np.isfinite(candidates.energy))
    rows = finite[np.argsort(candidates.energy[finite], kind="stable")]
    rows = rows[: max(least, round(_BEST_SHARE * len(rows)))]
    x = candidates.x[rows][:, description.model_inputs]
    x = x if description.has_prior else np.arcsinh(x)
    isolation = [squared_distances(x[i : i + 1], x[:i]).min(initial=np.inf) for i in range(len(x))]
    return rows[np.argsort(np.negative(isolation), kind="stable")]
