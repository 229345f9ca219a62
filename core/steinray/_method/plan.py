"""A job's plan: whether it emulates, and the particles, the solver and the draws that fit in its memory."""

from dataclasses import replace

import numpy as np

from steinray._errors import InputError, field_error
from steinray._method.emulation.check import check_size
from steinray._method.emulation.design import first_size
from steinray._method.emulator.density import emulated_coordinates
from steinray._method.mcmc.adaptation import centre_count
from steinray._method.mcmc.warping import matrices_needed
from steinray._method.population import learning, promise, search
from steinray._method.start.multistart import STARTS
from steinray._method.start.thrifty.candidates import design_size
from steinray._method.subspace import sizes
from steinray._method.transport.solvers.table import SOLVERS
from steinray._models.base import Description, Order
from steinray._records import record
from steinray._settings import MIN_PARTICLES, Settings
from steinray._types import Array

_PLANNED_WINDOW = 64  # draws of each chain: the first window and the best one, which is all that most runs keep
_COPIES = 3  # of the draws in hand, while they are checked or written to a checkpoint
_FITTING = 50 * 10**6  # bytes, for the interpolation systems and the diagnostics, whatever the size of the job
# Points whose derived numbers, such as deterministic sites, are in hand at once, beside the draws.
_TRIED_POINTS = 2 * 4096  # the latest that the exact chains tried, and a copy
_CANDIDATE_POINTS = 70_000  # an emulator's candidates for calls, times the arrays that weigh them. Measured: 66,000
_MOST_DENSE = 1000  # dimensions. Past this, the d³ operations for each dense block take too long
_MOST_SEARCHED = 500  # dimensions, for a solver that was chosen to avoid d × d matrices
_USUAL_PARTICLES, _PARTICLES_PER_DIMENSION = 128, 4  # enough for a short window to pass, and to estimate a covariance
_FEW_PARTICLES = 32  # where memory allows no more than d: more would cost time, and still could not give the variance


@record("plan")
class Plan:
    particles: int
    solver: str
    search: bool  # otherwise particles start from the prior, or where the user put them
    emulate: bool = False  # the run is on the emulated path. It leaves that for the exact one, and never comes back
    by_group: bool = False  # the same, for the path of a population

    @property
    def in_subspace(self) -> bool:
        return self.solver == "subspace"


def _planned_draws(n: int, d: int, derived: int) -> int:
    """Bytes. Each draw is kept on the user's scale as well."""
    return _PLANNED_WINDOW * n * 8 * (2 * d + derived)


def _derived(description: Description) -> int:
    """The numbers that each point reports beyond its coordinates."""
    return max(0, description.layout.size - description.dimension)


def _peak(settings: Settings, plan: Plan, d: int, rank: int | None, derived: int, draws: int = 0) -> int:
    n, matrix, vector = plan.particles, 8 * d * d, 8 * d
    own = vector * min(d, rank or d) if SOLVERS[plan.solver].takes_roots else matrix
    # The multipliers count the arrays of each size that are alive at once.
    start = 8 * STARTS * matrix if plan.search else 0
    # Curvature as accepted, on trial, repaired and packed; the metric; and one shard's rows of the kernel.
    transport = 4 * n * own + 12 * matrix + 20 * n * vector + 3 * 8 * 256 * n + 8 * n * 8 * derived
    matrices = 16 + max(6 * centre_count(n, d), matrices_needed(d))
    verify = _FITTING + n * own + matrices * matrix + _TRIED_POINTS * 8 * derived
    verify += _COPIES * (draws or _planned_draws(n, d, derived))
    emulation = _CANDIDATE_POINTS * 8 * derived if plan.emulate else 0
    return max(start, transport, emulation, verify if settings.verify else 0)


def memory_needed(settings: Settings, plan: Plan, description: Description, draws: int = 0) -> int:
    """Bytes at the peak, over the coordinator and the workers together, with that many bytes of draws or the usual."""
    if plan.by_group:  # a window of draws, and the check's candidates
        return _FITTING + 2 * _COPIES * _planned_draws(max(plan.particles, _USUAL_PARTICLES), description.dimension, 0)
    if plan.in_subspace:
        return sizes.memory_for(description, plan.particles, sizes.most_kept(settings, description, plan.particles))
    return _peak(settings, plan, description.dimension, description.rank, _derived(description), draws)


def outgrown(settings: Settings, plan: Plan, description: Description, draws: int, memory: int) -> bool:
    """A hard posterior's `draws` (bytes) grow far past the plan. Unchecked, they would end the process."""
    return memory_needed(settings, plan, description, draws) > max(memory, memory_needed(settings, plan, description))


def _too_many_derived(derived: int, needed: int, memory: int) -> str:
    return (
        f"Each draw has {derived:,} derived numbers, such as deterministic sites. With them the run needs about "
        f"{needed / 1e9:,.1f} GB of memory, and there is {memory / 1e9:,.1f} GB. Take the large ones out of the model, "
        "and compute them from the draws."
    )


# Coordinates. A simulator's outputs need a few nodes for each. A bare density needs some for each pair of them.
_MOST_SIMULATED, _MOST_BARE = 64, 32


def _obstacle_to_emulation(settings: Settings, description: Description) -> str | None:
    k, most = len(emulated_coordinates(description)), _MOST_SIMULATED if description.outputs else _MOST_BARE
    if not 0 < k <= most:
        return f"An emulator of this kind of model takes 1 to {most} parameters, and this one has {k:,}."
    return (
        "With init='prior' there is no search to show where the emulator is needed."
        if settings.init == "prior"
        else None
    )


def reusable_inputs(description: Description) -> Array | None:
    """None for a model whose function holds its prior, or that is too large to emulate."""
    if not description.has_prior or description.hierarchical or _obstacle_to_emulation(Settings.parse({}), description):
        return None
    return description.model_inputs


def least_calls(plan: Plan, settings: Settings, description: Description) -> int:
    """With fewer, the run could not even reach its first useful draws."""
    if plan.in_subspace:
        return (2 * sizes.STARTS * plan.search + plan.particles) * description.calls(Order.GRADIENT)
    if plan.by_group and (grouping := description.grouping):
        kinds = grouping.reach.shape[1]
        return promise.calls_needed(grouping) + 2 * search.FIRST_STARTS * (1 + kinds) + learning.first_size(kinds)
    if not plan.emulate:
        return (2 * STARTS * plan.search + plan.particles) * description.calls(Order.CURVATURE)
    check = check_size(len(emulated_coordinates(description)), 0) * settings.verify
    return check if settings.reuse else design_size(description) * plan.search + first_size(description)


# The inputs of a group's emulator, and the coordinates that the groups share, each of which takes a move of its own.
_MOST_KINDS, _MOST_SHARED = 16, 64


def _suits_groups(settings: Settings, description: Description) -> bool:
    if not (grouping := description.grouping) or settings.asks_for_transport or description.periodic:
        return False
    few = 0 < grouping.reach.shape[1] <= _MOST_KINDS and len(grouping.shared(description.dimension)) <= _MOST_SHARED
    return few and grouping.independent


def _plan_by_group(settings: Settings, description: Description, memory: int) -> Plan:
    n, d = settings.particles or _USUAL_PARTICLES, description.dimension
    plan = Plan(n, "block", search=True, by_group=True)
    if (needed := memory_needed(settings, plan, description)) > memory:
        raise field_error(
            "particles",
            f"{n:,} chains in {d:,} dimensions need about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{memory / 1e9:,.1f} GB. Use fewer particles or groups, or a larger machine.",
        )
    return plan


def without_groups(settings: Settings, description: Description, memory: int) -> Plan | None:
    """For a population that must start again on the exact path, whose matrices are d × d. None if they cannot fit."""
    try:
        return fit_memory(
            settings.model_copy(update={"solver": "block"}), description.dimension, description.rank, memory
        )
    except InputError:
        return None


def takes_subspace(settings: Settings, description: Description) -> bool:
    suits = description.has_field and len(description.noise) <= sizes.MOST_NOISE and settings.allows_subspace
    return settings.solver == "subspace" or suits


def _given_particles(settings: Settings) -> int | None:
    return len(next(iter(settings.init.values()))) if isinstance(settings.init, dict) else settings.particles


def _plan_in_subspace(settings: Settings, description: Description, memory: int) -> Plan:
    if not description.has_products:
        raise field_error("solver", "'subspace' needs an InverseProblem, whose prior serves what the data leave out.")
    if len(description.noise) > min(sizes.MOST_NOISE, description.dimension - 1):
        raise field_error(
            "solver", f"'subspace' needs a parameter outside the noise, and at most {sizes.MOST_NOISE} numbers in it."
        )
    if not settings.allows_subspace:
        raise field_error("reuse" if settings.reuse else "emulate", "It does not go with 'subspace'. Leave it out.")
    n = _given_particles(settings) or sizes.CHAINS
    if (needed := sizes.memory_for(description, n, sizes.fewest_kept(settings, n))) > memory:
        raise field_error(
            "particles",
            f"{n:,} chains in {description.dimension:,} dimensions need about {needed / 1e9:,.1f} GB of memory for "
            f"min_ess={settings.min_ess:g}, and there is {memory / 1e9:,.1f} GB. Use fewer particles and a lower "
            "min_ess, a coarser mesh, or a larger machine.",
        )
    return Plan(n, "subspace", search=settings.init == "auto")


def dense_instead(settings: Settings, description: Description, memory: int) -> Plan | None:
    """For a field whose informed subspace turns out large. None unless the user left it open, and it can succeed."""
    if settings.solver != "auto":
        return None
    try:
        plan = fit_memory(settings, description.dimension, description.rank, memory)
    except InputError:
        return None
    return plan if plan.particles > description.dimension or not settings.verify else None


def choose_plan(settings: Settings, description: Description, memory: int) -> Plan:
    """By default a black box is emulated, and so is any model whose budget the exact path would spend on its start."""
    if settings.reuse and description.hierarchical:
        raise field_error("reuse", "It does not take priors that name parameters or groups. Leave the setting out.")
    if _suits_groups(settings, description):
        return _plan_by_group(settings, description, memory)
    if takes_subspace(settings, description):
        return _plan_in_subspace(settings, description, memory)
    exact = fit_memory(settings, description.dimension, description.rank, memory, _derived(description))
    obstacle = _obstacle_to_emulation(settings, description)
    if not obstacle and (needed := memory_needed(settings, replace(exact, emulate=True), description)) > memory:
        obstacle = _too_many_derived(_derived(description), needed, memory)
    if settings.reuse and not description.has_prior:
        raise field_error(
            "reuse", "It needs an InverseProblem or a Likelihood, whose function does not hold the prior."
        )
    if obstacle and (settings.reuse or settings.emulate is True):
        raise field_error("reuse" if settings.reuse else "emulate", f"{obstacle} Leave the setting out.")
    black_box = description.calls(Order.GRADIENT) > 1 and not description.vectorized
    too_dear = least_calls(exact, settings, description) > (settings.max_model_calls or np.inf)
    by_default = settings.verify and not obstacle and (black_box or too_dear)
    return replace(exact, emulate=bool(settings.reuse or settings.emulate is True or by_default))


def fit_memory(settings: Settings, d: int, rank: int | None, memory: int, derived: int = 0) -> Plan:
    """Only defaults give way to memory. A job that cannot fit is refused. `rank` is that of Description."""
    low_rank = rank is not None and rank < d

    def plan(n: int, solver: str) -> Plan:
        too_large = low_rank and SOLVERS[solver].takes_roots and d > _MOST_SEARCHED
        return Plan(n, solver, settings.init == "auto" and not too_large)

    given = _given_particles(settings)
    n, solver = given or max(_USUAL_PARTICLES, _PARTICLES_PER_DIMENSION * d), settings.solver
    if solver == "auto":
        dense = _peak(settings, plan(given or max(_USUAL_PARTICLES, 2 * d), "block"), d, rank, derived)
        solver = "block_cg" if low_rank and (dense > memory / 2 or d > _MOST_DENSE) else "block"
    if not given:
        while n > 4 * MIN_PARTICLES and _peak(settings, plan(n, solver), d, rank, derived) > memory / 2:
            n = n * 3 // 4
        n = n if n > d else min(n, _FEW_PARTICLES)
    if not SOLVERS[solver].fits(n, d):
        raise field_error(
            "solver",
            f"{solver!r} solves one system for all particles, so it needs {SOLVERS[solver].limit}. "
            f"Here n = {n:,} and d is {d:,} or more. Use fewer particles, or solver='block'.",
        )
    if (needed := _peak(settings, plan(n, solver), d, rank, derived)) > memory:
        if _peak(settings, plan(n, solver), d, rank, 0) <= memory:
            raise field_error("model", _too_many_derived(derived, needed, memory))
        raise field_error(
            "particles",
            f"{n:,} particles in {d:,} dimensions need about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{memory / 1e9:,.1f} GB. Use fewer particles or parameters, or a larger machine.",
        )
    return plan(n, solver)


def choose_particles(settings: Settings, d: int, memory: int) -> int:
    """For a check before the model is loaded: it refuses only what no model of this dimension could fit."""
    if settings.solver == "subspace":
        return _given_particles(settings) or sizes.CHAINS
    return fit_memory(settings, d, 1, memory).particles
