"""Built-in models: the problems of the paper, and a field. The service offers each of them by name."""

from steinray._builtins.darcy import darcy
from steinray._builtins.diffusion import conditioned_diffusion
from steinray._builtins.linear import linear_identity, linear_laplacian
from steinray._builtins.network import neural_network
from steinray._builtins.planar import double_banana, nonlinear_regression

__all__ = [
    "conditioned_diffusion",
    "darcy",
    "double_banana",
    "linear_identity",
    "linear_laplacian",
    "neural_network",
    "nonlinear_regression",
]
