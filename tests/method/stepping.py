"""The method's inner parts, set up on the in-process pool."""

import numpy as np

import steinray as sr
from steinray._method.evaluation.archive import Archive
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.run import Run
from steinray._pool import LocalWorkers
from steinray._settings import Settings


def evaluator_on(model, **settings):
    parsed = Settings(**settings)
    return Evaluator(LocalWorkers(model, parsed), parsed, lambda: None, Archive(None, 10**10))


def run_of(model, state=None, memory=10**10, archive=None, **settings):
    parsed = Settings(**settings)
    return Run(LocalWorkers(model, parsed), parsed, memory=memory, state=state, archive=archive)


def sample(model, **settings):
    return sr.sample(model, progress=False, **({"seed": 0} | settings))


def gaussian(mean, covariance, **options):
    precision = np.linalg.inv(covariance)
    functions = {
        "grad": lambda x: (mean - x) @ precision,
        "hessian": lambda x: np.broadcast_to(-precision, (len(x), *precision.shape)),
    }
    return sr.LogDensity(
        lambda x: -((x - mean) @ precision * (x - mean)).sum(1) / 2, len(mean), vectorized=True, **(functions | options)
    )


def assert_accurate(draws, mean, sd):
    """The mean within 0.1 sd, and the sd within 10%."""
    assert (abs(draws.mean(0) - mean) <= 0.1 * np.asarray(sd)).all(), (draws.mean(0), mean)
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.1)


def regression(seed):
    """As a bare density, with the least-squares coefficients and the most probable noise."""
    rng = np.random.default_rng(seed)
    design = np.c_[np.ones(300), rng.normal(50, 5, (300, 3))]
    y = design @ rng.normal(0, 3, 4) + rng.normal(0, 10 ** rng.uniform(-2, 1), 300)
    best, (squares,) = np.linalg.lstsq(design, y, rcond=None)[:2]

    def logp(p):
        return -300 * np.log(p["sd"]) - ((y - design @ p["b"]) ** 2).sum() / p["sd"] ** 2 / 2

    return sr.LogDensity(logp, {"b": sr.Real(4), "sd": sr.Positive()}), np.r_[best, np.log(squares / 299) / 2]
