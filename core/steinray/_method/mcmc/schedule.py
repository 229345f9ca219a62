"""The policy of the verify stage, as one pure function: `decide`.

The chains run in adaptation windows, as Stan's warm-up does. A window's moves are fitted to what came before it and
then frozen, and its draws are checked from time to time. The first window that passes is the result. One that fails at
its full length is followed by another, twice as long. There are four phases, from the cheapest to the most robust:

- "surrogate_hmc" follows an interpolant of known gradients, at one model call a draw;
- "delayed_acceptance" runs on an emulator, also at one call a draw;
- "gradient_free" moves within a mixture that is fitted to the draws, also at one call a draw. It is where separate
  modes and stepped outputs begin;
- "hmc" follows true gradients in learnt coordinates, at many calls a draw. The chains leave this phase only if the
  gradients prove to be no use.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, TypeAlias

from steinray._records import record

Phase: TypeAlias = Literal["surrogate_hmc", "delayed_acceptance", "gradient_free", "hmc"]

FIRST_CHECK = 16  # draws of each chain. Split R-hat means little with fewer than 8 in each half
FIRST_LENGTH = 32  # 128 chains reach an ESS of 1,000 in this many draws if their autocorrelation time is under 4
_LONGEST_CHEAP = 256  # one-call moves that fail in a window this long are slower than true HMC would be
# The same for an emulator's moves, where a gradient takes several calls. Longer takes too many rounds.
_LONGEST_DELAYED = 1024


def check_after(length: int) -> int:
    """The length at which to check a window that has failed at `length`: a quarter more, and at least 8 more.

    A check takes time, and each is another chance to pass by luck.
    """
    return length + max(FIRST_CHECK // 2, length // FIRST_CHECK * (FIRST_CHECK // 4))


@record("mixing")
class Mixing:
    """How the local moves did while a window was being tuned."""

    esjd: float  # in the slowest coordinate. Independent draws give 1
    earlier_esjd: float  # of the last window in this phase
    skewed: bool  # the posterior of a simulator is clearly not normal
    no_emulator: bool = False  # one was wanted, and none was good enough


@record("check")
class Check:
    """What a check of the window found."""

    length: int  # the draws of each chain that it saw
    passed: bool
    too_many_failures: bool  # of the model's calls
    shortfall: float  # roughly how many times longer the window must be to pass
    chains_agree: bool  # R-hat passed
    all_moving: bool  # no chain is stuck
    stops_short: bool  # the posterior goes on past the draws, in some tail
    diverges: bool = False  # too many trajectories did


@record("schedule")
class Schedule:
    """Where the chains stand. The first seven fields belong to the current window."""

    phase: Phase
    planned: int = FIRST_LENGTH  # its length, in draws of each chain
    limit: int = FIRST_LENGTH  # that length, as extended
    check_at: int = FIRST_CHECK
    burn_in: int = 0  # its first draws, until they have tuned it and been dropped
    tails_probed: bool = False
    has_passed: bool = False  # once already. So its moves work, and it only needs more draws
    finding: Mixing | Check | None = None  # of the last transition, until it has been acted on
    surrogate_esjd: float = 0.0  # of the last window in each of the cheap phases
    delayed_esjd: float = 0.0
    windows_cut_short: int = 0
    checks_with_failures: int = 0  # those at which only the model's failed calls stood in the way
    windows_diverged: int = 0
    rough: bool = False  # the model's gradients are no use

    @property
    def cheap(self) -> bool:
        """A draw costs one model call."""
        return self.phase != "hmc"


@dataclass(frozen=True)
class Facts:
    """What the policy needs to know of the chains themselves."""

    drawn: int  # the length of the window so far
    tuning_left: int  # transitions
    acceptance: float  # during the tuning, of independence or of local proposals, whichever is higher
    rhat: float  # the worst, in the best window so far. NaN if there is none
    emulator_error: float  # in U, over all the nodes of an emulator of the chains' own calls. Otherwise 0
    step_size: float = 1.0  # of HMC
    dear_gradients: bool = False  # each takes several calls


class Measure(Enum):
    """What to find out after a transition."""

    MIXING = auto()
    CONVERGENCE = auto()  # which probes the tails only if all else passes, since that can cost a round
    CONVERGENCE_AND_TAILS = auto()


@dataclass(frozen=True)
class Continue:
    """Make one more transition."""

    measure: Measure | None = None


@dataclass(frozen=True)
class Extend:
    """Let this window run past its planned length."""

    limit: int


@dataclass(frozen=True)
class Refit:
    """Begin a new window, with the moves of this phase fitted again."""

    length: int
    cut_short: bool = False  # the last one was ended early, so that the next can reach further into a tail


@dataclass(frozen=True)
class Switch:
    """Begin a new window in `phase`. If that needs an emulator and none is good enough, this window goes on."""

    phase: Phase
    length: int


@dataclass(frozen=True)
class Stop:
    reason: Literal["verified", "failed_calls", "divergences", "rough"]


Decision: TypeAlias = Continue | Extend | Refit | Switch | Stop


_COLLAPSED = 0.003  # a step size, in sds. The longest trajectory then moves less than a random walk does


def decide(schedule: Schedule, facts: Facts) -> Decision:
    """What the chains do next. The answer to the last transition's finding comes first, if it calls for one."""
    finding = schedule.finding
    if isinstance(finding, Mixing) and (switch := _after_tuning(schedule, facts, finding)):
        return switch
    if isinstance(finding, Check) and (decision := _after_check(schedule, facts, finding)):
        return decision
    if not schedule.cheap and facts.step_size < _COLLAPSED:
        return Switch("gradient_free", 2 * FIRST_LENGTH)
    if facts.drawn >= schedule.limit:
        return _next_window(schedule, facts)
    if facts.tuning_left:
        return Continue(Measure.MIXING if facts.tuning_left == 1 and schedule.cheap else None)
    if _only_explores(schedule, facts):
        return Continue() if facts.drawn < FIRST_CHECK else Refit(schedule.planned, cut_short=True)
    if facts.drawn + 1 < min(schedule.check_at, schedule.limit):
        return Continue()
    early_probe = _may_cut_short(schedule) and not schedule.tails_probed
    return Continue(Measure.CONVERGENCE_AND_TAILS if early_probe else Measure.CONVERGENCE)


_FAST = 0.7  # an ESJD. Under two calls then give an effective draw, which leaves an emulator little to save
_HOPELESS = 0.1  # an ESJD, at which an effective draw costs more calls than a trajectory of true HMC does
_STUCK = 0.02  # an ESJD, at which the chains make too few new calls to improve an emulator
_REAL_GAIN = 1.1  # a smaller ratio of two ESJDs is within their noise


def _after_tuning(schedule: Schedule, facts: Facts, mixing: Mixing) -> Switch | None:
    """Slow local moves call for an emulator. A slow emulator is fitted again, for as long as that speeds it up."""
    if schedule.phase == "gradient_free":
        return _step_down(schedule, facts) if mixing.esjd < _HOPELESS and not schedule.rough else None
    if mixing.no_emulator:
        return _step_down(schedule, facts) if max(schedule.surrogate_esjd, schedule.delayed_esjd) < _HOPELESS else None
    if schedule.phase == "delayed_acceptance":
        wanted = _REAL_GAIN * mixing.earlier_esjd < mixing.esjd < _FAST
        if mixing.esjd < (_STUCK if wanted else _HOPELESS):
            return _step_down(schedule, facts)
    else:  # on a skewed posterior, interpolated gradients fail in tails that a few transitions do not reach
        wanted = mixing.esjd < _FAST or mixing.skewed
    return Switch("delayed_acceptance", schedule.planned) if wanted else None


def _step_down(schedule: Schedule, facts: Facts) -> Switch:
    """Gradient-free moves are worth a try only where HMC's would cost many times more, or be no use."""
    if schedule.rough or (facts.dear_gradients and schedule.phase != "gradient_free"):
        return Switch("gradient_free", FIRST_LENGTH)
    return Switch("hmc", 2 * FIRST_LENGTH)


def _after_check(schedule: Schedule, facts: Facts, check: Check) -> Decision | None:
    if check.passed and not check.too_many_failures:
        return Stop("verified")
    if check.passed:  # A longer window cannot cure failing calls. Moves fitted to this one may stray less: try once.
        return Stop("failed_calls") if schedule.checks_with_failures > 1 else _next_window(schedule, facts)
    if check.stops_short and _may_cut_short(schedule):
        return Refit(schedule.planned, cut_short=True)
    if check.diverges:  # more draws cannot mend that, but shorter steps and newer coordinates may
        if schedule.windows_diverged < _MOST_DIVERGED:
            return Refit(schedule.planned)
        if check.shortfall <= 1:  # the draws are then as good as they will get
            return Stop("divergences")
    if check.length >= schedule.limit and _worth_extending(schedule, facts, check):
        return Extend(schedule.check_at)
    return None


_MOST_DIVERGED = 3  # windows, by when the steps are as short as they will get
_MOST_CUT_SHORT = 8  # a tail that outlasts this many refits needs longer windows, or true gradients


def _may_cut_short(schedule: Schedule) -> bool:
    return schedule.cheap and schedule.windows_cut_short < _MOST_CUT_SHORT


_NARROWLY = 1.4  # a shortfall that two more checks should make up
_STRAYED = 4  # one that chance does not give a window that has passed
_MOST_GROWTH, _PATIENT_GROWTH = 2, 4  # of a window. The next is twice as long, and under HMC must be tuned as well


def _longest(schedule: Schedule, facts: Facts) -> int:
    return _LONGEST_DELAYED if schedule.phase == "delayed_acceptance" and facts.dear_gradients else _LONGEST_CHEAP


def _worth_extending(schedule: Schedule, facts: Facts, check: Check) -> bool:
    """More draws in this failed window are likely to cost less than a new window."""
    if schedule.has_passed:  # unless a chain has since strayed to a far place, which the moves must first be fitted to
        return check.shortfall < _STRAYED
    only_needs_draws = schedule.phase == "delayed_acceptance" and check.chains_agree and check.all_moving
    if only_needs_draws and check.length * max(1, check.shortfall) < _LONGEST_CHEAP:
        return True
    patient = not schedule.cheap or _longest(schedule, facts) > _LONGEST_CHEAP  # no faster moves are in reserve
    length = schedule.planned * (_PATIENT_GROWTH if patient else 1)
    if check.length < length:  # the first windows' moves have the most to gain from being fitted again
        return check.shortfall < (_PATIENT_GROWTH if schedule.planned > 2 * FIRST_LENGTH else _MOST_GROWTH)
    return check.length < _MOST_GROWTH * length and check.shortfall < _NARROWLY


_ROUGH = 0.05  # an emulator's error in U, near its nodes. Past them, in the tails, it is many times larger


def _only_explores(schedule: Schedule, facts: Facts) -> bool:
    """A rough emulator that was fitted before any chain could reach the tails is worst there. It is not checked."""
    first = not schedule.windows_cut_short and schedule.planned == FIRST_LENGTH
    return first and facts.emulator_error > _ROUGH


_POOR_ACCEPTANCE = 0.4  # below it, a chain often stays put for several draws running
_FAR_APART = 1.2  # an R-hat that doubling the window will not bring down to the limit
_LOST = 1.4  # one that better moves of the same kind will not either
_USUAL_EXCESS = 0.05  # over 1, of an R-hat that passes


def _next_window(schedule: Schedule, facts: Facts) -> Refit | Switch | Stop:
    """After a window has failed. The first one's moves were fitted to the particles alone, so it gets more slack."""
    longer, first = Refit(2 * schedule.planned), schedule.planned == FIRST_LENGTH
    if not schedule.cheap:
        return longer
    if schedule.rough and schedule.phase == "gradient_free":  # the last resort
        return Stop("rough") if schedule.planned >= _LONGEST_CHEAP and facts.rhat > _FAR_APART else longer
    stuck = facts.acceptance < _POOR_ACCEPTANCE
    if first:  # an emulator learns from the chains' calls, so it can recover from far worse than the other moves can
        fails = (stuck and schedule.surrogate_esjd < _HOPELESS) or (
            schedule.phase != "delayed_acceptance" and facts.rhat > _LOST
        )
    else:
        growth = _longest(schedule, facts) / schedule.planned  # R-hat's excess falls as the length grows
        fails = stuck or facts.rhat > max(_FAR_APART, 1 + _USUAL_EXCESS * growth) or growth <= 1
    return _step_down(schedule, facts) if fails else longer
