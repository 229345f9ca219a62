"""Delayed acceptance: many Markov moves on an emulator, and then one true U (Liu, 2001, "surrogate transitions").

The moves are reversible under the emulator's Û, so accepting their end with probability exp(ΔÛ − ΔU) is exact however
wrong Û is. Where Û is close, each model call gives a nearly independent draw.
"""

import math
from functools import partial

import numpy as np

from steinray._method.emulator import fit as emulators
from steinray._method.emulator import neural
from steinray._method.emulator.density import Emulator, unbarred
from steinray._method.emulator.neural import NeuralDensity, NeuralEmulator
from steinray._method.evaluation.density import SEEDS, Density
from steinray._method.mcmc.moves import pilot
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._models.base import Order, Points, Target
from steinray._records import record
from steinray._types import Array

SHARD = 128  # chains in one worker's task. It is fixed, so that the draws do not depend on the number of workers


def _density(emulator: Emulator | NeuralEmulator, target: Target) -> Density:
    return NeuralDensity(emulator, target) if isinstance(emulator, NeuralEmulator) else unbarred(emulator, target)


@record("delayed_acceptance")
class DelayedAcceptance(MetropolisHastings):
    emulator: Emulator | NeuralEmulator
    sweep: pilot.Sweep
    extent: Array  # (2, d): the least and the greatest of the calls that lie in the posterior

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> "DelayedAcceptance | None":
        """Fits an emulator to `training.history`, and tunes moves on it. That costs no model call."""
        if len(training.history) < emulators.fewest_nodes(training.points.x.shape[1]):
            return None
        return density.apply([partial(_fit, training, int(rng.integers(SEEDS)))])[0]

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        shards = np.array_split(x, max(1, math.ceil(len(x) / SHARD)))
        jobs = [partial(self._run_on_emulator, shard, int(rng.integers(SEEDS))) for shard in shards]
        ends, log_corrections = zip(*density.apply(jobs), strict=True)
        return np.concatenate(ends), np.concatenate(log_corrections)

    def _run_on_emulator(self, x: Array, seed: int, target: Target) -> tuple[Array, Array]:
        density = _density(self.emulator, target)
        start = density.points(x, Order.GRADIENT)
        end = self.sweep.run(density, np.random.default_rng(seed), start)
        return end.x, end.energy - start.energy

    @property
    def kriging(self) -> Emulator:
        return self.emulator.kriging if isinstance(self.emulator, NeuralEmulator) else self.emulator

    def extrapolated(self, x: Array) -> Array:
        """The coordinates in which the draws x have gone over half a sd past what the emulator was fitted to."""
        return np.maximum(self.extent[0] - x.min(0), x.max(0) - self.extent[1]) > x.std(0) / 2


# An accepted proposal is about independent, so the move's ESJD is about its acceptance. Under the lower bound it is not
# worth its arithmetic. At the upper one it is worth having however fast the other moves seem, as it reaches the tails.
_NEEDED_ACCEPTANCE = (0.35, 0.9)
_NEEDED_GAIN = 1.25  # over the present moves. Changing to an emulator costs the draws that it is tuned on
_TAIL_MARGIN = 5  # a call lies in the posterior if its U is within this, and 2√d, of the chains' median


def is_usable(emulator: Emulator | NeuralEmulator, esjd_to_beat: float = 0) -> bool:
    acceptance = math.exp(-emulator.error)  # roughly
    return bool(acceptance > np.clip(_NEEDED_GAIN * esjd_to_beat, *_NEEDED_ACCEPTANCE))


_HARMLESS = 0.05  # an error in U. A network that errs no more is kept, since it also fills the hollows of kriging
_MOST_ANCESTORS = 3072  # calls, from which a proposal is learnt


def _fit(training: Training, seed: int, target: Target) -> DelayedAcceptance | None:
    calls, x, earlier, rng = training.history, training.points.x, training.emulator, np.random.default_rng(seed)
    ceiling = np.median(training.points.energy) + _TAIL_MARGIN + 2 * x.shape[1] ** 0.5
    plausible = calls.take(np.flatnonzero(calls.energy <= ceiling))
    # A black box that has taken more calls than kriging can use is worth the seconds that networks take. But only a
    # simulator has outputs for one to learn, and on kriging alone a learnt proposal mostly finds its hollows.
    hard = bool(earlier and target.description.outputs) and len(calls) > emulators.THOROUGH.most_nodes
    if earlier is None:
        kriging = emulators.fit(target, rng, calls, [x], emulators.QUICK)
    else:
        calls = Points.concatenate([calls, training.points])  # a stuck chain's state may be older than the history
        kriging = emulators.refit(target, rng, calls, np.r_[x, plausible.x], earlier)
    emulator: Emulator | NeuralEmulator = kriging
    if hard:
        network = neural.fit(target, rng, calls, np.r_[x, plausible.x], kriging)
        emulator = network if network.error < max(kriging.error, _HARMLESS) else kriging
    if not is_usable(emulator, training.esjd_to_beat):
        return None
    density = _density(emulator, target)
    sweep, _ = pilot.tune(density, rng, x, plausible.x, training.mixture)
    if hard:
        ancestors = emulators.worth_keeping(plausible, min(len(plausible), _MOST_ANCESTORS))
        sweep = sweep.having_learnt(density, rng, np.r_[x, ancestors.x])
    return DelayedAcceptance(emulator, sweep, np.array([plausible.x.min(0), plausible.x.max(0)]))
