"""A log-likelihood alone, with priors as an inverse problem has them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from steinray._models.axes import Annotations, of_prior
from steinray._models.base import Evaluation, Model, Target
from steinray._models.calls import difference_step, require_callable
from steinray._models.constraints import Derivatives
from steinray._models.density import DensityTarget
from steinray._models.external.base import External, require_single
from steinray._models.functions import Arguments
from steinray._models.priors.distributions import LOG_ROOT_TAU
from steinray._models.priors.hierarchy import HierarchicalPrior, prior_of
from steinray._models.priors.joint import Gaussian, Prior
from steinray._models.source import source_of
from steinray._types import Array


class Likelihood(Model):
    """The posterior under the log-likelihood `loglike(p)`, and a `prior` as in `InverseProblem`.

    `step` fixes the length of finite differences, in prior sds. By default each finds its own. With `vectorized=True`,
    the argument and the result have a leading particle axis.
    """

    _annotations: Annotations | None = None  # a model that an earlier release pickled has none
    _source: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        loglike: Callable[[Any], Any],
        prior: Gaussian | Mapping[str, Any],
        *,
        step: float | None = None,
        vectorized: bool = False,
    ) -> None:
        require_callable("loglike", loglike)
        require_single(loglike, vectorized)
        self._loglike, self._prior, self._vectorized = loglike, prior_of(prior, {}), bool(vectorized)
        self._step = None if step is None else difference_step(step, most=1)
        self._annotations, self._source = of_prior(prior), source_of(loglike, prior=prior)

    def _function(self) -> Any:
        return self._loglike

    def _target(self) -> Target:
        return _LikelihoodTarget(self)


class _FromPrior:
    """A prior as a density's transform. Its density and the map's Jacobian together are a standard normal's."""

    def __init__(self, prior: Prior) -> None:
        self.layout, self.bounded, self.circles = prior.layout, prior.bounded(), prior.circles()
        self.to_user, self.from_user = prior.to_user, prior.from_user

    def log_jacobian(self, x: Array) -> Array:
        return -(x * x / 2 + LOG_ROOT_TAU).sum(1)

    def log_jacobian_gradient(self, x: Array) -> Array:
        return -x

    def derivatives(self, x: Array) -> Derivatives:
        raise NotImplementedError("A Likelihood takes no derivatives.")


class _LikelihoodTarget(DensityTarget):
    def __init__(self, model: Likelihood) -> None:
        self._prior, loglike = (prior := model._prior), model._loglike
        arguments = Arguments(prior.layout, named=prior.named, fixed=prior.fixed, order=prior.declared)
        if isinstance(loglike, External):
            loglike = loglike._connect(arguments, None).forward
        options = {"vectorized": model._vectorized, "hand_written": False, "step": model._step, "name": "loglike"}
        super().__init__(_FromPrior(prior), arguments, loglike, None, None, **options)  # type: ignore[arg-type]
        self.description = replace(
            self.description,
            has_prior=True,
            directions=prior.directions,
            hierarchical=isinstance(prior, HierarchicalPrior),
            annotations=model._annotations,
            source=dict(model._source),
        )
        self.functions, self.fixed = (model._loglike,), prior.fixed

    def user_log_density(self, x: Array, energy: Array) -> Array:
        return -energy - self._prior.log_jacobian(x, self.to_user(x))

    def at_user_point(self, values: Array) -> Evaluation:
        log_prior = self._prior.log_density(values)
        log_likelihood = super().at_user_point(values).log_density if np.isfinite(log_prior) else -np.inf
        return Evaluation(log_likelihood + log_prior, log_likelihood, log_prior)
