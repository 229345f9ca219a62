"""Priors and Jacobians that need no d × d matrix, against dense algebra, scipy.stats and finite differences."""

import pickle

import numpy as np
import pytest
from scipy import fft, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import steinray as sr
from method.stepping import evaluator_on
from steinray._models.base import Order
from steinray._models.calls import CallLog

D = 12
RNG = np.random.default_rng(0)
LINKS = sparse.coo_array(np.random.default_rng(1).uniform(-4, 1, (D, D)).clip(0))
PRECISION = sparse.csr_array(LINKS @ LINKS.T + sparse.diags_array(np.linspace(0.5, 3, D)))
COVARIANCE = np.linalg.inv(PRECISION.toarray())
ROOT = np.linalg.cholesky(COVARIANCE) @ stats.ortho_group.rvs(D, random_state=0)
MEAN, MATRIX, DATA = RNG.normal(size=D), RNG.normal(size=(5, D)), np.array([0.1, np.nan, -0.3, 0.5, 0.2])
FORMS = {
    "sparse precision": {"precision": PRECISION},
    "dense precision": {"precision": PRECISION.toarray()},
    "covariance": {"cov": COVARIANCE},
    "root": {"root": ROOT},
    "sparse root": {"root": sparse.coo_matrix(ROOT)},
    "operator": {"root": aslinearoperator(ROOT)},
}


def forward(p):
    return np.sin(MATRIX @ p["x"]) * p["gain"]


def jacobian(p):
    return np.c_[np.sin(MATRIX @ p["x"]), p["gain"] * np.cos(MATRIX @ p["x"])[:, None] * MATRIX]


def problem(form="sparse precision", jacobian=jacobian, forward=forward, data=DATA, noise="sigma", **options):
    prior = {"gain": "lognormal(0, 0.3)", "x": sr.Gaussian(MEAN, **FORMS[form]), "sigma": "halfnormal(1)"}
    return sr.InverseProblem(forward, data, prior, noise, jacobian=jacobian, **options)


def central_differences(function, z):
    return np.array([(function(z + step) - function(z - step)) / 2e-6 for step in 1e-6 * np.eye(len(z))])


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_gaussian_has_its_covariance_and_its_gradient(form):
    target, z = pickle.loads(pickle.dumps(problem(form)))._target(), RNG.normal(size=D + 2)
    root = (target.to_user(np.eye(D + 2)) - target.to_user(np.zeros((1, D + 2))))[1:-1, 1:-1]
    np.testing.assert_allclose(root.T @ root, COVARIANCE, atol=1e-10)
    np.testing.assert_allclose(target.from_user(target.to_user(z[None]))[0], z, atol=1e-7)
    gradient = target.evaluate(z[None], Order.GRADIENT, None, CallLog())[0].gradient[0]
    measured = central_differences(lambda z: target.evaluate(z[None], Order.VALUE, None, CallLog())[0].energy[0], z)
    np.testing.assert_allclose(gradient, measured, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("precision", [PRECISION, sparse.diags_array(np.arange(1.0, D + 1))])
def test_a_sparse_precision_gives_the_normalised_density(precision):
    model = sr.InverseProblem(lambda x: MATRIX @ x, DATA, sr.Gaussian(MEAN, precision=precision), 1)
    exact = stats.multivariate_normal(MEAN, np.linalg.inv(precision.toarray())).logpdf(x := RNG.normal(size=D))
    assert model.evaluate(x).log_prior == pytest.approx(exact)


def test_a_root_may_have_fewer_columns_than_rows():
    target = sr.InverseProblem(lambda x: MATRIX @ x, DATA, sr.Gaussian(0, root=ROOT[:, :3]), 1)._target()
    root = target.to_user(np.eye(D))
    np.testing.assert_allclose(root.T @ root, ROOT[:, :3] @ ROOT[:, :3].T, atol=1e-12)
    assert np.isnan(target.from_user(np.ones((1, D)))).all()


def test_a_gaussian_may_stand_beside_a_prior_that_names_a_parameter():
    prior = {"mu": "normal(0, 1)", "gain": "lognormal(mu, 0.3)", "x": sr.Gaussian(MEAN, precision=PRECISION)}
    model = sr.InverseProblem(forward, DATA, prior, 0.5, jacobian=lambda p: aslinearoperator(jacobian(p)))
    target, z = model._target(), RNG.normal(size=D + 2)
    measured = central_differences(lambda z: target.evaluate(z[None], Order.VALUE, None, CallLog())[0].energy[0], z)
    tangent = target.tangent(z, target.to_user(z[None])[0], CallLog())[2]
    np.testing.assert_allclose(tangent.gradient(), measured, rtol=1e-4, atol=1e-5)


LAPLACIAN = sparse.diags_array([[-1.0] * 3, [1.0, 2, 2, 1], [-1.0] * 3], offsets=[-1, 0, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"precision": PRECISION, "root": ROOT}, "exactly one"),
        ({"precision": LAPLACIAN}, "positive definite"),
        ({"precision": sparse.csr_array([[1.0, 2], [2, 1]])}, "positive definite"),
        ({"precision": sparse.csr_array([[0.0, 1], [1, 0]])}, "positive definite"),
        ({"precision": sparse.csr_array([[1.0, 0.5], [0, 1]])}, "symmetric"),
        ({"precision": sparse.csr_array([[1.0, 0, 0], [0, 1, 0]])}, "square"),
        ({"precision": sparse.csr_array([[np.nan]])}, "finite"),
        ({"precision": aslinearoperator(PRECISION)}, "give root="),
        ({"cov": PRECISION}, "cov must be dense"),
        ({"root": ROOT[:3]}, "as many as it has rows"),
        ({"root": np.ones(3)}, "must be a matrix"),
        ({"root": LinearOperator((D, D), ROOT.dot, dtype=float)}, "needs an rmatvec"),
        ({"root": LinearOperator((D, D), ROOT.dot, ROOT.dot, dtype=float)}, "not the transpose"),
        ({"root": LinearOperator((D, D), MATRIX.dot, ROOT.dot, dtype=float)}, "as its shape"),
        ({"mean": np.zeros(3), "precision": PRECISION}, "a vector of 12"),
    ],
)
def test_a_bad_gaussian_is_refused(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Gaussian(**({"mean": 0} | arguments))


def in_two(whole):
    return {"first": whole[:2], "rest": whole[2:]}


JACOBIANS = {
    "operator": {"jacobian": lambda p: aslinearoperator(jacobian(p))},
    "sparse": {"jacobian": lambda p: sparse.coo_matrix(jacobian(p))},
    "with the noise's column": {"jacobian": lambda p: aslinearoperator(np.c_[jacobian(p), np.ones(5)])},
    "by output": {
        "forward": lambda p: in_two(forward(p)),
        "jacobian": lambda p: {"first": jacobian(p)[:2], "rest": aslinearoperator(jacobian(p)[2:])},
        "data": in_two(DATA),
    },
    "vectorized": {
        "forward": lambda p: np.sin(p["x"] @ MATRIX.T) * p["gain"][:, None],
        "jacobian": lambda p: [
            aslinearoperator(jacobian({"x": x, "gain": p["gain"][i]})) for i, x in enumerate(p["x"])
        ],
        "vectorized": True,
    },
}


@pytest.mark.parametrize("form", JACOBIANS)
@pytest.mark.parametrize("order", [Order.GRADIENT, Order.CURVATURE])
def test_each_form_of_a_jacobian_gives_what_the_matrix_gives(form, order):
    z = np.random.default_rng(1).normal(size=(3, D + 2))
    (points, _, curvature), (exact, _, expected) = (
        model._target().evaluate(z, order, None, CallLog()) for model in (problem(**JACOBIANS[form]), problem())
    )
    np.testing.assert_allclose(points.gradient, exact.gradient, rtol=1e-9)
    assert curvature is expected or np.allclose(curvature, expected)


def test_a_gradient_costs_one_adjoint_product():
    evaluator = evaluator_on(problem(**JACOBIANS["operator"]))
    evaluator.points(np.eye(3, D + 2), Order.GRADIENT)
    assert evaluator.tally.calls == 3 * 2


@pytest.mark.parametrize("form", [*JACOBIANS, "differences", "correlated noise"])
def test_the_products_are_those_of_the_jacobian_in_z(form):
    more = {"differences": {"jacobian": None, "step": 1e-7}, "correlated noise": {"noise": np.eye(5) + 0.5}}
    more["correlated noise"]["jacobian"] = lambda p: np.c_[jacobian(p), np.zeros(5)]  # sigma is then forward's
    target, z = problem(**(JACOBIANS | more)[form])._target(), RNG.normal(size=D + 2)
    exact = central_differences(lambda z: target.evaluate(z[None], Order.VALUE, None, CallLog())[0].predicted[0], z).T
    tangent = target.tangent(z, target.to_user(z[None])[0], CallLog())[2]
    np.testing.assert_allclose(tangent.transposed(np.eye(4)), exact, atol=1e-4)
    np.testing.assert_allclose(tangent.times(np.eye(D + 2), 1e-6), exact.T, atol=1e-4)
    weights = tangent.linearised(tangent.predicted).weigh(np.eye(4)[None])[0]
    np.testing.assert_allclose(tangent.weigh_back(np.eye(4)), weights)


@pytest.mark.parametrize("noise", ["sigma", "0.1 + sigma*abs(F)", sr.noise.StudentT("sigma", 4)])
def test_the_likelihood_of_the_noise_alone_is_the_whole_one(noise):
    target, predicted = problem(noise=noise)._target(), RNG.normal(size=(3, 4))
    values = target.to_user(RNG.normal(size=(3, D + 2)))
    whole, alone = target._likelihood, target.noise_alone
    np.testing.assert_array_equal(alone.energy(predicted, values[:, -1:]), whole.energy(predicted, values))
    own = alone.derivatives(predicted, values[:, -1:]).own
    np.testing.assert_array_equal(own, whole.derivatives(predicted, values).own[:, :, -1:])


def test_darcys_heads_are_those_of_layers_in_series():
    n, x = 16, np.zeros((16, 16))
    x[:4, 0] = 0.3, 1, -0.7, 0.5
    waves = (np.pi * np.arange(n)) ** 2
    layers = np.exp(n * fft.idctn(14 / (25 + waves + waves[:, None]) * x, norm="ortho"))[:, 0]
    resistances = np.r_[0.5 / layers[0], (layers[1:] * layers[:-1]) ** -0.5, 0.5 / layers[-1]]
    heads = 1 - np.cumsum(resistances)[:-1] / resistances.sum()
    expected = np.interp(np.arange(1, 8) / 8, (np.arange(n) + 0.5) / n, heads).repeat(7)
    np.testing.assert_allclose(sr.examples.darcy(cells=n).evaluate(x.ravel()).predicted, expected)


def test_darcys_products_match_differences():
    wells, x = sr.examples.darcy(cells=9, data=np.zeros(49))._forward, RNG.normal(size=81)
    exact, operator = central_differences(wells, x), wells.jacobian(x)
    np.testing.assert_allclose([operator.matvec(v) for v in np.eye(81)], exact, atol=1e-8)
    np.testing.assert_allclose([operator.rmatvec(w) for w in np.eye(49)], exact.T, atol=1e-8)


@pytest.mark.parametrize("bad", [{"cells": 4}, {"noise": 0}, {"contrast": 9}, {"unknown_noise": 1}, {"data": [1]}])
def test_darcy_names_a_bad_argument(bad):
    with pytest.raises(sr.InputError, match=next(iter(bad))):
        sr.examples.darcy(**bad)
