"""The public names. One that has been released keeps working."""

import subprocess
import sys

import steinray as sr

MODELS = "InverseProblem Likelihood LogDensity Gaussian Real Positive Interval Periodic Command UMBridge"
ADAPTERS = "from_jax from_numpyro from_petab from_pymc"
OTHERS = "sample predict compare load Result Prediction noise examples SteinrayError InputError ModelError ClusterError"


def test_the_exported_names():
    assert sorted(sr.__all__) == sorted(f"{MODELS} {ADAPTERS} {OTHERS}".split())
    assert sorted(name for name in vars(sr) if not name.startswith("_")) == sorted(sr.__all__)
    assert sr.noise.__all__ == ["Laplace", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
    for module in (sr, sr.noise):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_importing_it_loads_no_extra_and_nothing_slow():
    code = "import sys, steinray; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "steinray" in loaded
    assert not loaded & {"jax", "numpyro", "pymc", "ray", "fastapi", "httpx", "pandas", "matplotlib", "scipy.stats"}
    assert not loaded & {"petab", "roadrunner", "libsbml", "sympy"}
