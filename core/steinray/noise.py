"""Noise models, for the `noise` of an `InverseProblem`.

Each argument is a number, an array with an entry for each observation, the name of a parameter in `prior`, or a
formula of such parameters and of the prediction F, such as "a + b*F".
"""

from steinray._models.likelihood.noise import Laplace, LogNormal, NegativeBinomial, Normal, Poisson, StudentT

__all__ = ["Laplace", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
