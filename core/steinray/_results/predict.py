"""Posterior predictions: the simulator at draws of a result, with or without noise."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from steinray._diagnostics.convergence import by_scattered_draws
from steinray._errors import InputError, ModelError, listing
from steinray._layout import Layout
from steinray._models.base import Model
from steinray._models.calls import Failure, require_callable
from steinray._models.loading import require_model
from steinray._models.outputs import Outputs
from steinray._models.simulating import Simulation
from steinray._pool import LocalWorkers, Pool
from steinray._results.intervals import quantiles_of
from steinray._results.result import Result
from steinray._settings import Settings
from steinray._types import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_BATCHES = 200


class Prediction:
    """`draws` is (draws, m), or a dict of such arrays when the outputs have names. A failed call is a row of NaN.

    It can be indexed as `draws` can, and NumPy takes it as an array when there is one output.
    `parameters[name]` holds the posterior draw behind each row.
    """

    def __init__(
        self,
        by_output: dict[Any, Array],
        parameters: dict[str, Array],
        data: Outputs,
        *,
        own: bool,
        noisy: bool,
        chains: Array | None = None,
    ) -> None:
        self.draws: Any = by_output.get(None, by_output)
        self.parameters = parameters
        self._by_output, self._data, self._noisy = by_output, data, noisy
        self._chains = chains  # that each row's draw came from
        self._own = own  # of the model's own simulator, so they line up with the data

    def __repr__(self) -> str:
        shapes = (f"{'' if key is None else f'{key} '}{array.shape}" for key, array in self._by_output.items())
        return f"<Prediction {'with' if self._noisy else 'without'} noise: {', '.join(shapes)}>"

    def __getitem__(self, index: Any) -> Any:
        return self.draws[index]

    def __len__(self) -> int:
        return len(self.draws)

    def __iter__(self) -> Any:
        return iter(self.draws)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if len(self._by_output) > 1:
            raise InputError(f"There are several outputs. Index the prediction by one of {list(self._by_output)}.")
        return np.array(next(iter(self._by_output.values())), dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.__array__().shape

    def summary(self, *, interval: float = 0.9) -> "pd.DataFrame":
        """A row for each predicted number: its mean, sd, median and central `interval`, and any datum for it.

        If the draws came from chains, `mcse_mean` and `ess_bulk` say how well these rows determine it.
        """
        import pandas as pd

        tables, quantiles = {}, quantiles_of(interval)
        for key, array in self._by_output.items():
            draws = pd.DataFrame(array.reshape(len(array), -1))
            columns = {"mean": draws.mean(), "sd": draws.std()} | {
                name: draws.quantile(q) for name, q in quantiles.items()
            }
            tables[key] = pd.DataFrame(columns | ({"data": self._data.data[key]} if self._own else {}))
            if self._chains is not None:
                errors = [by_scattered_draws(column, self._chains) for column in draws.to_numpy().T]
                tables[key][["mcse_mean", "ess_bulk"]] = np.reshape(errors, (-1, 2))
            if self._own and (axis := self._data.axis(key)):
                tables[key].index = pd.Index(axis[1], name=axis[0])
        return tables[None] if None in tables else pd.concat(tables, names=["output"])

    def plot(self, *, x: Any = None, data_x: Any = None, ax: Any = None) -> "Figure":
        """The median, with its 50% and 90% bands, over the data. There is a panel for each output.

        `x` places the predictions; by default it is the data's pandas index, or 0, 1, 2... After `forward=`, the
        data are shown only if `data_x` places them. Either may be a dict by output. `ax` is the axes to draw on.
        """
        from steinray._results.band_plot import Bands, draw

        return draw(Bands(self._by_output, self._data, self._own, self._noisy), x, data_x, ax)


def _chosen(result: Result, layout: Layout, count: int, generator: np.random.Generator) -> tuple[Array, Array | None]:
    """The draws, and the chain of each if they are from chains."""
    if set(result.draws) != set(layout.names):
        raise InputError(
            f"result has the parameters {listing(list(result.draws))}, but model has {listing(layout.names)}. "
            "Pass the model that gave the result."
        )
    if not (available := len(result.draws[layout.names[0]])):
        raise InputError("result has no draws: its budget ran out before the first round ended.")
    rows = np.resize(generator.permutation(available), count)
    return layout.join(result.draws, "result")[rows], rows * result.chains // available if result.chains > 1 else None


def _gathered(rows: list[Mapping[Any, Array] | Failure], values: Array, layout: Layout) -> dict[Any, Array]:
    def form(row: Mapping[Any, Array]) -> tuple[Any, ...]:
        return tuple((key, array.shape) for key, array in row.items())

    forms = Counter(form(row) for row in rows if not isinstance(row, Failure))
    usual = forms.most_common(1)[0][0] if forms else ()
    gathered, failures = {key: np.full((len(rows), *shape), np.nan) for key, shape in usual}, []
    for i, row in enumerate(rows):
        if isinstance(row, Failure):
            failures.append(row)
        elif dict(form(row)) != dict(usual) or not row:
            failures.append(Failure(values[i], f"forward returned the shapes {[shape for _, shape in form(row)]}"))
        else:
            for key, array in row.items():
                gathered[key][i] = array
    if failures:
        first = failures[0]
        where = f"At {layout.describe(first.values)}, {first.what.rstrip('.')}."
        if len(failures) == len(rows):
            parameters = layout.plain(first.values)
            raise ModelError(f"Every prediction failed. {where}", parameters=parameters, traceback=first.traceback)
        warnings.warn(f"{len(failures)} of {len(rows)} predictions failed, and are NaN. {where}", stacklevel=3)
    return gathered


def predict(
    model: Model | Callable[[], Model],
    result: Result,
    *,
    draws: int = 200,
    forward: Callable[[Any], Any] | None = None,
    group: Mapping[str, Any] | None = None,
    noise: bool = True,
    pool: Pool | None = None,
    seed: int | None = None,
) -> Prediction:
    """Runs the simulator of the InverseProblem `model` at `draws` draws of `result`, here or on `pool`.

    With `noise`, the predictions are new observations; without, they are the simulator's own output. `forward`
    stands in for the simulator, to predict at new times or doses. `seed` defaults to the result's.

    With `group={"subject": label}`, `forward` is given that subject's values as plain numbers. With the label None,
    each draw is of a new subject from the population.
    """
    require_model(model)
    require_callable("forward", forward, optional=True)
    if not isinstance(result, Result):
        raise InputError(f"result must be what sr.sample or sr.load returned, not {type(result).__name__}.")
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"draws must be a positive integer, not {draws!r}.")
    if not isinstance(noise, bool | np.bool_):
        raise InputError(f"noise must be True or False, not {noise!r:.60}. The noise model is that of `model`.")
    if group is not None and not (isinstance(group, Mapping) and forward):
        raise InputError(
            "group must be a dict such as {'subject': 3}, and needs forward=, which predicts for one group."
        )
    if pool is not None and not isinstance(pool, Pool):
        raise InputError(f"pool must be a steinray_workers.RayPool or None, not {type(pool).__name__}.")
    settings = Settings.parse({"seed": result.settings.get("seed") if seed is None else seed})
    generator, simulation = np.random.default_rng(settings.seed), Simulation(model, forward, bool(noise), group)
    with closing(LocalWorkers(simulation, settings) if pool is None else pool._open(simulation, settings)) as workers:
        layout = workers.description.layout
        values, chains = _chosen(result, layout, draws, generator)
        seeded = np.column_stack([values, generator.integers(2**53, size=draws)])
        batches = workers.ask("simulate", np.array_split(seeded, min(draws, _MOST_BATCHES)), lambda: None)
        data = workers.ask("outputs", [values[:0]], lambda: None)[0]
    by_output = _gathered([row for batch in batches for row in batch], values, layout)
    return Prediction(by_output, layout.split(values), data, own=forward is None, noisy=bool(noise), chains=chains)
