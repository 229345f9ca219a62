"""Checked Bayesian posteriors for slow models, by the Stein variational Newton method."""

from steinray import examples, noise
from steinray._errors import ClusterError, InputError, ModelError, SteinrayError
from steinray._models.adapters.jax_density import from_jax
from steinray._models.adapters.numpyro_model import from_numpyro
from steinray._models.adapters.pymc_model import from_pymc
from steinray._models.constraints import Interval, Periodic, Positive, Real
from steinray._models.density import LogDensity
from steinray._models.external.command import Command
from steinray._models.external.umbridge import UMBridge
from steinray._models.inverse import InverseProblem
from steinray._models.log_likelihood import Likelihood
from steinray._models.petab.entry import from_petab
from steinray._models.priors.joint import Gaussian
from steinray._results.comparison import compare
from steinray._results.predict import Prediction, predict
from steinray._results.result import Result, load
from steinray._sample import sample
from steinray._version import __version__ as __version__

__all__ = [
    "ClusterError",
    "Command",
    "Gaussian",
    "InputError",
    "Interval",
    "InverseProblem",
    "Likelihood",
    "LogDensity",
    "ModelError",
    "Periodic",
    "Positive",
    "Prediction",
    "Real",
    "Result",
    "SteinrayError",
    "UMBridge",
    "compare",
    "examples",
    "from_jax",
    "from_numpyro",
    "from_petab",
    "from_pymc",
    "load",
    "noise",
    "predict",
    "sample",
]
