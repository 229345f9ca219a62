"""Beginning a window: fitting its moves, first to the particles, and later to what the windows before it saw."""

from dataclasses import replace

import numpy as np

from steinray._diagnostics.criteria import Window
from steinray._method.emulator.density import Emulator
from steinray._method.evaluation.curvature import Curvature, evaluate, positive, smallest_order
from steinray._method.evaluation.density import Density, ShardedDensity
from steinray._method.inspection import Inspection
from steinray._method.mcmc import warping
from steinray._method.mcmc.modes import Modes
from steinray._method.mcmc.moves.independence import Independence, within_prior
from steinray._method.mcmc.moves.table import fit_moves
from steinray._method.mcmc.schedule import FIRST_CHECK, FIRST_LENGTH, Mixing, Phase, Refit, Schedule, Switch
from steinray._method.mcmc.state import CHEAP_TUNING, Chains, Experience, Kernel, Tuning, training_of
from steinray._method.numerics import mixtures
from steinray._method.numerics.linalg import cholesky, covariance, inliers, lower_inverse, outlying
from steinray._method.numerics.mass_matrix import MassMatrix, covariances
from steinray._method.optima import Optima
from steinray._models.base import Order, Points
from steinray._types import Array

_MOST_CENTRES, _MOST_CENTRE_NUMBERS = 128, 8 * 10**6  # every proposal multiplies by all their d² numbers
_MOST_GRADIENTS = 1024  # interpolating them takes the cube of this in time


def centre_count(n: int, d: int) -> int:
    """How many particles get a normal component of their own in the independence proposal."""
    return min(n, _MOST_CENTRES, _MOST_CENTRE_NUMBERS // d**2)


def _latest_gradients(d: int) -> slice:
    """A linear trend in d dimensions needs well over d of them."""
    return slice(-max(_MOST_GRADIENTS, 2 * d), None)


def first_window(
    density: ShardedDensity,
    rng: np.random.Generator,
    points: Points,
    curvature: Curvature,
    metric: Array | None,
    optima: Optima,
    inspection: Inspection,
) -> Chains:
    """Chains that start at `points`. `metric` is the last of the transport."""
    (n, d), experience = points.x.shape, _first_experience(density, rng, points, curvature, metric, optima)
    phase: Phase = "gradient_free" if experience.modes else "surrogate_hmc"
    if len(inspection.stepped):
        phase = "gradient_free"
    elif n < 2 * d:  # the cheap moves need enough chains to estimate a covariance
        phase = "hmc"
    schedule = Schedule(phase, burn_in=_burn_in(phase), rough=inspection.rough)
    return Chains(points, schedule, experience, *fit_kernel(density, rng, schedule.phase, points, experience, None))


def first_delayed_window(
    density: ShardedDensity,
    rng: np.random.Generator,
    points: Points,
    calls: Points,
    emulated: ShardedDensity,
    emulator: Emulator,
    optima: Optima,
) -> Chains:
    """Chains that start at `points`, and go on from an emulator that was fitted to `calls`. No gradient is needed."""
    (n, d), (guessed, curvature) = points.x.shape, evaluate(emulated, points.x)
    experience = _first_experience(emulated, rng, guessed, curvature, None, optima)
    chains = Chains(points, Schedule("hmc"), experience, *fit_kernel(density, rng, "hmc", guessed, experience, None))
    none = points.x[:0]  # of the emulator's gradients is taken for a true one
    experience = replace(experience, gradient_x=none, gradients=none, evaluated=points.take(np.arange(0)))
    chains = replace(chains, experience=replace(experience, emulator=emulator).having_tried(calls))
    if n >= 2 * d and (delayed := _window_on_emulator(density, rng, chains, FIRST_LENGTH)):
        return delayed
    return switch(density, rng, chains, Switch("surrogate_hmc" if n >= 2 * d else "hmc", FIRST_LENGTH))


def _first_experience(
    density: ShardedDensity,
    rng: np.random.Generator,
    points: Points,
    curvature: Curvature,
    metric: Array | None,
    optima: Optima,
) -> Experience:
    n, d = points.x.shape
    repaired, metric = positive(density, curvature, metric)
    chosen, latest = rng.permutation(n)[: centre_count(n, d)], _latest_gradients(d)
    optima = optima.that_matter()
    return Experience(
        metric,
        centres=np.r_[points.x[chosen], optima.x],
        precisions=np.r_[repaired.fetch(density, chosen), optima.hessians],
        gradient_x=points.x[latest],
        gradients=points.gradient[latest],
        evaluated=points,
        step_size=d**-0.25,  # the rate at which HMC keeps its acceptance (Beskos and others, 2013)
        optima=optima,
        modes=Modes.among(optima),
    )


def refit(density: ShardedDensity, rng: np.random.Generator, chains: Chains, decision: Refit) -> Chains:
    """A new window in the same phase. Where no emulator is good enough any more, surrogate gradients take over."""
    chains = chains.scheduled(windows_cut_short=chains.schedule.windows_cut_short + decision.cut_short)
    if chains.schedule.phase == "gradient_free":
        return _window_without_emulator(density, rng, chains, "gradient_free", decision.length)
    if not chains.schedule.cheap:
        chains = chains.scheduled(windows_diverged=chains.schedule.windows_diverged + chains.window.diverges)
        return _window_of_hmc(density, rng, chains, decision.length)
    if chains.schedule.phase == "delayed_acceptance" and (
        emulated := _window_on_emulator(density, rng, chains, decision.length)
    ):
        return emulated
    return _window_without_emulator(density, rng, _refreshed(density, rng, chains), "surrogate_hmc", decision.length)


def switch(density: ShardedDensity, rng: np.random.Generator, chains: Chains, decision: Switch) -> Chains:
    if decision.phase == "hmc":
        return _window_of_hmc(density, rng, _refreshed(density, rng, chains), decision.length)
    if decision.phase == "gradient_free":
        if not chains.schedule.cheap:
            chains = replace(warping.in_coordinates(chains, None), window=Window()).scheduled(rough=True)
        return _window_without_emulator(density, rng, chains, "gradient_free", decision.length)
    if decision.phase == "surrogate_hmc":
        return _window_without_emulator(density, rng, _refreshed(density, rng, chains), decision.phase, decision.length)
    emulated = _window_on_emulator(density, rng, chains, decision.length)
    return emulated or chains.scheduled(finding=Mixing(0, 0, skewed=False, no_emulator=True))


def _burn_in(phase: Phase) -> int:
    """HMC's tuning makes no draws in the first place."""
    return 0 if phase == "hmc" else CHEAP_TUNING


def _begun(chains: Chains, phase: Phase, length: int, kernel: Kernel, tuning: Tuning) -> Chains:
    chains = replace(chains, kernel=kernel, tuning=tuning, window=Window()).scheduled(burn_in=_burn_in(phase))
    return chains.scheduled(
        phase=phase, planned=length, limit=length, check_at=FIRST_CHECK, tails_probed=False, has_passed=False
    )


def _window_without_emulator(
    density: Density, rng: np.random.Generator, chains: Chains, phase: Phase, length: int
) -> Chains:
    return _begun(
        chains, phase, length, *fit_kernel(density, rng, phase, chains.points, chains.experience, chains.window)
    )


def _window_of_hmc(density: ShardedDensity, rng: np.random.Generator, chains: Chains, length: int) -> Chains:
    states = np.concatenate([chains.points.x, *chains.window.x])
    chains = replace(chains, experience=replace(chains.experience, evaluated=chains.points))
    return with_new_coordinates(density, rng, _window_without_emulator(density, rng, chains, "hmc", length), states)


def with_new_coordinates(density: ShardedDensity, rng: np.random.Generator, chains: Chains, states: Array) -> Chains:
    """While HMC is being tuned: a map that is learnt at `states`, and the mass matrix under it."""
    if len(chains.points) < 2 * states.shape[1]:
        return chains
    chains = warping.relearnt(density, rng, chains, states)
    mass_matrix = MassMatrix.of(_within_a_mode(chains.experience.evaluated, chains.experience))
    return replace(chains, kernel=replace(chains.kernel, mass_matrix=mass_matrix))


def with_tuned_moves(density: Density, rng: np.random.Generator, chains: Chains) -> Chains:
    """The moves of a window of HMC. They are fitted to the states of its tuning, which are no draws."""
    kernel, experience, states = chains.kernel, chains.experience, chains.experience.evaluated.x
    if len(chains.points) >= 2 * states.shape[1]:
        known = warping.in_terms_of(chains.warp, experience) if chains.warp else experience
        kernel = replace(
            kernel, independence=Independence(_mixture(density, rng, states, covariance(states), known, states))
        )
    moves = fit_moves(density, rng, "hmc", training_of(chains.points, experience, kernel))
    return replace(chains, kernel=replace(kernel, moves=moves), experience=replace(experience, evaluated=chains.points))


def _within_a_mode(points: Points, experience: Experience) -> Points:
    return replace(points, x=experience.modes.overlaid(points.x)) if experience.modes else points


def _window_on_emulator(density: Density, rng: np.random.Generator, chains: Chains, length: int) -> Chains | None:
    """None unless the points tried so far give an emulator that is good enough. It costs no round."""
    points, mass_matrix, positions = chains.points, chains.kernel.mass_matrix, covariance(chains.points.x)
    experience = chains.experience
    kernel = Kernel(Independence(_mixture(density, rng, points.x, positions, experience, None)), mass_matrix, ())
    training = replace(training_of(points, experience, kernel), esjd_to_beat=chains.schedule.surrogate_esjd)
    kernel = replace(kernel, moves=fit_moves(density, rng, "delayed_acceptance", training))
    if not (delayed := kernel.delayed_acceptance):
        return None
    # Pilot chains on the emulator have seen more of the posterior than the true ones have.
    kernel = Kernel(Independence(delayed.sweep.mixture), delayed.sweep.mass_matrix, kernel.moves)
    experience = replace(experience, emulator=experience.emulator and delayed.kriging)
    return _begun(replace(chains, experience=experience), "delayed_acceptance", length, kernel, Tuning.begin(positions))


def fit_kernel(
    density: Density,
    rng: np.random.Generator,
    phase: Phase,
    points: Points,
    experience: Experience,
    past: Window | None,
) -> tuple[Kernel, Tuning]:
    """The kernel of a phase with no emulator. `points` hold their gradients, and `past` is the last window."""
    n, d = points.x.shape
    positions, gradients = covariances(_within_a_mode(points, experience))
    usable = inliers(experience.gradients @ cholesky(positions))
    if n < 2 * d:  # too few chains to estimate a covariance, so shrink it towards the metric's
        weight, root, past = d / (n + d), lower_inverse(cholesky(experience.metric)), None
        positions = (1 - weight) * positions + weight * root.T @ root
        gradients = (1 - weight) * gradients + weight * experience.metric
    mixture = _mixture(density, rng, points.x, positions, experience, np.concatenate(past.x) if past else None)
    kernel = Kernel(Independence(mixture), MassMatrix.from_covariances(points.x.mean(0), positions, gradients), ())
    if phase != "hmc":  # whose moves are fitted when its tuning ends
        experience = replace(
            experience, gradient_x=experience.gradient_x[usable], gradients=experience.gradients[usable]
        )
        kernel = replace(kernel, moves=fit_moves(density, rng, phase, training_of(points, experience, kernel)))
    return kernel, Tuning.begin(covariance(points.x) if experience.modes else positions)


def _mixture(
    density: Density, rng: np.random.Generator, x: Array, positions: Array, experience: Experience, past: Array | None
) -> mixtures.Mixture:
    """The independence proposal."""
    if experience.modes:
        mixture = experience.modes.proposal(rng, x if past is None else past)
    else:
        mixture = mixtures.defensive(x.mean(0), positions, experience.centres, experience.precisions)
        mixture = mixture if past is None else mixture.refitted(rng, past)
    known, sd = np.r_[x, experience.centres], np.sqrt(np.diag(positions))
    return within_prior(mixture, known, sd) if density.description.has_prior else mixture


_MOST_OUTLYING, _MOST_SEARCHED = 64, 20_000  # states. Finding the former among the latter takes their product in time


def _refreshed(density: ShardedDensity, rng: np.random.Generator, chains: Chains) -> Chains:
    """One round of derivatives, at the chains and at the furthest states of the last window.

    The particles seldom reach a long tail. Gradients and normal components at its edge let the chains fill it quickly,
    where otherwise a window could pass with a sd that is still too small.
    """
    (n, d), description, experience = chains.points.x.shape, density.description, chains.experience
    states = np.concatenate(chains.window.x or [chains.points.x])
    furthest = outlying(states[rng.permutation(len(states))[:_MOST_SEARCHED]], min(n // 2, _MOST_OUTLYING))
    x = np.r_[chains.points.x, furthest]
    if description.calls(Order.CURVATURE) == description.calls(Order.GRADIENT) and (count := centre_count(n, d)):
        fresh, curvature = evaluate(density, x, smallest_order(description))
        experience = _with_centres(density, experience, fresh, curvature, count)
    else:
        fresh = density.points(x, Order.GRADIENT)
    current = fresh.take(np.arange(n))
    points = chains.points.accept(np.isfinite(current.energy), current)
    return replace(chains, points=points, experience=_with_gradients(experience, fresh)).scheduled(delayed_esjd=0.0)


def _with_centres(
    density: ShardedDensity, experience: Experience, fresh: Points, curvature: Curvature, count: int
) -> Experience:
    """Up to `count` of the fresh points replace as many old centres. The optima come last among those, and so stay."""
    rows = np.flatnonzero(fresh.smooth)[-count:]
    if not len(rows):
        return experience
    precisions = positive(density, curvature.take(rows), experience.metric)[0].fetch(density, np.arange(len(rows)))
    return replace(
        experience,
        centres=np.r_[fresh.x[rows], experience.centres[len(rows) :]],
        precisions=np.r_[precisions, experience.precisions[len(rows) :]],
    )


def _with_gradients(experience: Experience, fresh: Points) -> Experience:
    """Adds the gradients at points that are new. A repeated node would make the interpolation singular."""
    known, latest = {x.tobytes() for x in experience.gradient_x}, _latest_gradients(fresh.x.shape[1])
    distinct = np.unique(fresh.x, axis=0, return_index=True)[1]
    new = [i for i in distinct if fresh.smooth[i] and fresh.x[i].tobytes() not in known]
    return replace(
        experience,
        gradient_x=np.r_[experience.gradient_x, fresh.x[new]][latest],
        gradients=np.r_[experience.gradients, fresh.gradient[new]][latest],
    )
