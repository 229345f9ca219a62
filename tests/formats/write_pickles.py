"""Queues a pickled job of every model class, prior and noise: `python tests/formats/write_pickles.py`.

Run it for each release, and never rewrite a released folder. Beside the store, `expected.json` holds each job's id,
and the U and the gradient that this release computes at a few points.
"""

import json
import sys
from contextlib import closing
from pathlib import Path

import numpy as np

import steinray as sr
from steinray._jobs.specs import PYTHON, PickleSpec
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray_service import _database
from steinray_service._admission import _digest, parse
from steinray_service._folder import Folder
from steinray_service._store import Store, Submission

SETTINGS = {"seed": 0, "particles": 32, "min_ess": 200, "workers": 1}
POINTS = 3
# It is compiled under a file name of its own, since a pickle keeps the name of each function's file.
MODELS = """
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as nd, pandas as pd, pymc as pm, pytensor
import steinray as sr
from scipy import sparse, stats

T = np.linspace(0, 3, 6)
Y = np.array([9.0, 6, 4, 3, 1, 1])
PRIOR = {"a": "lognormal(2, 0.5)", "k": "lognormal(0, 0.5)"}
DESIGN = np.vander(T, 2)
COVARIANCE = np.array([[4, 1], [1, 9.0]])

def decay(p):
    return p["a"] * np.exp(-p["k"] * T)

def with_noise(noise, **more):
    return sr.InverseProblem(decay, Y, PRIOR | more, noise)

def linear(prior, **options):
    return sr.InverseProblem(lambda x: x @ DESIGN.T, Y, prior, 1, **options)

def with_priors(prior):
    return sr.InverseProblem(lambda p: [sum(np.sum(value) for value in p.values())], [8], prior, 3)

def quartic(x):
    return -(x**4).sum()

def supported(p):
    return -(p["real"] ** 2).sum() - p["positive"] + np.log(p["share"] * (1 - p["share"]))

def numpyro_model(y):
    sd = numpyro.sample("sd", nd.HalfNormal(5))
    mean = numpyro.deterministic("mean", 3 * numpyro.sample("third", nd.Normal(0, 3)))
    numpyro.sample("y", nd.Normal(mean, sd), obs=y)

def pymc_model():
    pytensor.config.traceback__limit = 0  # which would record where the packages are installed
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 5), observed=Y)
    return sr.from_pymc(model)

def jax_in_float64():
    jax.config.update("jax_enable_x64", True)
    centre = jnp.array([1 + 1e-9, 2])
    return sr.from_jax(lambda x: -((x - centre) ** 2).sum(), 2)

def after_an_earlier_fit():
    earlier = with_noise(1.0)
    fit = sr.sample(earlier, seed=0, particles=16, min_ess=50, progress=False)
    prediction = sr.predict(earlier, fit, draws=4)
    return sr.LogDensity(lambda x: -((x[0] - fit.draws["k"].mean() - prediction.draws.mean()) ** 2), 1)

SUPPORTS = {"real": sr.Real(2), "positive": sr.Positive(), "share": sr.Interval(0, 1)}
TABLE = pd.DataFrame({"u": Y, "v": [2, np.nan, 1, 1, 0.5, 0.2]}, index=pd.Index(T, name="time"))
PROGRAM = "import json, sys; a = json.load(sys.stdin)['a']; print(a, 2 * a)"
BUILDERS = {
    "density": lambda: sr.LogDensity(quartic, 2),
    "density_with_supports": lambda: sr.LogDensity(supported, SUPPORTS),
    "density_with_derivatives": lambda: sr.LogDensity(
        quartic, 2, grad=lambda x: -4 * x**3, hessian=lambda x: np.diag(-12 * x**2)
    ),
    "density_vectorized": lambda: sr.LogDensity(lambda x: -(x**4).sum(1), 2, vectorized=True),
    "gaussian_sd": lambda: linear(sr.Gaussian(np.zeros(2), sd=10), jacobian=lambda x: DESIGN),
    "gaussian_cov": lambda: linear(sr.Gaussian(np.ones(2), cov=COVARIANCE), vectorized=True),
    "gaussian_precision": lambda: linear(sr.Gaussian(0, precision=COVARIANCE / 100), step=0.01),
    "written_priors": lambda: with_priors({
        "a": "normal(0, 1)", "b": "lognormal(0, 0.5)", "c": "halfnormal(1)", "d": "uniform(0, 2)",
        "e": "loguniform(0.1, 3)", "f": "exponential(1)", "fixed": 1.5, "fixed_vector": [0.1, 0.2],
    }),
    "truncated_priors": lambda: with_priors({
        "a": "gamma(2, 1)", "b": "beta(2, 3)", "c": "student_t(8, 0, 1)", "d": "truncnormal(0, 1, -1, inf)",
    }),
    "likelihood_on_a_circle": lambda: sr.Likelihood(lambda p: 3 * np.cos(p["a"] - 3), {"a": "circular(0, 6.2832)"}),
    "censored_with_a_formula": lambda: sr.InverseProblem(
        decay, Y, PRIOR | {"b": "lognormal(-2, 0.3)"}, "0.5 + b*F", censored=[1, 0, 0, 0, -1, -1]
    ),
    "population": lambda: sr.InverseProblem(
        lambda p: p["a"] * np.exp(-p["k"][[0, 1, 0, 1, 0, 1]] * T), Y,
        PRIOR | {"k": "lognormal(mu, 0.3) by g", "mu": "normal(0, 0.5)"}, 1, groups={"g": list("xyxyxy")},
    ),
    "field_with_sparse_precision": lambda: sr.InverseProblem(
        lambda p: DESIGN @ p["x"], Y, {"x": sr.Gaussian(0, precision=sparse.csc_array(COVARIANCE / 100))}, 1
    ),
    "darcy": lambda: sr.examples.darcy(cells=8, noise=0.5, contrast=0.5),
    "scipy_priors": lambda: with_priors({
        "a": stats.norm(np.zeros(2), 1), "b": stats.lognorm(0.5), "c": stats.loguniform(0.1, 3), "d": stats.gamma(2)
    }),
    "noise_sd": lambda: with_noise(0.7),
    "noise_sds": lambda: with_noise(np.linspace(0.5, 1, 6)),
    "noise_covariance": lambda: with_noise(0.3 * np.eye(6) + 0.2),
    "noise_named": lambda: with_noise("sigma", sigma="lognormal(0, 0.5)"),
    "noise_normal": lambda: with_noise(sr.noise.Normal(0.5, "share"), share="lognormal(-2, 0.5)"),
    "noise_lognormal": lambda: with_noise(sr.noise.LogNormal(0.2)),
    "noise_student_t": lambda: with_noise(sr.noise.StudentT("sigma", 4), sigma="lognormal(0, 0.5)"),
    "noise_poisson": lambda: with_noise(sr.noise.Poisson()),
    "noise_negative_binomial": lambda: with_noise(sr.noise.NegativeBinomial(0.1)),
    "two_outputs": lambda: sr.InverseProblem(
        lambda p: {"u": decay(p), "v": decay(p) / 4}, TABLE, PRIOR, {"u": sr.noise.Poisson(), "v": 0.3}
    ),
    "command": lambda: sr.InverseProblem(
        sr.Command(["python3", "-S", "-c", PROGRAM], timeout=60, env={"A": "b"}), [1, 2], {"a": "normal(0, 3)"}, 1
    ),
    "umbridge": lambda: sr.InverseProblem(
        sr.UMBridge("http://127.0.0.1:4242", "both", {"scale": 1}, max_concurrent=2), Y, PRIOR | {"offset": 0.1}, 1
    ),
    "umbridge_density": lambda: sr.LogDensity(sr.UMBridge("http://127.0.0.1:4242", "density"), 2),
    "factory": lambda: lambda: with_noise(sr.noise.StudentT(0.7, 5)),
    "earlier_fit": after_an_earlier_fit,
    "double_banana": sr.examples.double_banana,
    "nonlinear_regression": sr.examples.nonlinear_regression,
    "builtin_factory": lambda: sr.examples.nonlinear_regression,
    "linear_identity": lambda: sr.examples.linear_identity(dimension=3),
    "linear_laplacian": lambda: sr.examples.linear_laplacian(dimension=3),
    "conditioned_diffusion": sr.examples.conditioned_diffusion,
    "neural_network": lambda: sr.examples.neural_network(T, Y / 5, hidden=[1]),
    "jax": lambda: sr.from_jax(lambda p: -jnp.sum(p["real"] ** 2) - p["positive"] - p["share"], SUPPORTS),
    "numpyro": lambda: sr.from_numpyro(numpyro_model, (Y,)),
    "pymc": pymc_model,
    "jax_in_float64": jax_in_float64,
}
"""


def evaluated(model, url):
    """U and its gradient at a few fixed points. A UM-Bridge model is pointed at the server at `url`."""
    for function in (getattr(model, "_forward", None), *getattr(model, "_functions", ())):
        if isinstance(function, sr.UMBridge):
            function._url = url
    target = model._target()
    x = np.sin(np.arange(1, 1 + POINTS * target.description.dimension)).reshape(POINTS, -1)
    points = target.evaluate(x, Order.GRADIENT, None, CallLog())[0]
    return {"values": points.values.tolist(), "energy": points.energy.tolist(), "gradient": points.gradient.tolist()}


def main():
    sys.path[:0] = [str(Path(__file__).parents[1]), str(Path(__file__).parents[2])]
    from models import bridge_server
    from models.probing import serving

    sample = Path(__file__).parent / "pickles" / f"steinray{sr.__version__}-python{PYTHON}"
    if sample.exists():
        raise SystemExit(f"{sample} exists. Delete it first, but only if that version has not been released.")
    namespace, expected = {"__name__": "__main__"}, {}
    exec(compile(MODELS, "models.py", "exec"), namespace)
    with (
        serving(bridge_server.__file__) as url,
        closing(Folder(sample / "data")) as folder,
        closing(_database.Database(folder.database)) as database,
    ):
        for name, build in namespace["BUILDERS"].items():
            spec = PickleSpec.of(build())
            body = json.dumps({"model": spec.model_dump(), **SETTINGS}).encode()
            request = parse(body)
            submission = Submission(body, _digest(request), request.model.label(), request.record(), name)
            expected[name] = {"id": Store(database, lambda job: None).add(submission).id} | evaluated(spec.load(), url)
    (sample / "data/lock").unlink()
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in expected.items())
    (sample / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Wrote {sample}")


if __name__ == "__main__":
    main()
