"""A window's first transitions, which tune it: the share of independence proposals, or HMC's step and mass matrix."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._diagnostics import convergence
from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.hmc import Hmc
from steinray._method.mcmc.moves.shared_round import RoundInfo
from steinray._method.mcmc.moves.table import fit_moves
from steinray._method.mcmc.schedule import Mixing
from steinray._method.mcmc.state import Chains, Tuning, training_of
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Points
from steinray._types import Array

_MASS_MATRIX_EVERY = 4  # transitions, which the step size needs in order to settle after each refit


def tune_hmc(density: Density, rng: np.random.Generator, chains: Chains) -> Chains:
    """One trajectory, whose end is not a draw. It adapts the step size, and the last one fits the window's moves."""
    (n, d), kernel, done = chains.points.x.shape, chains.kernel, chains.tuning.transitions + 1
    hmc = Hmc(kernel.mass_matrix, chains.experience.step_size)
    points, info = hmc.step(density, rng, chains.points)
    states = Points.concatenate([chains.experience.evaluated, points]) if done > 1 else points
    experience = replace(chains.experience, evaluated=states, step_size=hmc.adapted(info).step_size)
    if chains.tuning_left == 1:
        kernel = replace(kernel, moves=fit_moves(density, rng, "hmc", training_of(points, experience, kernel)))
        experience = replace(experience, evaluated=points)
    elif n >= 2 * d and done % _MASS_MATRIX_EVERY == 0:
        kernel = replace(kernel, mass_matrix=MassMatrix.of(states))
    tuning = replace(chains.tuning, transitions=done)
    return replace(chains, points=points, experience=experience, kernel=kernel, tuning=tuning)


def observe(tuning: Tuning, info: RoundInfo, displacement: Array) -> Tuning:
    """Adds one transition of a cheap phase. Any share keeps the posterior invariant, so its end is a draw too."""
    kinds = 1.0 * np.array([info.independent, ~info.independent])
    return replace(
        tuning,
        squared_jumps=tuning.squared_jumps + kinds @ displacement**2,
        proposed=tuning.proposed + kinds.sum(1),
        accepted=tuning.accepted + kinds @ info.accepted,
        local=(*tuning.local, ~info.independent),
        transitions=tuning.transitions + 1,
    )


_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # never 0 or 1: each kind of move reaches places that the other cannot
# While tuning, both kinds are tried alike. But delayed acceptance makes independence moves of its own, on the emulator.
_TUNING_SHARE = {"surrogate_hmc": 0.5, "delayed_acceptance": 0.3}
_HMC_SHARE = 0.15  # HMC is used where independence proposals have failed, so they only keep the modes in touch


def independence_share(chains: Chains) -> float:
    """The share of independence proposals. Once tuned, it is the one that moves the slowest coordinate furthest."""
    if not chains.schedule.cheap:
        return _HMC_SHARE
    if chains.tuning_left:
        return _TUNING_SHARE[chains.schedule.phase]
    tuning = chains.tuning
    independent, local = tuning.squared_jumps / np.maximum(tuning.proposed, 1)[:, None] / tuning.variance
    return float(_SHARES[np.argmax([(share * independent + (1 - share) * local).min() for share in _SHARES])])


def _local_esjd(chains: Chains) -> float:
    """Of the local proposals alone, in the slowest coordinate."""
    of_local = partial(convergence.esjd, counted=np.array(chains.tuning.local[1:]).T)
    draws = np.array(chains.window.x[-chains.tuning.transitions :])
    return float(np.nan_to_num(convergence.by_parameter(of_local, draws)).min())


_NEARLY_NORMAL = 0.3  # the sd of the difference between U and a normal's: their densities agree to about a third
_BY_CHANCE = 1.5  # times √(d/n), which is the difference that the error in the chains' mean makes by itself


def _skewed(points: Points, mass_matrix: MassMatrix) -> bool:
    """Whether a simulator's posterior is clearly not normal. Only there is an emulator likely to be far better."""
    z = mass_matrix.standardise(points.x)
    allowed = max(_NEARLY_NORMAL, _BY_CHANCE * np.sqrt(z.shape[1] / len(z)))
    return bool(points.predicted.shape[1] and np.std(points.energy - dot(z, z) / 2) > allowed)


def measure_mixing(chains: Chains) -> Chains:
    """Records how the local moves did, once the window has been tuned."""
    schedule, esjd = chains.schedule, _local_esjd(chains)
    if schedule.phase == "delayed_acceptance":
        return chains.scheduled(finding=Mixing(esjd, schedule.delayed_esjd, skewed=False), delayed_esjd=esjd)
    finding = Mixing(esjd, schedule.surrogate_esjd, _skewed(chains.points, chains.kernel.mass_matrix))
    return chains.scheduled(finding=finding, surrogate_esjd=esjd)
