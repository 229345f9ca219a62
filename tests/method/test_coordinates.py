"""The map that HMC learns, and the hard shapes that it is for."""

import numpy as np
import pytest

from benchmarks import cases
from benchmarks.hard_cases import HARD
from harness import needs_cases
from method.stepping import evaluator_on, sample
from steinray._method.evaluation.curvature import evaluate
from steinray._method.mcmc.coordinates import fit, scales, stretch
from steinray._method.mcmc.coordinates.mapped import through
from steinray._method.mcmc.coordinates.stretch import Stretch
from steinray._method.mcmc.coordinates.warp import Basis, Warp
from steinray._models.base import Order


def random_warp(rng):
    basis = Basis(rng.normal(size=2), rng.uniform(1, 2, 2), rng.normal(size=(2, 3)), rng.normal(size=3))
    log_size, shift = rng.normal(0, 0.2, (2, 6, 3))
    lower = np.tril(rng.normal(0, 0.2, (6, 3, 3)), -1)
    return Warp(np.array([0, 3]), np.array([1, 2, 4]), basis, rng.normal(size=3), log_size, lower, shift)


def random_stretch(rng):
    return Stretch(np.sort(rng.normal(size=(4, 5)), 0), rng.normal(0, 0.5, (4, 5)))


def differences(function, z):
    return np.stack([function(z + step) - function(z - step) for step in 1e-5 * np.eye(z.shape[1])], -1) / 2e-5


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("random_map", [random_warp, random_stretch])
def test_any_map_gives_the_density_of_the_same_posterior_and_its_gradient(random_map, seed):
    rng, density = np.random.default_rng(seed), evaluator_on(cases.funnel(5))
    warp, z = random_map(rng), rng.normal(size=(7, 5))
    warped, original = through(warp, density), density.points(warp.inverse(z), Order.GRADIENT)
    points = warped.points(z, Order.GRADIENT)
    np.testing.assert_allclose(warp.forward(original.x), z, atol=1e-10)
    np.testing.assert_allclose(points.energy, original.energy - np.linalg.slogdet(differences(warp.inverse, z))[1])
    slopes = differences(lambda z: warped.points(z, Order.VALUE).energy, z)
    np.testing.assert_allclose(points.gradient, slopes, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(warp.unwarped(points).gradient, original.gradient, atol=1e-8)
    np.testing.assert_array_equal(points.values, original.values)


def test_a_funnels_neck_is_learnt_from_points_that_never_entered_it():
    rng, density = np.random.default_rng(0), evaluator_on(cases.funnel(6))
    points, curvature = evaluate(density, rng.normal(size=(200, 6)))
    hessians = curvature.fetch(density, np.arange(200))
    assert [0] in [list(each) for each in scales.candidates(points.x, hessians)]
    v, standard = 3 * rng.normal(size=(50, 1)), rng.normal(size=(50, 5))
    z = fit.fit(points, hessians, np.array([0])).forward(np.c_[v, np.exp(v / 2) * standard])
    np.testing.assert_allclose(z[:, 1:], standard, atol=0.05)


def test_a_stretch_is_the_length_in_the_hessians_metric_and_reaches_past_its_points():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    curvatures = np.c_[np.exp(2 * x[:, 0]), np.full(200, 9)]
    fitted, there = stretch.fit(x, curvatures[:, None] * np.eye(2), has_prior=False), np.linspace([-1.5] * 2, 1.5)
    lengths = np.c_[np.exp(there[:, 0]), 3 * there[:, 1]]
    np.testing.assert_allclose(np.diff(fitted.forward(there), axis=0), np.diff(lengths, axis=0), rtol=1e-6)


def test_a_normal_posterior_has_no_scales():
    assert scales.candidates(np.random.default_rng(0).normal(size=(200, 4)), np.tile(np.eye(4) + 1, (200, 1, 1))) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("funnel", "ridge", "plateaus", "latent_process_centred"),
        *(pytest.param(name, marks=needs_cases) for name in ("eight_schools_centred", "theophylline_all")),
    ],
)
def test_a_hard_shape_is_verified_and_accurate_with_no_structure_declared(name):
    case = HARD[name]()
    result = sample(case.model)
    assert result.verdict.status == "verified"
    assert max(case.errors(result.draws)) <= 0.1
