"""Models in JAX, NumPyro and PyMC."""

import pickle

import arviz
import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor.tensor as pt
import pytest
from jax.experimental.ode import odeint
from pytensor.graph import Op
from scipy import stats

import steinray as sr
from benchmarks import cases
from harness import needs_cases
from models.probing import central, evaluate, numerical_gradient
from steinray._models.base import Order

Y, SIGMA = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(sigma, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("eta", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def schools_in_pymc():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", shape=8))
        pm.Normal("y", theta, SIGMA, observed=Y)
    return sr.from_pymc(model)


def check_derivatives(target, x):
    got = evaluate(target, x, Order.CURVATURE)
    np.testing.assert_allclose(got.points.gradient, numerical_gradient(target, x), rtol=1e-4, atol=1e-4)
    hessian = central(lambda at: evaluate(target, at, Order.GRADIENT).points.gradient, x, 1e-3)
    np.testing.assert_allclose(got.curvature, hessian, rtol=2e-2, atol=2e-2)


@needs_cases
@pytest.mark.parametrize("build", [lambda: sr.from_numpyro(schools, (SIGMA,), {"y": Y}), schools_in_pymc])
@pytest.mark.slow
def test_eight_schools_matches_the_reference_and_arviz_reads_the_file(build, tmp_path):
    sent = pickle.loads(cloudpickle.dumps(build()))  # as it reaches a worker
    result = sr.sample(sent, seed=0, min_ess=2500, progress=False)
    assert result.verdict.status == "verified"
    assert {name: draws.shape[1:] for name, draws in result.draws.items()} == {
        "mu": (),
        "tau": (),
        "eta": (8,),
        "theta": (8,),
    }
    assert max(cases.errors("eight_schools", result.draws)) <= 0.1
    result.save(tmp_path / "fit.nc")
    table = arviz.summary(arviz.from_netcdf(tmp_path / "fit.nc"), round_to=8)
    assert float(table.loc["theta[0]", "mean"]) == pytest.approx(result.draws["theta"][:, 0].mean())


def constrained():
    share = numpyro.sample("share", dist.Dirichlet(np.array([2.0, 3, 5])))
    top = numpyro.sample("top", dist.Gamma(4, 2))
    numpyro.sample("under", dist.Uniform(0, top))
    numpyro.deterministic("first_leads", share[0] > share[1])
    numpyro.deterministic("total", share.sum())


def constrained_in_pymc():
    with pm.Model() as model:
        share, top = pm.Dirichlet("share", np.array([2.0, 3, 5])), pm.Gamma("top", 4, 2)
        pm.Uniform("under", 0, top)
        pm.Deterministic("first_leads", share[0] > share[1])
        pm.Deterministic("total", share.sum())
    return sr.from_pymc(model)


@pytest.mark.parametrize(
    "build", [lambda: sr.from_numpyro(constrained), pytest.param(constrained_in_pymc, marks=pytest.mark.slow)]
)
def test_a_simplex_a_moving_bound_and_deterministic_sites(build):
    target = build()._target()
    assert (target.description.dimension, target.description.layout.size) == (4, 7)
    x = np.random.default_rng(0).standard_normal((5, 4))
    values = target.to_user(x)
    np.testing.assert_allclose(target.from_user(values), x, atol=1e-10)
    outside = values[:1].copy()
    outside[0, 4] = 2 * outside[0, 3]
    with np.errstate(all="ignore"):
        assert not np.isfinite(target.from_user(outside)).any()
    check_derivatives(target, x)
    assert np.array_equal(evaluate(target, x[2:3]).points.energy, evaluate(target, x).points.energy[2:3])

    class Compiled(sr.LogDensity):  # so as not to compile it again
        def _target(self):
            return target

    result = sr.sample(Compiled(sum, 1), seed=0, progress=False)
    draws = result.draws
    assert result.verdict.status == "verified", result.verdict
    assert draws["share"].mean(0) == pytest.approx([0.2, 0.3, 0.5], abs=0.02)
    assert (draws["top"].mean(), draws["under"].mean()) == pytest.approx((2, 1), abs=0.12)
    assert draws["first_leads"].mean() == pytest.approx(stats.beta(2, 3).sf(0.5), abs=0.06)
    assert draws["total"] == pytest.approx(1)
    again = sr.sample(Compiled(sum, 1), init=result.particles, verify=False, max_iterations=1, progress=False)
    assert again.draws["share"].mean(0) == pytest.approx([0.2, 0.3, 0.5], abs=0.05)


def test_numpyro_takes_an_improper_prior_and_reports_failures_on_the_users_scale():
    def model():
        scale = numpyro.sample("scale", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.deterministic("twice", 2 * scale)
        numpyro.factor("wall", jnp.log(2 - scale))

    got = evaluate(sr.from_numpyro(model)._target(), np.log([[0.5], [3]]))
    assert got.points.energy == pytest.approx([-np.log(1.5 * 0.5), np.inf], rel=1e-12)
    assert got.tally.not_finite_examples[0].values == pytest.approx([3, 6])


def test_a_discrete_latent_variable_is_refused_by_name():
    def model():
        numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Exponential())))

    with pytest.raises(sr.InputError, match="discrete ones that are not observed: 'count'"):
        sr.from_numpyro(model)
    with pm.Model() as in_pymc:
        pm.Bernoulli("switch", pm.Beta("p", 1, 1))
    with pytest.raises(sr.InputError, match="discrete ones that are not observed: 'switch'"):
        sr.from_pymc(in_pymc)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("a", dist.Normal())


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: sr.from_numpyro(subsampled), sr.InputError, "'rows' subsamples"),
        (lambda: sr.from_numpyro(lambda: numpyro.sample("a", dist.Delta(1.0))), sr.InputError, "'a' is a Delta"),
        (lambda: sr.from_numpyro(lambda: None), sr.InputError, "nothing to sample"),
        (lambda: sr.from_numpyro(schools, SIGMA), sr.InputError, "args must be a tuple"),
        (lambda: sr.from_numpyro(schools), sr.ModelError, "missing 1 required positional argument: 'sigma'"),
        (lambda: sr.from_pymc(schools), sr.InputError, "must be a pymc.Model"),
        (lambda: sr.from_pymc(pm.Model()), sr.InputError, "nothing to sample"),
        (lambda: sr.from_jax(lambda x: x, 2)._target(), sr.ModelError, r"one number, but returned shape \(2,\)"),
        (lambda: sr.from_jax(lambda x: np.exp(x[0]), 2)._target(), sr.ModelError, "JAX could not trace"),
    ],
)
def test_what_cannot_be_sampled_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


class BlackBox(Op):
    itypes, otypes = (pt.dscalar,), (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-((inputs[0] - 3) ** 2) / 2)


def test_a_pymc_operation_with_no_gradient_gets_differences():
    with pm.Model() as model:
        pm.Potential("fit", BlackBox()(pm.Flat("a")))
    got = evaluate(sr.from_pymc(model)._target(), [[1.0]], Order.CURVATURE)
    assert (got.points.gradient.item(), got.curvature.item()) == pytest.approx((-2, 1), rel=1e-4)


def test_jax_works_in_float64_and_leaves_the_global_setting_alone():
    before = jax.config.jax_enable_x64
    parameters = {"b": sr.Real(2), "s": sr.Positive()}
    target = sr.from_jax(lambda p: -jnp.sum(p["b"] ** 2) * p["s"] - p["s"], parameters)._target()
    x = np.random.default_rng(0).standard_normal((4, 3))
    expected = ((x[:, :2] ** 2).sum(1) + 1) * np.exp(x[:, 2]) - x[:, 2]
    np.testing.assert_allclose(evaluate(target, x).points.energy, expected, rtol=1e-13)
    check_derivatives(target, x)
    assert jax.config.jax_enable_x64 == before


def by_odeint(x):
    return -((odeint(lambda y, _, k: -k * y, 1.0, jnp.array([0.0, 1]), x[0])[1] - 0.5) ** 2)


def by_while_loop(x):
    return -jax.lax.while_loop(lambda state: state[0] < 3, lambda state: (state[0] + 1, state[1] * x[0]), (0, x[0]))[1]


@pytest.mark.parametrize("logp", [by_odeint, by_while_loop])
def test_jax_with_derivatives_in_one_mode_only(logp):
    check_derivatives(sr.from_jax(logp, 1)._target(), np.array([[0.7]]))


def test_numpyros_plates_name_the_axes():
    def model():
        with numpyro.plate("site", 2, dim=-2), numpyro.plate("day", 3):
            numpyro.deterministic("twice", 2 * numpyro.sample("level", dist.Normal()))
        with numpyro.plate("day", 3):
            numpyro.sample("pair", dist.Normal(np.zeros(3), 1).to_event(1))

    axes = sr.from_numpyro(model)._annotations.axes
    assert {name: [axis.name for axis in each] for name, each in axes.items()} == {
        "level": ["site", "day"],
        "twice": ["site", "day"],
        "pair": ["day", None],
    }
