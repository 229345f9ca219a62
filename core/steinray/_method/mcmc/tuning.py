"""A window's first transitions, which tune it: the share of independence proposals, or HMC's step and mass matrix."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._diagnostics import convergence
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.mcmc import adaptation
from steinray._method.mcmc.coordinates.mapped import through
from steinray._method.mcmc.moves.hmc import TARGET_ACCEPTANCE, Hmc
from steinray._method.mcmc.moves.shared_round import RoundInfo
from steinray._method.mcmc.schedule import Mixing
from steinray._method.mcmc.state import SHARES, Chains, Tuning
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Points
from steinray._types import Array

_REFIT_EVERY = 4  # transitions, which the step size needs in order to settle after each refit
_REMEMBERED = 6  # transitions. Earlier ones may be from before the chains had reached the posterior
_MOST_HALVINGS = 3


def tune_hmc(density: ShardedDensity, rng: np.random.Generator, chains: Chains) -> Chains:
    """One trajectory, whose end is not a draw. It adapts the step size, and now and then the coordinates too."""
    n, done, experience = len(chains.points), chains.tuning.transitions + 1, chains.experience
    hmc = Hmc(chains.kernel.mass_matrix, experience.step_size)
    points, info = hmc.step(through(chains.warp, density), rng, chains.points)
    states = Points.concatenate([experience.evaluated, points]) if done > 1 else points
    states = states.take(np.arange(len(states))[-_REMEMBERED * n :])
    # Each window that diverged halves the rejections that are allowed.
    target = 1 - (1 - TARGET_ACCEPTANCE) / 2 ** min(chains.schedule.windows_diverged, _MOST_HALVINGS)
    experience = replace(experience, evaluated=states, step_size=hmc.adapted(info, target).step_size)
    chains = replace(chains, points=points, experience=experience, tuning=replace(chains.tuning, transitions=done))
    if not chains.tuning_left:
        return adaptation.with_tuned_moves(density, rng, chains)
    return chains if done % _REFIT_EVERY else adaptation.with_new_coordinates(density, rng, chains, states.x)


def observe(tuning: Tuning, info: RoundInfo, displacement: Array) -> Tuning:
    """Adds one transition of a cheap phase."""
    kinds = 1.0 * np.array([info.independent, ~info.independent])
    return replace(
        tuning,
        squared_jumps=tuning.squared_jumps + kinds @ displacement**2,
        proposed=tuning.proposed + kinds.sum(1),
        accepted=tuning.accepted + kinds @ info.accepted,
        local=(*tuning.local, ~info.independent),
        transitions=tuning.transitions + 1,
    )


# While tuning, both kinds are tried alike. But delayed acceptance makes independence moves of its own, on the emulator.
_TUNING_SHARE = {"surrogate_hmc": 0.5, "delayed_acceptance": 0.3, "gradient_free": 0.5}
_HMC_SHARE = 0.5  # of the round that goes with each trajectory


def independence_share(chains: Chains) -> float:
    """The share of independence proposals. Once tuned, it is the one that moves the slowest coordinate furthest."""
    if not chains.schedule.cheap:
        return _HMC_SHARE
    if chains.tuning_left:
        return _TUNING_SHARE[chains.schedule.phase]
    return float(SHARES[chains.tuning.esjd(SHARES).argmax()])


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
    if schedule.phase == "gradient_free":
        return chains.scheduled(finding=Mixing(float(chains.tuning.esjd(SHARES).max()), 0, skewed=False))
    finding = Mixing(esjd, schedule.surrogate_esjd, _skewed(chains.points, chains.kernel.mass_matrix))
    return chains.scheduled(finding=finding, surrogate_esjd=esjd)
