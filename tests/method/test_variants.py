"""The paper's methods, kernels, solvers and problems."""

import itertools

import numpy as np
import pytest

import steinray as sr
from method.stepping import assert_accurate, evaluator_on, sample
from steinray._layout import Layout
from steinray._method.plan import choose_plan, fit_memory
from steinray._models.base import Description, Order
from steinray._settings import Settings

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(12, 2))
TARGETS = INPUTS[:, 0] * INPUTS[:, 1]


def laplacian_posterior(d):
    h = 1 / (d + 1)
    a = h * np.sin(np.pi * h * np.arange(1, d + 1))
    grid = h * np.arange(1, d + 1)
    bridge = np.minimum.outer(grid, grid) - np.outer(grid, grid)  # the prior is a Brownian bridge
    covariance = np.linalg.inv(np.linalg.inv(bridge) + np.outer(a, a) / 0.09)
    return covariance @ a / 0.09, covariance


@pytest.mark.parametrize(
    ("method", "kernel", "scheme", "solver"),
    [
        *itertools.product(["svn", "svgd"], ["hessian", "isotropic"], ["two_level", "paper"], ["auto"]),
        *itertools.product(["svn"], ["hessian", "isotropic"], ["paper"], ["block_cg", "full", "cg"]),
        ("svn", "hessian", "two_level", "block_cg"),
    ],
)
def test_every_variant_moves_prior_draws_to_a_gaussian_posterior(method, kernel, scheme, solver):
    mean, covariance = laplacian_posterior(2)
    variant = {"method": method, "kernel": kernel, "scheme": scheme, "solver": solver}
    iterations = 30 if method == "svn" else 150
    result = sample(
        sr.examples.linear_laplacian(dimension=2),
        init="prior",
        verify=False,
        tolerance=0,
        max_iterations=iterations,
        **variant,
    )
    assert result.stats.rounds <= 4 + iterations * (1 if scheme == "paper" else 2)
    assert_accurate(result.particles["x"], mean, np.sqrt(np.diag(covariance)))


def test_default_transport_keeps_the_variance_that_the_papers_loses():
    model, weights = sr.examples.linear_identity(dimension=30), np.random.default_rng(0).uniform(2, 10, 30)
    ours, theirs = (
        sample(model, init="prior", verify=False, tolerance=0, max_iterations=40, particles=100, **variant).particles[
            "x"
        ]
        for variant in ({}, {"scheme": "paper", "kernel": "isotropic"})
    )
    assert ours.var(0).sum() == pytest.approx(29, rel=0.01)
    assert (ours @ weights).std() == pytest.approx(0.3, rel=0.02)
    assert theirs.var(0).sum() < 15


def test_a_narrow_bandwidth_weakens_the_repulsion():
    model, settings = sr.examples.linear_identity(dimension=10), {"scheme": "paper", "verify": False, "tolerance": 0}
    narrow, usual = (sample(model, bandwidth=h, **settings).particles["x"].var(0).sum() for h in (0.5, 10))
    assert narrow < 0.7 * usual


@pytest.mark.parametrize("name", sr.examples.__all__)
def test_built_in_gradients_match_differences(name):
    arguments = {"inputs": INPUTS, "targets": TARGETS, "hidden": [4, 3]} if name == "neural_network" else {}
    density = evaluator_on(getattr(sr.examples, name)(**arguments))
    x = np.random.default_rng(1).normal(size=(1, density.description.dimension))
    up, down = (density.points(x + step * np.eye(x.size), Order.VALUE).energy for step in (1e-6, -1e-6))
    gradient = density.points(x, Order.GRADIENT).gradient[0]
    np.testing.assert_allclose(gradient, (up - down) / 2e-6, atol=1e-6 * abs(gradient).max())


def test_the_laplacian_problem_has_the_papers_answer():
    result = sample(sr.examples.linear_laplacian(), verify=False)
    assert result.particles["x"].mean() == pytest.approx(0.4658, rel=0.01)
    assert result.particles["x"].var(0).sum() / 41 == pytest.approx(0.1295, rel=0.02)


def test_a_wide_network_is_fitted_from_roots_and_its_verdict_is_plain():
    model = sr.examples.neural_network(INPUTS, TARGETS, hidden=[25, 20], noise=0.1)
    result = sample(model, solver="block_cg", particles=8, max_rounds=60)
    assert result.verdict.status == "unverified"
    assert any("8 particles cannot give the variance in 616 dimensions" in reason for reason in result.verdict.reasons)
    assert np.sqrt(np.mean([(model._forward(x) - TARGETS) ** 2 for x in result.particles["x"]])) < 0.3


def test_auto_chooses_by_memory():
    def chosen(d, rank, gigabytes, **settings):
        plan = fit_memory(Settings(**settings), d, rank, gigabytes * 10**9)
        return plan.particles, plan.solver

    assert chosen(100, 20, 8) == (400, "block")
    assert chosen(100, 20, 8, particles=20_000) == (20_000, "block_cg")
    assert chosen(2951, 247, 4, particles=30) == (30, "block_cg")
    assert 500 < chosen(500, None, 16)[0] < 2000
    with pytest.raises(sr.InputError, match="GB of memory"):
        chosen(2951, None, 4, particles=30)


def test_derived_numbers_count_towards_the_memory():
    def chosen(derived, **settings):
        free, reported = Layout.of({"x": (2,)}), Layout.of({"x": (2,), "curve": (derived,)})
        description = Description(reported, False, True, (1, 3, 7), False, free=free)
        plan = choose_plan(Settings(**settings), description, 4 * 10**9)
        return plan.particles, plan.emulate

    assert chosen(100) == (128, True)
    assert chosen(10_000) == (72, False)
    with pytest.raises(sr.InputError, match=r"^emulate: Each draw has 10,000 derived numbers"):
        chosen(10_000, emulate=True)
    with pytest.raises(sr.InputError, match=r"^model: Each draw has 50,000 derived numbers"):
        chosen(50_000)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("linear_laplacian", {"dimension": 10**9}, "dimension must be a whole number from 1 to 1,000"),
        ("linear_identity", {"seed": "a"}, "seed must be a whole number"),
        ("conditioned_diffusion", {"data": [1, 2]}, "data must hold 20 numbers"),
        ("neural_network", {"inputs": INPUTS, "targets": TARGETS[1:]}, "12 rows, but there are 11 targets"),
        ("neural_network", {"inputs": INPUTS, "targets": TARGETS, "hidden": [1000, 1000]}, "may have 10,000 weights"),
        ("neural_network", {"inputs": [[np.nan]], "targets": [1]}, "inputs must be a table"),
        ("neural_network", {"inputs": INPUTS, "targets": TARGETS, "noise": 0}, "noise must be positive"),
    ],
)
def test_built_in_arguments_are_checked(name, arguments, message):
    with pytest.raises(sr.InputError, match=message):
        getattr(sr.examples, name)(**arguments)
