"""Parameters on a circle, whose posterior lies across the ends of their interval."""

import numpy as np
import pytest
from scipy.special import i0, i1

import steinray as sr
from benchmarks import hard_cases
from method.stepping import sample
from steinray._models.periodic import Circles

MEAN_COSINE = i1(8) / i0(8)


def assert_von_mises(result, name, centre, low, high):
    angle = result.draws[name]
    assert result.verdict.status == "verified"
    assert ((low <= angle) & (angle <= high)).all()
    np.testing.assert_allclose(np.cos(angle - centre).mean(0), MEAN_COSINE, atol=0.01)
    np.testing.assert_allclose(np.sin(angle - centre).mean(0), 0, atol=0.035)


@pytest.mark.parametrize("vectorized", [True, False])
def test_angles_make_one_mode(vectorized):
    result = sample(hard_cases.angles(3, vectorized=vectorized).model)
    assert_von_mises(result, "angle", 0, 0, 2 * np.pi)
    assert len(result.optima) == 1


def test_a_circular_prior_is_uniform_on_the_circle_and_has_no_bound_to_pile_up_at():
    prior = {"phase": f"circular({-np.pi}, {np.pi})"}
    result = sample(sr.Likelihood(lambda p: -8 * np.cos(p["phase"]), prior))
    assert_von_mises(result, "phase", np.pi, -np.pi, np.pi)
    assert result.log_evidence.value == pytest.approx(np.log(i0(8)), abs=0.1)
    assert not result.verdict.warnings


@pytest.mark.slow
def test_numpyros_circular_variables():
    numpyro = pytest.importorskip("numpyro")

    def program():
        numpyro.sample("angle", numpyro.distributions.VonMises(3.1, 8).expand([2]))

    assert_von_mises(sample(sr.from_numpyro(program)), "angle", 3.1, -np.pi, np.pi)


@pytest.mark.slow
def test_pymcs_circular_variables():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.VonMises("angle", 3.1, 8, shape=2)
    assert_von_mises(sample(sr.from_pymc(model)), "angle", 3.1, -np.pi, np.pi)


@pytest.mark.parametrize("seed", range(5))
def test_turning_a_circle_can_be_undone_and_leaves_other_columns_alone(seed):
    rng = np.random.default_rng(seed)
    low, period = rng.normal(size=3), rng.uniform(0.1, 400, 3)
    circles = Circles.of(np.array([True, False, True]), low, low + period).turned(rng.uniform(-0.5, 0.5, 2))
    values = low + period * rng.random((50, 3))
    turned = circles.onwards(values)
    np.testing.assert_array_equal(turned[:, 1], values[:, 1])
    np.testing.assert_allclose(circles.back(turned + period * [3, 0, -1]), values, atol=1e-9)


def test_a_circle_needs_two_finite_ends_in_order():
    for low, high in [(1, 1), (2, 1), (0, np.inf)]:
        with pytest.raises(sr.InputError):
            sr.Periodic(low, high)
