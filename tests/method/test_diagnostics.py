import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from steinray._diagnostics import convergence, evidence

if hasattr(arviz, "Numba"):
    arviz.Numba.disable_numba()  # with it, ArviZ 0.23's mcse fails under NumPy 2.4


def tail_ess(x):
    """ArviZ's own interpolates a quantile between equal draws with a rounding error, which decides their side of it."""
    ranked = np.sort(x, axis=None)
    return min(arviz.ess(1.0 * (x <= ranked[int(share * (x.size - 1))]), method="mean") for share in (0.05, 0.95))


THEIRS = {
    convergence.rhat: lambda x: arviz.rhat(x),
    convergence.ess_bulk: lambda x: arviz.ess(x, method="bulk"),
    convergence.ess_tail: tail_ess,
    convergence.mean_error: lambda x: arviz.mcse(x, method="mean"),
    convergence.relative_sd_error: lambda x: arviz.mcse(x, method="sd") / x.std(),
}


@given(
    seed=st.integers(0, 10**6),
    chains=st.integers(4, 40),
    length=st.integers(8, 150),
    memory=st.floats(-0.8, 0.98),
    rejection=st.floats(0, 0.5),
    offset=st.floats(0, 2),
)
def test_diagnostics_agree_with_arviz(seed, chains, length, memory, rejection, offset):
    rng = np.random.default_rng(seed)
    window = rng.standard_t(5, (length, chains, 2))
    for t in range(1, length):
        window[t] = np.where(rng.random((chains, 1)) < rejection, window[t - 1], memory * window[t - 1] + window[t])
    window[:, 0] += offset
    for ours, theirs in THEIRS.items():
        expected = [float(np.asarray(theirs(window[:, :, i].T)).item()) for i in range(2)]
        np.testing.assert_allclose(convergence.by_parameter(ours, window), expected, rtol=1e-8, err_msg=ours.__name__)


@pytest.mark.parametrize("memory", [-0.5, 0, 0.9])
def test_the_tail_ess_of_draws_without_ties_is_arvizs(memory):
    window = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(5, (100, 16, 1)), axis=0)
    expected = arviz.ess(window[:, :, 0].T, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(convergence.by_parameter(convergence.ess_tail, window), expected, rtol=1e-8)


@pytest.mark.parametrize("freedom", [2, 3, 5])
def test_the_tail_index_of_a_student_t_is_two_over_its_freedom(freedom):
    window = np.random.default_rng(0).standard_t(freedom, (500, 200, 1))
    assert convergence.by_parameter(convergence.tail_index, window)[0] == pytest.approx(2 / freedom, rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_the_far_tail_index_bounds_a_heavy_tail_and_clears_a_shoulder_that_ends(seed):
    rng, shape = np.random.default_rng(seed), (100, 128, 1)
    shoulder = np.where(rng.random(shape) < 0.015, rng.uniform(0, 30, shape), rng.normal(size=shape))
    window = np.concatenate([rng.standard_t(2.5, shape), shoulder], 2)
    assert (convergence.by_parameter(convergence.tail_index, window) > 0.7).all()
    heavy, ended = convergence.by_parameter(convergence.far_tail_index, window)
    assert ended < 0.7 < heavy


def test_evidence_is_the_mean_weight_and_is_withheld_when_the_weights_are_wild():
    x = np.random.default_rng(0).normal(size=5000)
    found = evidence.estimate(1000 + stats.norm(0.2, 0.7).logpdf(x) - stats.norm.logpdf(x))
    assert abs(found.value - 1000) < 3 * found.error < 0.03
    assert evidence.estimate(stats.norm(4, 2).logpdf(x) - stats.norm.logpdf(x)) is None
    assert evidence.estimate(np.zeros(10)) is None


def bridged(target, rng):
    """From the standard normal to a target whose log evidence is 1000."""
    sides = rng.standard_normal(600), target.rvs(250, random_state=rng)
    return evidence.by_bridge(*(1000 + target.logpdf(x) - stats.norm.logpdf(x) for x in sides))


@pytest.mark.parametrize("target", [stats.norm(0.2, 0.7), stats.norm(4, 2), stats.cauchy(), stats.expon()])
def test_a_bridge_is_unbiased_and_knows_its_error_however_wild_the_weights(target):
    rng = np.random.default_rng(0)
    found = [bridged(target, rng) for _ in range(150)]
    scores = np.array([(each.value - 1000) / each.error for each in found])
    assert abs(scores.mean()) < 0.3
    assert scores.std() == pytest.approx(1, abs=0.2)


def test_a_bridge_between_laws_that_do_not_overlap_has_no_finite_error():
    rng = np.random.default_rng(0)
    assert bridged(stats.norm(30, 1), rng).error == bridged(stats.expon(30), rng).error == np.inf
