"""What every kind of model gives to the method."""

import copy
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from types import MappingProxyType
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from steinray._errors import InputError, listing, suggestion
from steinray._layout import Layout
from steinray._models.axes import Annotations
from steinray._models.calls import CallLog, Tally, numbers
from steinray._models.functions import UserFunction
from steinray._models.groups import Grouping
from steinray._models.labels import Labels
from steinray._models.periodic import NO_CIRCLES, Circles
from steinray._models.series import Series
from steinray._records import record
from steinray._threads import one_thread
from steinray._types import Array


class Order(IntEnum):
    """How much to compute at a point."""

    PREDICTION = -1  # the value, with a simulator's prediction however long that is
    VALUE = 0
    GRADIENT = 1
    CURVATURE = 2
    ROOT = 3  # the curvature I + RᵀR, as R (rank, d). Only for a model that has a `rank`
    PRODUCTS = 4  # whatever the frame's `job` makes of products with the Jacobian


@dataclass(frozen=True)
class Description:
    """All that the coordinator knows of a model. It holds data only."""

    layout: Layout  # of the values on the user's scale
    has_prior: bool  # the unconstrained scale has a standard normal prior
    exact_hessian: bool  # the curvature may be indefinite; Gauss-Newton curvature never is
    calls_per_point: tuple[int, int, int]  # for a value, a gradient, and curvature
    vectorized: bool
    given_gradient: str | None = None  # the name of a hand-written first derivative, to be checked
    given_hessian: bool = False
    directions: Array | None = None  # row i moves parameter i alone. None: the identity
    rank: int | None = None  # the rows of Order.ROOT
    notes: tuple[str, ...] = ()  # sentences for the verdict's warnings
    free: Layout | None = None  # of the unconstrained coordinates, where it is not `layout`
    outputs: int = 0  # the observations, or 0 if they are too many to keep with every point
    inputs: Array | None = None  # the coordinates that the prediction depends on
    observations: int = 0  # that a simulator's prediction is compared with
    bounded: Array | None = None  # (d,): the coordinate stands for a parameter between two finite bounds
    step: float | None = None  # the length of finite differences, where they do not find their own
    periodic: bool = False  # some parameter lies on a circle
    annotations: Annotations | None = None
    source: Mapping[str, Any] = field(default_factory=dict)  # for `Result.source`
    hierarchical: bool = False  # the model's function is not given every coordinate that its inputs depend on
    grouping: Grouping | None = None
    own_arithmetic: bool = False  # the model is steinray's own, so a prediction for the result costs the user nothing
    has_products: bool = False  # it is an inverse problem that can be worked on by products with its Jacobian
    has_field: bool = False  # it has an adjoint, and a parameter too long for d × d matrices
    noise: Array = field(default_factory=lambda: np.empty(0, int))  # the coordinates of the noise's parameters

    @property
    def coordinates(self) -> Layout:
        return self.free or self.layout

    @property
    def dimension(self) -> int:
        return self.coordinates.size

    @property
    def model_inputs(self) -> Array:
        """The coordinates that the model's function is given."""
        return np.arange(self.dimension) if self.inputs is None else self.inputs

    def calls(self, order: Order) -> int:
        return self.calls_per_point[max(0, min(order, Order.CURVATURE))]

    def width(self, order: Order) -> int:
        """Of `Points.predicted`."""
        return self.observations if order == Order.PREDICTION else self.outputs

    def empty_curvature(self, count: int, order: Order) -> Array | None:
        if order < Order.CURVATURE:
            return None
        if order == Order.PRODUCTS:
            return np.zeros((count, 0))
        return np.zeros((count, self.dimension if order == Order.CURVATURE else self.rank or 0, self.dimension))


@record("points")
class Points:
    """Evaluated points. `energy` is U, and is +inf where the density is zero.

    `smooth` is false where a derivative was not asked for, or is not finite. There the derivative is zero.
    """

    x: Array  # (n, d), unconstrained
    values: Array  # (n, layout.size), on the user's scale
    energy: Array  # (n,)
    gradient: Array  # (n, d)
    smooth: Array  # (n,)
    predicted: Array  # (n, description.outputs): a simulator's output at the data

    def __len__(self) -> int:
        return len(self.x)

    def _arrays(self) -> tuple[Array, ...]:
        return self.x, self.values, self.energy, self.gradient, self.smooth, self.predicted

    def take(self, rows: Array) -> "Points":
        return Points(*(array[rows] for array in self._arrays()))

    def put(self, rows: Array, new: "Points") -> "Points":
        """A copy in which `rows` hold the points of `new`."""
        arrays = [array.copy() for array in self._arrays()]
        for array, replacement in zip(arrays, new._arrays(), strict=True):
            array[rows] = replacement
        return Points(*arrays)

    def accept(self, accepted: Array, trial: "Points") -> "Points":
        return self.put(accepted, trial.take(accepted))

    @staticmethod
    def concatenate(parts: list["Points"]) -> "Points":
        return Points(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    @staticmethod
    def rejected(x: Array, values: Array, outputs: int) -> "Points":
        n = len(x)
        return Points(x, values, np.full(n, np.inf), np.zeros_like(x), np.zeros(n, bool), np.full((n, outputs), np.nan))


class Computed(NamedTuple):
    """U (n,), then g (n, d) and the curvature (n, d, d) if they were asked for. Anything may be NaN."""

    energy: Array
    gradient: Array | None = None
    curvature: Array | None = None
    predicted: Array | None = None


_RIDGE = 1e-10  # keeps a curvature with a unit diagonal regular, where rounding has swallowed the prior's part


class Linearisation(NamedTuple):
    """The likelihood of a simulator's prediction (n, m), to second order, as Gauss-Newton has it."""

    by_prediction: Array  # (n, m): the gradient of −log likelihood
    weigh: Callable[[Array], Array]  # from a Jacobian (n, m, k) to R, so that RᵀR is the curvature
    by_noise: Array  # (n, d): its gradient in the noise's own coordinates, and 0 in the others
    noise_root: Array  # (n, d): the root of its curvature in each of those
    # Where such coordinates also move the mean, as a scale does: their columns of R (n, rows, d), and 0 in the others.
    direct: Callable[[], Array] | None = None

    def noise_step(self, gradient: Array, noise: Array) -> Array:
        """Newton's, in the coordinates `noise` alone, from the gradient of U in those."""
        diagonal = 1 + self.noise_root[:, noise] ** 2
        if self.direct is None:
            return -gradient / diagonal
        root = self.direct()[:, :, noise]
        size = np.sqrt(diagonal + (root**2).sum(1))
        root = np.nan_to_num(root / size[:, None, :])
        curvature = root.swapaxes(1, 2) @ root
        curvature[:, range(len(noise)), range(len(noise))] = 1 + _RIDGE
        return -np.linalg.solve(curvature, (gradient / size)[:, :, None])[:, :, 0] / size


@dataclass(frozen=True)
class Evaluation:
    """A model at one point, on the user's scale. A model that is not made of the last three has None for them."""

    log_density: float
    log_likelihood: float | None = None
    log_prior: float | None = None
    predicted: Any = None  # an array, or a dict of them by output


class Target(ABC):
    """A model, ready to be evaluated. It lives where the user's code runs.

    A point's result must not depend on the other points of its batch, so that work can be handed out freely.
    """

    description: Description
    model_function: UserFunction  # the one whose calls are model calls
    functions: tuple[Any, ...]  # all of them, as the user gave them
    fixed: Mapping[str, Array] = MappingProxyType({})  # parameters that are not sampled
    data_labels: tuple[Labels, ...] = ()  # with which the model's results are lined up
    circles: Circles = NO_CIRCLES

    def turned(self, turns: Array) -> Self:
        """This target, with its circles cut elsewhere."""
        turned = copy.copy(self)
        turned.circles = self.circles.turned(turns)
        return turned

    @abstractmethod
    def to_user(self, x: Array) -> Array:
        """Unconstrained (n, d) to the user's scale."""

    @abstractmethod
    def from_user(self, values: Array) -> Array:
        """The inverse of `to_user`. Not finite outside the support."""

    @abstractmethod
    def compute(self, x: Array, values: Array, order: Order, scale: Array | None, log: CallLog) -> Computed:
        """`scale` is each coordinate's conditional sd, where it is known, to size finite differences."""

    @abstractmethod
    def at_user_point(self, values: Array) -> Evaluation:
        """One call. It raises ModelError if that fails."""

    @abstractmethod
    def user_log_density(self, x: Array, energy: Array) -> Array:
        """The log density on the user's scale, at points whose U is known."""

    # The next seven call no model. All but the first are for a simulator, had it given any `predicted` at x.

    def known_energy(self, x: Array) -> tuple[Array, Array]:
        """The part of U that needs no call, such as the prior's, and its gradient."""
        return np.zeros(len(x)), np.zeros_like(x)

    def energy_given(self, x: Array, predicted: Array) -> Array:
        raise NotImplementedError

    def linearised(self, x: Array, predicted: Array) -> Linearisation:
        raise NotImplementedError

    def misfit(self, x: Array, predicted: Array) -> tuple[Array, Array, Array]:
        """U, and its partial gradients in `predicted` and in x."""
        raise NotImplementedError

    def landmarks(self, x: Array) -> list[Array]:
        """Numbers that tell this likelihood from another, where its values at arbitrary predictions may not."""
        return []

    def fit_warnings(self, x: Array, predicted: Array) -> list[str]:
        """For one point, which is among the best."""
        raise NotImplementedError

    def series(self, values: Array, predicted: Array, generator: np.random.Generator) -> tuple[Series, ...]:
        """Each output's data, with what these draws, on the user's scale, make of them. There may be no draw."""
        raise NotImplementedError

    def apply(self, job: Callable[["Target"], Any]) -> Any:
        """For arithmetic of the method that needs this target at hand."""
        with one_thread():
            return job(self)

    def call(self, job: Callable[["Target"], Any]) -> Any:
        """For a job that calls the model outside any round, with the model's own threads."""
        return job(self)

    def evaluate(self, x: Array, order: Order, scale: Array | None, log: CallLog) -> tuple[Points, Tally, Array | None]:
        """`compute`, with whatever is not finite made harmless."""
        with np.errstate(all="ignore"):
            values = self.to_user(x)
            energy, gradient, curvature, predicted = self.compute(x, values, order, scale, log)
        predicted = np.empty((len(x), 0)) if predicted is None else predicted
        energy = np.where(np.isfinite(energy), energy, np.inf)
        if gradient is None:
            return Points(x, values, energy, np.zeros_like(x), np.zeros(len(x), bool), predicted), log.tally(), None
        smooth = np.isfinite(energy) & np.isfinite(gradient).all(1)
        if curvature is not None:
            smooth &= np.isfinite(curvature).all((1, 2))
            curvature[~smooth] = 0
        gradient[~smooth] = 0
        return Points(x, values, energy, gradient, smooth, predicted), log.tally(), curvature


# Takes the place of `Target.evaluate`. Its last result has an entry for each point, and stays with the worker.
Job: TypeAlias = Callable[[Target, Array, CallLog], tuple[Points, Tally, Any]]


@dataclass(frozen=True)
class Frame:
    """What the method has chosen, and a worker must know in order to make sense of a point."""

    scale: Array | None = None  # each coordinate's conditional sd, which sizes finite differences
    turns: Array | None = None  # of the circles
    job: Job | None = None

    def apply(self, job: Callable[[Target], Any], target: Target) -> Any:
        return job(target if self.turns is None else target.turned(self.turns))

    def evaluate(self, target: Target, x: Array, order: Order, log: CallLog) -> tuple[Points, Tally, Array | None]:
        target = target if self.turns is None else target.turned(self.turns)
        return self.job(target, x, log) if self.job else target.evaluate(x, order, self.scale, log)


class Model(ABC):
    """What users build and pass to `sample`. It is light, so that it can be sent to a worker."""

    @abstractmethod
    def _target(self) -> Target: ...

    def _function(self) -> Any:
        """The user's function, if there is one, after which a job is named."""
        return None

    def evaluate(self, p: Any) -> Evaluation:
        """Calls the model once, in this process, at the parameters `p`: a dict by name, or a vector if it takes one.

        The result has `log_density`, on your own scale, and where the model is made of them, `log_likelihood`,
        `log_prior` and `predicted`. A call that raises is a ModelError.
        """
        if self not in _targets:
            _targets[self] = self._target()
        with np.errstate(all="ignore"):
            return _targets[self].at_user_point(_flat_point(_targets[self], p))


# Building a target may compile the model. It is kept here, and not in the model, which must stay light to pickle.
_targets: "weakref.WeakKeyDictionary[Model, Target]" = weakref.WeakKeyDictionary()


def _flat_point(target: Target, p: Any) -> Array:
    """A point that the user gave. It may hold fixed and derived values too, as a draw or an optimum does."""
    layout, needed = target.description.layout, target.description.coordinates.names
    if not hasattr(p, "items"):
        if len(needed) > 1:
            raise InputError(f"p must be a dict with a value for each of {listing(needed)}, not {type(p).__name__}.")
        p = {needed[0]: p}
    given = {name: numbers(f"p[{name!r}]", value) for name, value in p.items()}
    for name in given.keys() & target.fixed.keys():
        if not np.array_equal(given.pop(name), target.fixed[name]):
            raise InputError(f"p: the prior fixes {name!r} at {target.fixed[name]}. Leave it out, or change the prior.")
    flat = np.zeros(layout.size)
    for name in dict.fromkeys([*given, *needed]):
        if name not in layout.names:
            raise InputError(f"p: the model has no parameter {name!r}. {suggestion(str(name), layout.names)}")
        shape = layout.shapes[layout.names.index(name)]
        if name not in given or given[name].shape != shape or not np.isfinite(given[name]).all():
            raise InputError(
                f"p: {name!r} must be {f'finite numbers of shape {shape}' if shape else 'a finite number'}."
            )
        flat[layout.slices[name]] = given[name].ravel()
    return flat
