"""How large the parts of a run on a field may be, and the memory that they then take."""

import math

from steinray._models.base import Description
from steinray._settings import Settings

CHAINS = 64  # R-hat needs some 20 effective draws of each chain, and this many then give the usual effective size
STARTS = 8  # of the search. With two like modes, all find the same one in under 1% of runs
MOST_RANK = 512  # directions. Beyond it, the blocks and the mass matrix cost more than a dense solver's would save
MOST_NOISE = 128  # parameters of the noise, each of which takes one of those directions
MOST_MODELLED = 256  # observations, up to which a surrogate is fitted. It needs a few whole Jacobians
ROWS_AT_ONCE = 800  # of the Jacobians behind one subspace: several for each direction that it is likely to have
_FEWEST_JACOBIANS = 4

_SPARE_DRAWS = 3.2  # times `min_ess`. Thinning halves them, and what is left must still pass
_FEWEST_DRAWS = 1.6  # times `min_ess`: the fewest that pass the checks, if they are independent
_SMALL_DRAWS = 400 * 10**6  # bytes of draws that are not worth thinning
_FEWEST_KEPT = 32  # of each chain, so that half of them still give an R-hat
_COPIES = 4  # of the draws, while they are written to a checkpoint or a result file
_CHAIN_ARRAYS = 24  # of shape (n, d), alive in one transition
_BASIS_ARRAYS = 4  # of the basis, while it is refreshed
_USUAL_RANK = 256
_FITTING = 200 * 10**6  # bytes, for the surrogate and the diagnostics


def jacobians(rows: int, particles: int) -> int:
    """The particles whose curvature is averaged, where each one's root has so many `rows`."""
    return min(particles, max(_FEWEST_JACOBIANS, ROWS_AT_ONCE // rows))


def _beside_draws(description: Description, particles: int) -> int:
    d = description.dimension
    rank = min(d, _USUAL_RANK, particles * description.observations)
    return _FITTING + 8 * d * (_CHAIN_ARRAYS * particles + _BASIS_ARRAYS * rank + ROWS_AT_ONCE)


def most_kept(settings: Settings, description: Description, particles: int, memory: float = math.inf) -> int:
    """The draws of each chain, past which the window is thinned."""
    row = 8 * description.dimension * particles
    wanted = max(_SPARE_DRAWS * settings.min_ess / particles, _SMALL_DRAWS / row, _FEWEST_KEPT)
    return math.floor(min(math.ceil(wanted), (memory - _beside_draws(description, particles)) / _COPIES / row))


def fewest_kept(settings: Settings, particles: int) -> int:
    """The draws of each chain, with fewer of which the checks would not pass."""
    return max(_FEWEST_KEPT * 3 // 4, math.ceil(_FEWEST_DRAWS * settings.min_ess / particles)) * settings.verify


def memory_for(description: Description, particles: int, kept: int) -> int:
    """Bytes at the peak, over the coordinator and the workers together, with so many draws of each chain."""
    return _beside_draws(description, particles) + _COPIES * 8 * description.dimension * particles * kept
