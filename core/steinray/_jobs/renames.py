"""Where the classes and functions that earlier releases pickled are now.

A pickle names private modules, and queued jobs and released clients hold pickles. So moving or renaming anything that
a model can hold needs an entry here, and renaming an attribute needs a `__setstate__` on its class.
"""

EARLIER_RELEASES = ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0", "0.6.0")

# Both tables lead straight to today's place.
_MODULES = {
    "steinray._formula.expression": "steinray._expressions.expression",
    "steinray._formula.operations": "steinray._expressions.operations",
    "steinray._method.evidence": "steinray._diagnostics.evidence",
    "steinray._method.verdict": "steinray._diagnostics.verdict",
    "steinray._models.autodiff": "steinray._models.adapters.jax_density",
    "steinray._models.command": "steinray._models.external.command",
    "steinray._models.laws": "steinray._models.priors.distributions",
    "steinray._models.likelihood": "steinray._models.likelihood.misfit",
    "steinray._models.noise": "steinray._models.likelihood.noise",
    "steinray._models.numpyro_model": "steinray._models.adapters.numpyro_model",
    "steinray._models.priors": "steinray._models.priors.joint",
    "steinray._models.pymc_model": "steinray._models.adapters.pymc_model",
    "steinray._models.umbridge": "steinray._models.external.umbridge",
    "steinray._pickling": "steinray._jobs.pickling",
    "steinray._predict": "steinray._results.predict",
    "steinray._result": "steinray._results.result",
}
_NAMES = {("steinray._models.likelihood", "Likelihood"): "Misfit"}


def current_place(module: str, name: str) -> tuple[str, str]:
    return _MODULES.get(module, module), _NAMES.get((module, name), name)
