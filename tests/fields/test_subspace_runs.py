"""Whole runs of the subspace solver."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import steinray as sr
from benchmarks.cases import FOLDER
from benchmarks.field_cases import LinearField, leading
from harness import same_draws
from method.bends import BENDS, bent_ridge
from method.stepping import assert_accurate, run_of, sample
from steinray._method import checkpoint
from steinray._method.plan import choose_plan
from steinray._method.subspace import sizes
from steinray._settings import Settings
from steinray_workers import RayPool

ROOT = Path(__file__).parents[2]
SMALL = {"particles": 8, "min_ess": 40, "max_rhat": 1.3, "solver": "subspace"}


def small_darcy():
    return sr.examples.darcy(cells=8, noise=0.1, contrast=0.5, unknown_noise=True)


def on_one_direction(function, slope, datum, noise, d=600):
    """It sees function(t), where t is the sum of the field, scaled to be standard normal."""
    axis = np.ones(d) / d**0.5
    prior = sr.Gaussian(np.zeros(d), sd=1)
    return sr.InverseProblem(
        lambda x: [function(axis @ x)], [datum], prior, noise, jacobian=lambda x: slope(axis @ x) * axis[None]
    )


def reference(case):
    if not (path := FOLDER / case / "reference.json").exists():
        pytest.skip(f"{path} is absent")
    return json.loads(path.read_text())


@pytest.mark.parametrize("observations", [12, pytest.param(300, marks=pytest.mark.slow)])  # by a surrogate, and not
def test_a_linear_field_matches_its_closed_form(observations):
    case = LinearField.on_grid(30, 20, observations)
    result = sample(case.model())
    assert (result.verdict.status, result.settings["solver"]) == ("verified", "subspace")
    for functionals in case.directions(8).values():
        assert_accurate(result.draws["x"] @ functionals.T, *case.moments(functionals))


def test_an_unknown_noise_matches_its_marginal():
    case = LinearField.on_grid(15, 12, 100, noise=1)
    model = sr.InverseProblem(
        lambda p: case.observe @ p["u"],
        case.data,
        {"sigma": "halfnormal(5)", "u": sr.Gaussian(0, precision=case.precision)},
        "sigma",
        jacobian=lambda p: case.observe,
    )
    result, grid = sample(model), np.linspace(0.01, 3, 1000)
    spread, axes = np.linalg.eigh(case.observe @ np.linalg.inv(case.precision.toarray()) @ case.observe.T)
    variances = spread + grid[:, None] ** 2
    weights = np.exp(-((case.data @ axes) ** 2 / variances + np.log(variances)).sum(1) / 2 - grid**2 / 50)
    mean = np.average(grid, weights=weights)
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["sigma"], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.slow
def test_darcy_is_accurate():
    known, result = reference("darcy"), sample(sr.examples.darcy(), seed=1)
    assert result.verdict.status == "verified"
    assert_accurate(leading(result.draws["x"]), np.ravel(known["mean"]), np.ravel(known["sd"]))


@pytest.mark.slow
def test_the_papers_diffusion_is_accurate():
    known, result = reference("diffusion"), sample(sr.examples.conditioned_diffusion(), solver="subspace")
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], known["w"]["mean"], known["w"]["sd"])


def counting(case, adjoint_factor=1.0, fails_above=np.inf):
    """A linear field's model, and the count of its solves."""
    solves = []

    def counted(product):
        return lambda v: solves.append(1) or product(v)

    def forward(x):
        if x[0] > fails_above:
            raise RuntimeError("the mesh is tangled")
        return case.observe @ x

    products = counted(case.observe.dot), counted(lambda w: adjoint_factor * w @ case.observe)
    operator, prior = (
        LinearOperator(case.observe.shape, *products, dtype=float),
        sr.Gaussian(0, precision=case.precision),
    )
    return sr.InverseProblem(counted(forward), case.data, prior, case.noise, jacobian=lambda x: operator), solves


@pytest.mark.parametrize("budget", [None, 60, 200, 420])
def test_every_solve_is_a_model_call_within_the_budget(budget):
    model, solves = counting(LinearField.on_grid(10, 10, 6))
    result = sample(model, max_model_calls=budget, **SMALL)
    assert result.stats.model_calls == len(solves) <= (budget or np.inf)
    assert result.stats.stop_reason == ("max_model_calls" if budget else "verified")


@pytest.mark.parametrize("factor", [-1, 1.2])
@pytest.mark.parametrize("solver", ["subspace", "block"])
def test_a_wrong_adjoint_is_caught_at_the_start(factor, solver):
    with pytest.raises(sr.ModelError, match="jacobian disagrees with finite differences"):
        sample(counting(LinearField.on_grid(4, 4, 3), factor)[0], solver=solver, max_rounds=4)


def test_a_mistake_in_a_scalars_column_is_not_hidden_by_the_field():
    matrix = np.random.default_rng(0).normal(size=(4, 600))
    model = sr.InverseProblem(
        lambda p: matrix @ p["u"] + p["shift"],
        np.zeros(4),
        {"u": sr.Gaussian(np.zeros(600), sd=1), "shift": "normal(0, 0.1)"},
        1,
        jacobian=lambda p: aslinearoperator(np.c_[matrix, np.zeros(4)]),
    )
    with pytest.raises(sr.ModelError, match="direction of shift"):
        sample(model)


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (lambda x: LinearOperator((1, 600), lambda v: v[:1], dtype=float), "without an rmatvec"),
        (lambda x: aslinearoperator(np.eye(600, 1)), r"shape \(1, 600\)"),
        (lambda x: np.eye(2, 600), r"shape \(1, 600\)"),
        (lambda x: 1 / 0, "jacobian raised ZeroDivisionError"),
    ],
)
def test_a_broken_jacobian_is_named(jacobian, message):
    with pytest.raises(sr.ModelError, match=message):
        sample(sr.InverseProblem(lambda x: x[:1], [0], sr.Gaussian(np.zeros(600), sd=1), 1, jacobian=jacobian))


def test_a_model_that_fails_inside_the_posterior_is_unverified():
    result = sample(counting(LinearField.on_grid(10, 10, 6), fails_above=0.3)[0], **SMALL)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "failed_calls")
    assert "the mesh is tangled" in result.verdict.reasons[-1]


def test_data_that_say_nothing_of_the_field_leave_its_prior():
    prior = {"sigma": "lognormal(0, 0.3)", "u": sr.Gaussian(np.ones(10), sd=2)}
    model = sr.InverseProblem(lambda p: [0.0], [1], prior, "sigma", jacobian=lambda p: np.zeros((1, 10)))
    result = sample(model, solver="subspace")
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["u"], 1, 2)


def test_a_second_mode_is_never_verified():
    result = sample(on_one_direction(np.square, lambda t: 2 * t, 2, 0.1), **SMALL)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "modes")
    assert [optimum.mass for optimum in result.optima[:2]] == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.slow
def test_a_plateau_that_the_surrogate_hides_is_not_verified():
    """The draws that the surrogate allows have half the true sd, and pass every other check by round 250."""
    model = on_one_direction(lambda t: np.tanh(3 * t), lambda t: 3 / np.cosh(3 * t) ** 2, 0.9, 0.03)
    assert sample(model, max_rounds=400).verdict.status == "unverified"


@pytest.mark.parametrize("bend", BENDS)
def test_a_ridge_that_bends_in_its_tail_is_not_verified_without_that_tail(bend):
    model, sd = bent_ridge(bend, 40)
    result = sample(model, solver="subspace", max_rounds=150)
    assert result.verdict.status == "unverified" or abs(result.draws["x"][:, 0].std() / sd - 1) < 0.1


def seen_everywhere(d):
    identity = sparse.eye_array(d)
    return sr.InverseProblem(
        lambda x: x, np.ones(d), sr.Gaussian(0, precision=identity), 0.5, jacobian=lambda x: identity
    )


def test_a_large_informed_subspace_ends_the_run_at_once():
    result = sample(seen_everywhere(530), solver="subspace")
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "rank")
    assert "the informed subspace is not small" in result.verdict.reasons[0]
    assert result.stats.rounds < 10


def test_left_to_itself_the_run_then_takes_a_dense_solver(monkeypatch):
    monkeypatch.setattr("steinray._method.subspace.roots.MOST_RANK", 64)
    run = run_of(seen_everywhere(130), seed=0, particles=140)
    assert run.state.plan.solver == "subspace"
    while not run.state.ensemble:
        run.step()
    assert run.state.plan.solver == "block"
    assert run.state.ensemble.points.x.var(0).mean() == pytest.approx(0.2, rel=0.05)


def test_a_subspace_that_is_the_whole_space_is_accurate_and_says_so():
    result = sample(seen_everywhere(20), solver="subspace")
    assert result.verdict.status == "verified"
    assert any("is not small" in warning for warning in result.verdict.warnings)
    assert_accurate(result.draws["x"], 0.8, 0.2**0.5)


@pytest.mark.parametrize(
    ("model", "settings", "is_subspace"),
    [
        (sr.examples.darcy, {}, True),
        (sr.examples.darcy, {"max_iterations": 0}, True),
        (lambda: sr.examples.darcy(cells=12), {"method": "svgd"}, False),
        (lambda: sr.examples.linear_identity(dimension=2000), {}, True),
        (sr.examples.conditioned_diffusion, {}, False),
        (lambda: sr.InverseProblem(lambda x: x[:1], [0], sr.Gaussian(np.zeros(600), sd=1), 1), {}, False),
    ],
)
def test_auto_takes_the_subspace_for_a_field_with_an_adjoint(model, settings, is_subspace):
    assert choose_plan(Settings(**settings), model()._target().description, 10**10).in_subspace == is_subspace


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (lambda: sr.LogDensity(lambda x: -x @ x, 2), {}, "needs an InverseProblem"),
        (small_darcy, {"scheme": "paper"}, "needs scheme='two_level'"),
        (small_darcy, {"emulate": True}, "does not go with"),
        (small_darcy, {"min_ess": 1e12}, "GB of memory"),
    ],
)
def test_what_does_not_suit_the_subspace_is_refused(model, settings, message):
    with pytest.raises(sr.InputError, match=message):
        sample(model(), solver="subspace", **settings)


@pytest.mark.parametrize("init", ["prior", "given"])
def test_transport_alone_brings_particles_to_the_data(init):
    case = LinearField.on_grid(10, 10, 3)
    start = "prior" if init == "prior" else np.random.default_rng(0).normal(size=(64, 100))
    result = sample(case.model(), solver="subspace", init=start, verify=False, tolerance=0, max_iterations=12)
    assert (result.verdict.status, result.stats.iterations) == ("unchecked", 12)
    assert_accurate(result.draws["x"] @ case.observe.T, *case.moments(case.observe.toarray()))


@pytest.mark.slow
def test_a_run_rebuilt_from_any_checkpoint_gives_the_same_draws():
    model = small_darcy()
    whole, run = sample(model, **SMALL), run_of(model, seed=0, **SMALL)
    while not run.finished:
        run.step()
        run = run_of(model, checkpoint.loads(checkpoint.dumps(run.state)), seed=0, **SMALL)
    assert whole.verdict.status == "verified"
    same_draws(run.result(), whole)
    assert run.result().stats.model_calls == whole.stats.model_calls


def test_a_store_extends_a_run_and_notices_another_model(tmp_path):
    case = LinearField.on_grid(10, 10, 6)
    first = sample(case.model(), store=tmp_path, **SMALL)
    longer = sample(case.model(), store=tmp_path, **(SMALL | {"min_ess": 400}))
    before, after = (result.draws["x"].reshape(8, -1, 100) for result in (first, longer))
    assert longer.verdict.status == "verified"
    assert longer.summary().ess_bulk.median() > 400
    np.testing.assert_array_equal(after[:, : before.shape[1]], before)
    with pytest.raises(sr.InputError, match="another model"):
        sample(LinearField(case.precision, 2 * case.observe, case.data, case.noise).model(), store=tmp_path, **SMALL)


def test_draws_are_thinned_to_fit_the_plan(monkeypatch):
    monkeypatch.setattr(sizes, "_SMALL_DRAWS", 0)
    run = run_of(
        on_one_direction(np.sinh, np.cosh, 1, 0.3, d=20), seed=0, max_rounds=90, **(SMALL | {"max_rhat": 1.0001})
    )
    while not run.finished:
        run.step()
        assert not run.state.field_chains or len(run.state.field_chains.window) <= 32
    assert run.state.field_chains.spacing > 1
    result = run.result()
    drawn = result.draws["x"].reshape(8, -1, 20)[:, result._fit.draws].sum(2).ravel() / 20**0.5
    np.testing.assert_allclose(result._fit.series[0].predicted[:, 0], np.sinh(drawn))


@pytest.mark.slow
def test_nothing_is_as_large_as_a_matrix_of_the_field():
    model = LinearField.on_grid(160, 125, 6).model()
    tracemalloc.start()
    try:
        result, peak = sample(model, **SMALL), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.verdict.status == "verified"
    assert peak < 8 * 20_000**2 / 10


@pytest.mark.slow
def test_ray_and_the_service_give_the_draws_of_one_process(service):
    here = sample(small_darcy(), **SMALL)
    with RayPool(workers=2) as pool:
        same_draws(sample(small_darcy(), pool=pool, **SMALL), here)
    spec = {
        "kind": "builtin",
        "name": "darcy",
        "args": {"cells": 8, "noise": 0.1, "contrast": 0.5, "unknown_noise": True},
    }
    served = service.client.submit(spec, seed=0, **SMALL).result()
    same_draws(served, here)
    assert served.stats.model_calls == here.stats.model_calls


@pytest.mark.slow
def test_the_example_draws_its_picture(tmp_path):
    command = [sys.executable, ROOT / "examples/darcy_field.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.startswith("verified"), done.stderr
    assert plt.imread(tmp_path / "out/darcy.png").std() > 0.05
