"""The samplers. Each has a module with a function `run(problem, seed)`, which is imported only to be run."""

import importlib
import importlib.metadata
from dataclasses import dataclass, field
from typing import Any

from benchmarks.peers.problem import CASES, POSTERIORDB, WITH_PRIOR, Problem
from benchmarks.peers.record import Record


@dataclass(frozen=True)
class Sampler:
    title: str
    package: str
    module: str
    cases: tuple[str, ...] = CASES
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def peer(self) -> bool:
        return self.package != "steinray"

    def measure(self, problem: Problem, seed: int) -> Record:
        outcome = importlib.import_module(f"{__name__}.{self.module}").run(problem, seed, **self.options)
        return Record.of(problem, outcome, importlib.metadata.version(self.package))


SAMPLERS = {
    "steinray": Sampler("steinray", "steinray", "own"),
    "derivatives": Sampler("steinray, with derivatives", "steinray", "own", POSTERIORDB, {"derivatives": True}),
    "pyvbmc": Sampler("PyVBMC", "pyvbmc", "pyvbmc_variational", WITH_PRIOR),
    "pyvbmc_helped": Sampler("PyVBMC", "pyvbmc", "pyvbmc_variational", options={"helped": True}),
    "nutpie": Sampler("nutpie", "nutpie", "nutpie_nuts", POSTERIORDB),
    "numpyro": Sampler("NumPyro NUTS", "numpyro", "numpyro_nuts", POSTERIORDB),
    "emcee": Sampler("emcee", "emcee", "emcee_ensemble"),
    "pocomc": Sampler("pocoMC", "pocomc", "pocomc_smc"),
    "pocomc_long": Sampler("pocoMC, ESS 4,096", "pocomc", "pocomc_smc", WITH_PRIOR, {"ess": 4096}),
    "chees": Sampler("ChEES", "blackjax", "chees", POSTERIORDB, {"warm_up": 1000}),
    "chees_short": Sampler("ChEES, short warm-up", "blackjax", "chees", POSTERIORDB, {"warm_up": 50}),
    "svgd": Sampler("SVGD", "blackjax", "svgd", POSTERIORDB),
}
