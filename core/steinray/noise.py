"""Noise models, for the `noise` of an `InverseProblem`.

Each argument is a number, an array with an entry for each observation, or the name of a parameter in `prior`.
"""

from steinray._models.likelihood.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT

__all__ = ["LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
