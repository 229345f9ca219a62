"""Checking a window against the criteria for `verified`. What follows from the check is for the schedule to decide."""

from dataclasses import replace

import numpy as np

from steinray._diagnostics.convergence import by_parameter, ess_sd, relative_sd_error
from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.evaluation.density import Density, Nearby
from steinray._method.mcmc import tail_probe
from steinray._method.mcmc.coordinates.mapped import Map, through
from steinray._method.mcmc.schedule import Check, Schedule, check_after
from steinray._method.mcmc.state import Chains
from steinray._models.base import Points
from steinray._settings import Settings


def check_window(density: Density, settings: Settings, chains: Chains, *, probe_tails: bool) -> Chains:
    """Records what the check found. The tails are probed if `probe_tails`, and always before a window passes."""
    diagnosis = Diagnosis.of(chains.window, has_prior=density.description.has_prior)
    if probe_tails or not diagnosis.faults(settings):
        chains, diagnosis = _probed(density, chains, diagnosis, passes=not diagnosis.faults(settings))
    passed = not diagnosis.faults(settings)
    best = chains.best
    if (
        passed
        or best is None
        or diagnosis.shortfall(settings) <= best.shortfall(settings)
        or _left_behind(chains, best)
    ):
        chains = replace(chains, best=diagnosis, best_warp=chains.warp)
    chains = chains.scheduled(tails_probed=True, check_at=check_after(len(chains.window)))
    if passed and rests_on_one_stay(chains.window):  # the moves must be fitted to that place, as to any cut tail
        return chains.scheduled(finding=replace(_finding(settings, chains, diagnosis), passed=False, stops_short=True))
    if passed and _is_worth_doubling(diagnosis, settings, chains.schedule):
        return chains.scheduled(has_passed=True, check_at=2 * len(chains.window), limit=2 * len(chains.window))
    failures = chains.schedule.checks_with_failures + (passed and diagnosis.too_many_failures)
    return chains.scheduled(finding=_finding(settings, chains, diagnosis), checks_with_failures=failures)


def _left_behind(chains: Chains, best: Diagnosis) -> bool:
    """Most chains have since found a basin that is lower than all of that window, so it is not the posterior's."""
    return chains.warp is chains.best_warp is None and bool(
        np.median(chains.points.energy) < np.min(best.window.energy)
    )


# The relative standard error of a sd on the user's scale, in units of 1/√min_ess. At the default they are 5% and 20%:
# half of what counts as accurate, and more than twice the draws could mend. Where a draw costs one call, doubling is
# worth it from the error at which the verdict would warn.
_WORTH_DOUBLING, _WARNED_OF = (1.6, 6.4), 1
_SHORT = 64  # draws of each chain
_STAYED = 3  # draws for each effective one. Then the error is from chains that stayed in the tail, more than its length


def _is_worth_doubling(diagnosis: Diagnosis, settings: Settings, schedule: Schedule) -> bool:
    """One chain's stay in a long tail can throw a sd on the user's scale, where the criteria do not look.

    A window is doubled once. A short and cheap one is doubled again, if such stays still leave the sd unsure.
    """
    values, (least, most) = np.array(diagnosis.window.values), _WORTH_DOUBLING
    errors = by_parameter(relative_sd_error, values) * settings.min_ess**0.5
    if not schedule.has_passed:
        return bool(((errors > (_WARNED_OF if schedule.cheap else least)) & (errors < most)).any())
    stayed = _STAYED * by_parameter(ess_sd, values) < values[..., 0].size
    return schedule.cheap and len(values) <= _SHORT and bool((stayed & (errors > least) & (errors < most)).any())


_LONG_STAY = 8  # draws. A long tail's furthest draw is seldom repeated so often
_MOST_OF_VARIANCE = 0.17  # with more, the sd is a tenth larger than it would be without


def rests_on_one_stay(window: Window) -> bool:
    """A chain stayed long at one point, so far out on the user's scale that a sd is largely its doing.

    The criteria can miss that, since they look at ranks and at the unconstrained scale.
    """
    x, values = np.array(window.x), np.array(window.values)
    squares = (values - values.mean((0, 1))) ** 2
    furthest = squares.reshape(-1, values.shape[2]).argmax(0)
    times, chains = np.unravel_index(furthest, values.shape[:2])
    repeats = np.array(
        [(x[:, chain] == x[time, chain]).all(1).sum() for time, chain in zip(times, chains, strict=True)]
    )
    return bool(
        ((repeats >= _LONG_STAY) & (repeats * squares.max((0, 1)) > _MOST_OF_VARIANCE * squares.sum((0, 1)))).any()
    )


def _unwarped(window: Window, warp: Map) -> Window:
    """Only its places and energies."""
    z, (length, n) = np.concatenate(window.x), np.shape(window.energy)
    points = warp.unwarped(replace(Points.rejected(z, z, 0), energy=np.concatenate(window.energy)))
    return Window(x=tuple(points.x.reshape(length, n, -1)), energy=tuple(points.energy.reshape(length, n)))


def _probed(density: Density, chains: Chains, diagnosis: Diagnosis, *, passes: bool) -> tuple[Chains, Diagnosis]:
    """The dearer tries are for a window that otherwise `passes`. Learnt coordinates can disguise a wall."""
    warp = chains.warp
    density = Nearby(density, warp.inverse(chains.points.x) if warp else chains.points.x)
    beyond, tried = tail_probe.probe(through(warp, density), chains.window, crests=passes)
    if tried:
        chains = replace(chains, experience=chains.experience.having_tried(tried))
    if warp and passes and not beyond.any():
        beyond = tail_probe.probe(density, _unwarped(chains.window, warp))[0]
    return chains, replace(diagnosis, beyond=beyond)


_STUCK = 16  # transitions with no move. At an acceptance of a half, one chain in 30,000 is so unlucky


def _finding(settings: Settings, chains: Chains, diagnosis: Diagnosis) -> Check:
    faults, latest = diagnosis.faults(settings), chains.window.x[-_STUCK:]
    stops_short = bool(diagnosis.beyond.any())
    if (delayed := chains.kernel.delayed_acceptance) and "tail_index" in faults:
        # An emulator cuts off a long tail somewhat past its nodes, and a later check could pass for that very reason.
        stops_short |= bool(delayed.extrapolated(np.concatenate(chains.window.x))[faults["tail_index"]].any())
    return Check(
        length=len(diagnosis.window),
        passed=not faults,
        too_many_failures=diagnosis.too_many_failures,
        shortfall=diagnosis.shortfall(settings),
        chains_agree="rhat" not in faults,
        all_moving=bool((latest[-1] != latest[0]).any(1).all()),
        stops_short=stops_short,
        diverges="divergence" in faults,
    )
