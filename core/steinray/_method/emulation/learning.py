"""Improving the emulator, a round at a time, until a check is worth its calls or it has stopped improving."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from steinray._method.emulation import design, regions
from steinray._method.emulation.check import MOST_ERROR
from steinray._method.emulation.pool import pool_of
from steinray._method.emulation.regions import Region
from steinray._method.emulation.state import Emulation
from steinray._method.emulator import fit
from steinray._method.emulator.density import EmulatedDensity, Emulator, emulated_coordinates
from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.numerics.linalg import covariance
from steinray._models.base import Order, Points, Target

_SHOWN = 128  # draws, for a result whose budget ends here


@dataclass(frozen=True)
class Learning:
    """The learning, as a `Stage`. It ends when the bound that it expects is under `aim`."""

    aim: float

    def step(self, density: ShardedDensity, rng: np.random.Generator, emulation: Emulation) -> Emulation:
        assert emulation.design is not None
        calls = emulation.calls
        if len(emulation.design):
            calls = Points.concatenate([calls, density.points(emulation.design, Order.VALUE)])
        emulation = replace(emulation, calls=calls, chains=None, checked=False)
        return density.apply([partial(_learn, emulation, self.aim, int(rng.integers(SEEDS)))])[0]


_MOST_RESCALINGS = 3  # in one step. They cost no call
_OUTGROWN = 1.5  # a sd, in a patch's own units. Sampling error alone stays under it


def _has_outgrown_its_scales(emulator: Emulator, explored: tuple[Region, ...]) -> bool:
    """A patch takes its units from earlier draws, at first from Laplace's, which are far too thin for a curved ridge.

    Its barrier then cuts the ridge off so steeply that neither the pool nor the check can see past it.
    """
    whitened = (patch.scales.whiten(each.draws) for patch, each in zip(emulator.patches, explored, strict=True))
    return any(np.linalg.eigvalsh(covariance(z))[-1] > _OUTGROWN**2 for z in whitened)


def _learn(
    emulation: Emulation, aim: float, seed: int, target: Target, rescalings: int = _MOST_RESCALINGS
) -> Emulation:
    rng, draws = np.random.default_rng(seed), [region.draws for region in emulation.regions]
    emulator = fit.fit(target, rng, emulation.calls, draws, fit.THOROUGH, emulation.emulator)
    density = EmulatedDensity(emulator, target)
    explored = [regions.explored(density, rng, number, region) for number, region in enumerate(emulation.regions)]
    kept = tuple(region for region in explored if region)
    if not kept:  # the last emulator, if there was one, can still serve exact chains
        return replace(emulation, design=None, given_up=True)
    if len(kept) < len(explored):  # a patch has been swallowed by its neighbours, or the model fails all over it
        return replace(emulation, regions=kept, emulator=None, design=emulation.calls.x[:0])
    pool = pool_of(density, kept, emulation.calls.x[:0])
    progress = (*emulation.progress, (len(emulation.calls), pool.expected_bound))
    emulation = replace(emulation, regions=kept, emulator=emulator, progress=progress, design=None)
    emulation = replace(emulation, values=target.to_user(emulation.draw(rng, _SHOWN)))
    # A failed check shows the expectation to have been too hopeful, so each one lowers the aim.
    excess = pool.expected_bound / (aim * _DOUBT ** len(emulation.checks))
    if excess <= 1:
        if rescalings and _has_outgrown_its_scales(emulator, kept):
            again = replace(emulation, progress=progress[:-1])
            return _learn(again, aim, int(rng.integers(SEEDS)), target, rescalings - 1)
        return emulation
    # The search's calls lie in clusters, so however many of them are nodes, better ones can take their place.
    nodes = min(max(len(patch.nodes) for patch in emulator.patches), progress[-1][0] - progress[0][0])
    if _has_stopped_improving(progress, nodes):
        # A check costs a tenth of what exact draws do, and often finds less than was expected.
        return replace(emulation, given_up=bool(emulation.checks) or pool.expected_bound > MOST_ERROR)
    least = fit.fewest_nodes(len(emulated_coordinates(target.description)))
    count = max(least, round(_growth(excess) * sum(len(patch.nodes) for patch in emulator.patches)))
    return replace(emulation, design=design.next_design(emulator, pool, count))


_DOUBT = 0.8
_MOST_GROWTH = 0.4  # of the nodes, in one round. It doubles them in two rounds
_MARGIN = 1.2  # under the aim, since a near miss costs another round


def _growth(excess: float) -> float:
    """For a bound that is `excess` times the aim. A smooth model's falls as the square of the nodes, or faster."""
    return min(_MOST_GROWTH, (_MARGIN * excess) ** 0.5 - 1)


_PATIENCE = 4  # rounds, over which the nodes about quadruple
_REAL_GAIN = 0.6  # of the bound over that many. Slower than that, exact draws cost fewer calls than a pass would


def _has_stopped_improving(progress: tuple[tuple[int, float], ...], nodes: int) -> bool:
    bounds = [bound for _, bound in progress]
    stalled = len(bounds) > 2 * _PATIENCE and min(bounds[-_PATIENCE:]) > _REAL_GAIN * min(bounds[:-_PATIENCE])
    return stalled or nodes >= 0.9 * fit.THOROUGH.most_nodes or len(bounds) > 30
