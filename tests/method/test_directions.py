"""Blocks, solvers, kernels and the affine step, against naive loops over the equations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import steinray as sr
from method.stepping import evaluator_on, gaussian
from steinray._method.evaluation.curvature import Curvature, evaluate, positive
from steinray._method.numerics.cg import conjugate_gradients
from steinray._method.numerics.metric import DenseMetric
from steinray._method.transport import affine
from steinray._method.transport.geometry import Geometry
from steinray._method.transport.kernels import KERNELS
from steinray._method.transport.solvers import block_cg, blocks, coupled
from steinray._models.base import Order
from steinray._settings import Settings

sizes = given(seed=st.integers(0, 10**6), n=st.integers(4, 12), d=st.integers(1, 5))
variants = pytest.mark.parametrize(("kernel", "power"), [("hessian", 1), ("hessian", 2), ("isotropic", 2)])


class Problem:
    """Random particles in badly scaled units. The naive sums are taken in those units, with no whitening."""

    def __init__(self, seed, n, d, kernel="hessian", power=1, spread=1.0, units=3, stiffness=0):
        rng = np.random.default_rng(seed)
        self.n, self.d, self.power, self.units = n, d, power, 10.0 ** rng.uniform(-units, units, d)
        self.x, self.g = spread * rng.normal(size=(n, d)) * self.units, rng.normal(size=(n, d)) / self.units
        roots = rng.normal(size=(n, d, d))
        self.A = (roots @ roots.swapaxes(1, 2) + np.eye(d) + stiffness) / np.outer(self.units, self.units)
        self.x /= np.sqrt(1 + stiffness)
        distances = [np.linalg.norm(a - b) for a, b in itertools.combinations(self.x, 2)]
        self.P = self.A.mean(0) / d if kernel == "hessian" else np.eye(d) * 2 * np.log(n) / np.median(distances) ** 2
        self.density = evaluator_on(gaussian(np.zeros(d), np.eye(d)))
        self.metric, centred = DenseMetric.of(self.A.mean(0)), self.x - self.x.mean(0)
        z = self.metric.whiten(centred)
        y = KERNELS[kernel].gradient_factor(centred, z, self.metric, Settings(), self.density.description)
        self.geometry = Geometry(z, y, self.metric.whiten_gradient(self.g), self.metric, power)
        self.curvature = Curvature.of([(self.A[:3], 3), (self.A[3:], n - 3)])

    def k(self, j, s):
        return np.exp(-(self.x[s] - self.x[j]) @ self.P @ (self.x[s] - self.x[j]) / 2)

    def log_slope(self, j, s):
        return self.P @ (self.x[s] - self.x[j])

    def force(self, s):
        return sum(self.k(j, s) * (self.log_slope(j, s) - self.g[j]) for j in range(self.n))

    def block(self, s):
        return sum(
            self.k(j, s) ** self.power * (self.A[j] + np.outer(self.log_slope(j, s), self.log_slope(j, s)))
            for j in range(self.n)
        )

    def block_directions(self):
        return np.array([np.linalg.solve(self.block(s), self.force(s)) for s in range(self.n)])

    def check(self, result, expected, tolerance):
        w, square = self.metric.unwhiten(result[0]), result[1]
        scale = abs(expected / self.units).max()
        np.testing.assert_allclose(w / self.units, expected / self.units, atol=tolerance * scale)
        np.testing.assert_allclose(square, np.einsum("ni,nij,nj->n", w, self.A, w), rtol=1e-3)


@variants
@sizes
def test_blocks_and_forces_match_a_double_loop(kernel, power, seed, n, d):
    p, rows = Problem(seed, n, d, kernel, power), np.arange(n)
    packed = [
        blocks.pack(p.geometry, None, part, np.float64, *p.curvature.task(part))[1] for part in (rows[:2], rows[2:])
    ]
    force, assembled = blocks.assemble(p.geometry, None, rows[1:], *packed)
    inverse = p.metric.inverse
    for s, row, block in zip(rows[1:], force, assembled, strict=True):
        np.testing.assert_allclose(row, inverse @ p.force(s), atol=1e-9)
        np.testing.assert_allclose(block, (inverse @ p.block(s) @ inverse.T)[np.tril_indices(d)], atol=1e-8)


@variants
@sizes
def test_both_block_solvers_match_a_double_loop(kernel, power, seed, n, d):
    p = Problem(seed, n, d, kernel, power)
    p.check(blocks.directions(p.density, p.geometry, p.curvature), p.block_directions(), 1e-3)
    p.check(block_cg.directions(p.density, p.geometry, p.curvature, forcing=1e-12), p.block_directions(), 1e-8)


@pytest.mark.parametrize(("stiffness", "scaled"), [(0, True), (1e8, False)])
def test_blocks_are_whitened_only_where_scaling_would_not_do(stiffness, scaled):
    p = Problem(0, 8, 4, stiffness=stiffness)
    assert (blocks.Scaled.if_safe(p.geometry) is not None) == scaled
    p.check(blocks.directions(p.density, p.geometry, p.curvature), p.block_directions(), 1e-4)


def test_a_wide_ensemble_keeps_its_accuracy():
    p = Problem(0, 8, 3, spread=1e4)
    p.check(blocks.directions(p.density, p.geometry, p.curvature), p.block_directions(), 1e-5)


def test_a_block_that_fails_in_float32_is_solved_in_float64():
    p = Problem(0, 4, 2, units=0)
    z = np.array([[25.0, 1], [-25, 0], [0, 25], [1, -25]])
    p.A[0] = 1e-7 * np.eye(2)
    geometry, rows = Geometry(z, z, p.g, DenseMetric.of(np.eye(2))), np.arange(4)
    single = blocks.pack(geometry, None, rows, np.float32, *p.curvature.task(rows))[1]
    assert blocks.solve(geometry, None, rows, 0, 0, single)[0][2][0]
    np.testing.assert_allclose(blocks.directions(p.density, geometry, p.curvature)[0][0], -1e7 * p.g[0], rtol=1e-4)


@sizes
def test_coupled_solvers_match_the_papers_system(seed, n, d):
    p = Problem(seed, n, d, spread=3)
    H = np.zeros((n, d, n, d))
    for s, k, j in itertools.product(range(n), repeat=3):
        H[s, :, k] += p.k(j, s) * p.k(j, k) * (p.A[j] + np.outer(p.log_slope(j, s), p.log_slope(j, k))) / n
    system = H.reshape(n * d, -1) + coupled.RIDGE * np.kron(np.eye(n), p.A.mean(0))
    alpha = np.linalg.solve(system, np.concatenate([p.force(s) / n for s in range(n)])).reshape(n, d)
    expected = np.array([sum(p.k(k, s) * alpha[k] for k in range(n)) for s in range(n)])
    p.check(coupled.full(p.density, p.geometry, p.curvature), expected, 1e-6)
    p.check(coupled.cg(p.density, p.geometry, p.curvature, forcing=1e-12), expected, 1e-4)


def test_roots_give_the_same_metric_and_directions_as_matrices():
    rng = np.random.default_rng(0)
    model = sr.examples.neural_network(rng.normal(size=(5, 2)), rng.normal(size=5), hidden=[4])
    density, x = evaluator_on(model), 0.3 * rng.normal(size=(9, 17))
    (points, dense), (_, roots) = evaluate(density, x), evaluate(density, x, Order.ROOT)
    mean = positive(density, roots, None)[1]
    np.testing.assert_allclose(mean, dense.fetch(density, np.arange(9)).mean(0), atol=1e-12)
    metric = DenseMetric.of(mean)
    z = metric.whiten(x - x.mean(0))
    geometry = Geometry(z, z / 17, metric.whiten_gradient(points.gradient), replace(metric, factor=None))
    for ours, theirs in zip(
        block_cg.directions(density, geometry, roots, 1e-12), blocks.directions(density, geometry, dense), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_conjugate_gradients_stop_at_negative_curvature_and_at_the_forcing_term():
    diagonal, b = np.array([np.linspace(1, 100, 50), -np.ones(50)]), np.ones((2, 50))
    x = conjugate_gradients(lambda rows, v: diagonal[rows] * v, b, 0.1)
    assert 0.01 < np.linalg.norm(diagonal[0] * x[0] - 1) / np.sqrt(50) <= 0.1
    assert not x[1].any()


@sizes
def test_repair_does_not_depend_on_the_units(seed, n, d):
    p, rng = Problem(seed, n, d), np.random.default_rng(seed)
    noise, previous = rng.normal(size=(n, d, d)), p.A.mean(0)
    hessians = p.A + 2 * (noise + noise.swapaxes(1, 2)) / np.outer(p.units, p.units)
    repaired, mean = positive(p.density, Curvature.of([(hessians, n)]), previous)
    unit = np.outer(p.units, p.units)
    root = sqrtm(previous * unit)
    values, vectors = np.linalg.eigh(np.linalg.inv(root) @ (hessians * unit) @ np.linalg.inv(root))
    expected = root @ (vectors * np.maximum(abs(values), 1e-3)[:, None]) @ vectors.swapaxes(1, 2) @ root
    np.testing.assert_allclose(repaired.fetch(p.density, np.arange(n)) * unit, expected, atol=1e-8)
    np.testing.assert_allclose(mean * unit, expected.mean(0), atol=1e-8)


@given(seed=st.integers(0, 10**6), d=st.integers(1, 5))
def test_affine_steps_reach_a_standard_normals_moments(seed, d):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, d)) * rng.uniform(0.1, 10, d) + rng.normal(size=d)
    for _ in range(12):
        x = x + affine.direction(x - x.mean(0), x)[0]
    np.testing.assert_allclose(x.mean(0), 0, atol=1e-9)
    np.testing.assert_allclose(x.T @ x / 40, np.eye(d), atol=1e-9)
