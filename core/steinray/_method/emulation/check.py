"""The check: fresh model calls bound the error of every mean and sd that the emulator's draws give.

`pool.py` gives the integrals that bound them. Here they are estimated from a random choice of its candidates, by
Horvitz and Thompson's weights. The emulator has never seen these calls, and is not changed by them if it passes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from steinray._method.emulation.pool import Pool
from steinray._method.numerics.linalg import TINY
from steinray._records import record
from steinray._types import Array

MOST_ERROR = 0.05  # in posterior sds: half of what counts as accurate, which leaves as much for the draws' own error


@dataclass(frozen=True)
class Probes:
    """Candidates, each with the number of times that it could expect to be chosen."""

    pool: Pool
    chance: Array


@record("emulator_check")
class Outcome:
    bound: float  # of the error of every mean, in sds, and of the relative error of every sd
    calls: int
    log_ratio: float  # of the true evidence to the emulator's
    log_ratio_error: float


_FEWEST_CHECKED, _CHECKED_PER_INPUT, _CHECKED_SHARE = 48, 4, 0.25


def check_size(k: int, nodes: int) -> int:
    """The calls of a check, for k inputs. They grow with the emulator's own, since its errors are then more local."""
    return max(_FEWEST_CHECKED + _CHECKED_PER_INPUT * k, round(_CHECKED_SHARE * nodes))


def choose(rng: np.random.Generator, pool: Pool, count: int) -> Probes:
    """A quarter each go where the emulator is likely to be wrong, to the near tails, and to the far ones.

    Those would never go where the emulator wrongly sees no mass at all. So the rest go where it has the fewest nodes,
    whatever it says there. The choice is systematic, from the centre outwards along each tail of each patch in turn,
    so that no tail goes without its share by chance. Within a tail, candidates that owe their chance to a gap come
    last. They weigh next to nothing, so mixed with the rest they could take every turn in a stretch that has mass.
    """
    influence = pool.influence.max(1)
    harm = pool.weight * influence
    parts = [harm * (pool.expected_error + pool.expected_bound), harm * influence, harm * influence**3, pool.gap**2]
    shares = np.array([part / part.sum() for part in parts if part.sum() > 0])
    chance, for_gap = count * shares.mean(0), shares[-1] > shares[:-1].sum(0)
    order = np.lexsort((influence, for_gap, pool.tail, pool.patch))
    rows = order[np.searchsorted(np.cumsum(chance[order]), rng.random() + np.arange(count)).clip(max=len(order) - 1)]
    return Probes(pool.take(rows), chance[rows])


_FIRST_RISK = 0.01  # that the bound is too low by chance. Try j takes 1/j² of it, so all tries together take 1.6%
_LARGEST_LOG_RATIO = 50  # keeps a hopeless bound finite


def outcome_of(probes: Probes, energy: Array, tries: int) -> Outcome:
    """From the true U at the probes. `tries` counts this check, and those that failed before it."""
    pool, n, calls = probes.pool, len(energy), len(np.unique(probes.pool.x, axis=0))
    emulated, both = pool.weight / probes.chance, np.isfinite(energy) & np.isfinite(pool.energy)
    if not both.any():
        return Outcome(np.inf, calls, 0.0, np.inf)
    # Any constant may be taken out of U. The median makes the integrals least.
    offset = np.quantile((pool.energy - energy)[both], 0.5, weights=emulated[both] + TINY, method="inverted_cdf")
    true = np.exp(np.minimum(-energy - offset - pool.log_sampled, _LARGEST_LOG_RATIO)) / probes.chance
    terms = n * abs(true - emulated)[:, None] * pool.influence
    bounds = terms.mean(0) + stdtrit(n - 1, 1 - _FIRST_RISK / tries**2) * terms.std(0, ddof=1) / np.sqrt(n)
    changes = n * (true - emulated)
    ratio = max(1 + changes.mean(), TINY)
    # A lost share of the mass makes every other error count for more.
    bound = bounds[1:].max() / max(1 - bounds[0], 0.5) if bounds[0] < 1 else max(bounds.max(), 1)
    return Outcome(float(bound), calls, float(offset + np.log(ratio)), float(changes.std(ddof=1) / np.sqrt(n) / ratio))
