"""An inverse problem's whole prior, as a map from a standard normal vector z to the parameters θ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from steinray._errors import InputError
from steinray._layout import Layout
from steinray._models.calls import numbers
from steinray._models.constraints import Periodic
from steinray._models.periodic import NO_CIRCLES, Circles
from steinray._models.priors.distributions import LOG_ROOT_TAU, Circular, Distribution, batched, from_scipy
from steinray._models.priors.field import Field
from steinray._models.priors.roots import DiagonalRoot, GivenRoot, Root, TriangularRoot, root_of_sparse
from steinray._models.priors.written import from_text
from steinray._types import Array


class Prior(ABC):
    """z and θ are (n, d)."""

    layout: Layout
    named: bool  # the user's functions take a dict
    fixed: dict[str, Array]
    declared: tuple[str, ...] | None = None  # the names, fixed ones too, in the order given
    directions: Array | None = None

    @abstractmethod
    def to_user(self, z: Array) -> Array: ...

    @abstractmethod
    def from_user(self, values: Array) -> Array: ...

    @abstractmethod
    def pull_back(self, jacobian: Array, z: Array, values: Array) -> Array:
        """A Jacobian (n, m, d) with respect to θ, as one with respect to z."""

    @abstractmethod
    def log_jacobian(self, z: Array, values: Array) -> Array:
        """log |det dθ/dz|."""

    def log_density(self, point: Array) -> float:
        """At one θ."""
        z = self.from_user(self.circles().back(point[None]))
        found = -(z * z / 2 + LOG_ROOT_TAU).sum() - self.log_jacobian(z, point[None])[0]
        return -np.inf if np.isnan(found) else float(found)

    def circles(self) -> Circles:
        return NO_CIRCLES

    def implicit_size(self) -> int:
        """Of the longest vector whose prior was given in a form that needs no d × d matrix."""
        return 0

    def bounded(self) -> Array:
        """Which coordinates lie between two finite bounds."""
        with np.errstate(all="ignore"):
            low, high = self.to_user(np.outer([-np.inf, np.inf], np.ones(self.layout.size)))
        return np.isfinite(low) & np.isfinite(high)


def covariance_factor(field: str, matrix: Array) -> Array:
    """The lower Cholesky factor of a matrix that the user gave."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{field} must be a square matrix of finite numbers. Its shape is {matrix.shape}.")
    size = np.sqrt(abs(np.diag(matrix)))
    if (abs(matrix - matrix.T) > 1e-6 * np.outer(size, size)).any():
        raise InputError(f"{field} must be symmetric.")
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise InputError(f"{field} must be positive definite.") from None


class Gaussian:
    """A normal prior on a vector, with exactly one of `sd`, `cov`, `precision` and `root`.

    `precision` may be sparse. `root` is a matrix or a LinearOperator L, such that the vector is mean + Lz for a
    standard normal z. A Gaussian may be one entry of a dict of priors. On its own, results call its vector "x".
    """

    _root: Root | None = None  # in place of `_factor`, where no dense one is wanted

    def __init__(self, mean: Any, *, sd: Any = None, cov: Any = None, precision: Any = None, root: Any = None) -> None:
        if sum(spread is not None for spread in (sd, cov, precision, root)) != 1:
            raise InputError("Gaussian takes exactly one of sd=, cov=, precision= and root=.")
        if sparse.issparse(cov) or isinstance(cov, LinearOperator) or isinstance(precision, LinearOperator):
            raise InputError("cov must be dense, and precision dense or sparse. For an operator, give root=.")
        if root is not None or sparse.issparse(precision):
            self._root, factor = root_of_sparse(precision) if root is None else GivenRoot(root), np.empty(0)
        elif sd is not None:
            factor = np.atleast_1d(numbers("sd", sd))
            if factor.ndim != 1 or not (np.isfinite(factor) & (factor > 0)).all():
                raise InputError("sd must be a positive number, or a vector of them.")
        elif cov is not None:
            factor = covariance_factor("cov", numbers("cov", cov))
        else:
            lower = covariance_factor("precision", numbers("precision", precision))
            factor = solve_triangular(lower, np.eye(len(lower)), lower=True).T
        centre = np.atleast_1d(numbers("mean", mean))
        size = self._root.size if self._root else len(centre) if factor.shape == (1,) else len(factor)
        if centre.ndim != 1 or len(centre) not in (1, size) or not size or not np.isfinite(centre).all():
            raise InputError(f"mean must be a finite number or a vector of {size}. Its shape is {centre.shape}.")
        self._mean = np.broadcast_to(centre, size).copy()
        self._factor = factor  # θ = mean + factor z, with a diagonal factor kept as a vector

    def _field(self) -> Field:
        if self._root:
            return Field(self._mean, self._root, implicit=True)
        sd = np.broadcast_to(self._factor, self._mean.shape) if self._factor.ndim == 1 else None
        return Field(self._mean, TriangularRoot(self._factor) if sd is None else DiagonalRoot(sd), implicit=False)


class _GaussianPrior(Prior):
    def __init__(self, gaussian: Gaussian) -> None:
        self._mean, self._factor = gaussian._mean, gaussian._factor
        self.layout, self.named, self.fixed = Layout.of({"x": self._mean.shape}), False, {}
        if self._factor.ndim == 2:
            self.directions = np.linalg.inv(self._factor).T

    def to_user(self, z: Array) -> Array:
        if self._factor.ndim == 1:
            return self._mean + z * self._factor
        # Row by row: one large product would round differently in batches of different sizes.
        return self._mean + (self._factor @ z[:, :, None])[:, :, 0]

    def from_user(self, values: Array) -> Array:
        centred = values - self._mean
        return centred / self._factor if self.directions is None else centred @ self.directions

    def pull_back(self, jacobian: Array, z: Array, values: Array) -> Array:
        return jacobian * self._factor if self._factor.ndim == 1 else jacobian @ self._factor

    def log_jacobian(self, z: Array, values: Array) -> Array:
        diagonal = self._factor if self._factor.ndim == 1 else np.diag(self._factor)  # the factor is triangular
        return np.full(len(z), np.log(np.broadcast_to(diagonal, z.shape[1])).sum())


class NamedPrior(Prior):
    """Independent distributions, by name."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.named, self.fixed, self.declared = True, {}, tuple(given)
        self.distributions: dict[str, Distribution] = {}
        for name, entry in given.items():
            field = f"prior[{name!r}]"
            if not isinstance(name, str):
                raise InputError(f"{field}: a parameter's name must be a string.")
            if isinstance(entry, str):
                self.distributions[name] = from_text(field, entry)
            elif isinstance(entry, Distribution):
                self.distributions[name] = entry
            elif isinstance(entry, Gaussian):
                self.distributions[name] = entry._field()
            elif isinstance(entry, Periodic):
                self.distributions[name] = Circular(entry.low, entry.high)
            elif isinstance(entry, tuple):  # other libraries read a pair as bounds
                raise InputError(
                    f"{field} is a tuple. For bounds write 'uniform(low, high)', and for a fixed vector an array."
                )
            elif isinstance(entry, int | float | np.number | np.ndarray | list) or hasattr(entry, "to_numpy"):
                self.fixed[name] = numbers(field, entry)
                if not np.isfinite(self.fixed[name]).all():
                    raise InputError(f"{field}: a fixed value must be finite, not {entry!r}.")
            else:
                self.distributions[name] = from_scipy(field, entry)
        self.layout = Layout.of({name: distribution.shape for name, distribution in self.distributions.items()})

    @cached_property
    def _batches(self) -> list[tuple[slice | Array, Distribution]]:
        return batched([(self.layout.slices[name], each) for name, each in self.distributions.items()])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_batches"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"distributions" if name == "laws" else name: value for name, value in state.items()}
        )  # 0.1.0

    def circles(self) -> Circles:
        periodic = [np.full(math.prod(each.shape), isinstance(each, Circular)) for each in self.distributions.values()]
        if not np.concatenate(periodic).any():
            return NO_CIRCLES
        with np.errstate(all="ignore"):
            return Circles.of(
                np.concatenate(periodic), *self.to_user(np.outer([-np.inf, np.inf], np.ones(self.layout.size)))
            )

    def _each(self, method: str, *arrays: Array) -> Array:
        out = np.empty_like(arrays[0])
        for part, distribution in self._batches:
            # Contiguous, since NumPy may round a strided array differently.
            blocks = (np.ascontiguousarray(array[:, part]).reshape(len(out), *distribution.shape) for array in arrays)
            out[:, part] = getattr(distribution, method)(*blocks).reshape(len(out), math.prod(distribution.shape))
        return out

    def to_user(self, z: Array) -> Array:
        return self._each("to_user", z)

    def from_user(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._each("from_user", values)

    def log_density(self, point: Array) -> float:
        found = self._each("log_density", self.circles().back(point[None])).sum()
        return -np.inf if np.isnan(found) else float(found)

    def pull_back(self, jacobian: Array, z: Array, values: Array) -> Array:
        by_z = jacobian * self._each("derivative", z, values)[:, None, :]
        for name, field in self._fields().items():
            by_z[:, :, self.layout.slices[name]] = field.pull_back(jacobian[:, :, self.layout.slices[name]])
        return by_z

    def _fields(self) -> dict[str, Field]:
        return {name: each for name, each in self.distributions.items() if isinstance(each, Field)}

    def implicit_size(self) -> int:
        return max((field.shape[0] for field in self._fields().values() if field.implicit), default=0)

    def log_jacobian(self, z: Array, values: Array) -> Array:
        return np.log(self._each("derivative", z, values)).sum(1)


def build_prior(given: Gaussian | Mapping[str, Any]) -> Prior:
    if isinstance(given, Gaussian) and given._root:
        prior = NamedPrior({"x": given})
        prior.named = False
        return prior
    if isinstance(given, Gaussian):
        return _GaussianPrior(given)
    if isinstance(given, Mapping):
        return NamedPrior(given)
    raise InputError(f"prior must be a dict of laws by name, or sr.Gaussian(...), not {type(given).__name__}.")
