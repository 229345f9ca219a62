"""A PEtab problem, put together as an inverse problem."""

from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._models.inverse import InverseProblem
from steinray._models.likelihood.readout import Readout
from steinray._models.outputs import Outputs
from steinray._models.petab.files import Bundle
from steinray._models.petab.observables import Observation, passive_targets, without
from steinray._models.petab.problem import names_in
from steinray._models.petab.reading import read
from steinray._models.petab.sbml import Sbml
from steinray._models.petab.simulator import Simulator
from steinray._models.priors.joint import NamedPrior
from steinray._models.series import Design
from steinray._models.source import written

_STEP = 1e-4  # of finite differences: the root of the solver's tolerance. The usual step stalls a stiff model's search


class PetabProblem(InverseProblem):
    """Its `forward` gives what the observables are made of, and its likelihood reads the measurements out of that."""

    def __init__(self, bundle: Bundle) -> None:
        model = Sbml(next(content for name, content in bundle.files.items() if name.endswith(".xml")))
        problem = read(bundle)
        if not problem.measurements:
            raise InputError("The PEtab problem has no measurement.")
        if all(isinstance(each, float) for each in problem.parameters.values()):
            raise InputError("The PEtab problem estimates no parameter.")
        for name, local in problem.aliases.items():
            model.promote(name, local)
        prior, active = NamedPrior(problem.parameters), model.active()
        passive = passive_targets(problem, active)
        experiments = {name: without(passive, periods) for name, periods in problem.experiments.items()}
        values = (value for periods in experiments.values() for each in periods for value in each.changes.values())
        free = frozenset(prior.distributions.keys() - active.union(*map(names_in, values)))
        observation = Observation(problem, prior.layout, free, passive)
        outputs, data = list(observation.outputs), np.array([each.value for each in problem.measurements])

        self._bundle, self._prior = bundle, prior
        self._forward = Simulator(model, experiments, outputs, problem.parameters.keys() - free, bundle.digest())
        self._jacobian, self._step, self._vectorized = None, _STEP, False
        self._outputs = Outputs(np.zeros(len(outputs)))  # their layout alone: the likelihood holds the data
        self._likelihood = Readout(data, observation.groups(), np.array(observation.constants), free)
        noise = {name: str(observable.noise) for name, observable in problem.observables.items()}
        self._source = {"prior": written(problem.parameters), "noise": noise}
        times = np.array([each.time for each in problem.measurements], float)
        panels = [", ".join(filter(None, [each.observable, each.experiment])) for each in problem.measurements]
        self._designs = {None: ("measurement", Design("time", times, np.array(panels, object)))}

    def __reduce__(self) -> tuple[Any, ...]:
        """As its files alone, which outlast any version of the libraries."""
        return PetabProblem, (self._bundle,)
