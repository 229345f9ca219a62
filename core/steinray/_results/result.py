"""What a run gives back."""

import os
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from steinray._diagnostics import convergence
from steinray._diagnostics.evidence import LogEvidence
from steinray._diagnostics.verdict import EmulatorCheck, Verdict
from steinray._errors import InputError
from steinray._files import write_whole
from steinray._layout import Layout, label_text
from steinray._models.axes import Annotations
from steinray._results.calls import ModelCalls
from steinray._results.fit import NO_FIT, Fit
from steinray._results.intervals import quantiles_of
from steinray._types import Array
from steinray._version import __version__

if TYPE_CHECKING:  # each is slow to import, and a worker needs none
    import pandas as pd
    from matplotlib.figure import Figure

    from steinray._results.netcdf import Contents

# These promise a format that no result is written in. Any other name may hold netCDF.
FOREIGN_SUFFIXES = frozenset(
    f".{suffix}"
    for kind in (
        "xlsx xlsm xlsb xls ods numbers tsv tab txt md html htm xml yaml yml toml jsonl",
        "parquet feather arrow npy npz pkl pickle mat rds rdata sav dta sqlite db zarr",
        "png jpg jpeg svg pdf docx tex py ipynb zip gz bz2 xz zst tar",
    )
    for suffix in kind.split()
)

_NUMBERS_AT_ONCE = 2**22  # 32 MB


@dataclass(frozen=True)
class Stats:
    """What the run spent, and why it stopped."""

    iterations: int
    rounds: int
    model_calls: int
    failed_calls: int
    seconds: float
    stop_reason: str


@dataclass(frozen=True)
class Optimum:
    """A local optimum of the density on the unconstrained scale, and its share of the mass by Laplace's method.

    `log_density` is on the user's scale, as `model.evaluate` gives it, and `starts` is how many starts ended here. A
    point that has not `converged` is only as low as the search could go, and has no mass. An older result has None.
    A population's optima that were sampled have their mass from their evidence.
    """

    parameters: dict[str, Any]
    mass: float
    log_density: float | None = None
    converged: bool | None = None
    starts: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """Draws from a posterior, with the verdict on them.

    `draws[name]` is (chains × window, *shape), chain by chain, on the user's scale. `particles[name]` is
    (n, *shape): the ensemble as transport left it. `settings` holds what was used, the seed included.
    `log_evidence` is None unless the draws are verified and its own estimate can be trusted. `emulation` is None for
    exact draws, and otherwise has the check of the emulator that they come from. `source` says what was fitted.
    """

    draws: dict[str, Array]
    particles: dict[str, Array]
    chains: int
    verdict: Verdict
    stats: Stats
    optima: list[Optimum]
    log_evidence: LogEvidence | None
    settings: dict[str, Any]
    emulation: EmulatorCheck | None = None
    source: dict[str, Any] = field(default_factory=dict)
    _calls: ModelCalls | None = None  # for `reuse=`
    _annotations: Annotations | None = None
    _fit: Fit | None = None
    _prior: dict[str, Array] | None = None  # draws of it
    _log_density: Array | None = None  # (chains, window): in the chains' own coordinates
    _learning: dict[str, Any] | None = None  # the emulator's bound, against its calls
    _version: str = __version__  # of the steinray that sampled

    def __repr__(self) -> str:
        count, stats = len(next(iter(self.draws.values()))), self.stats
        return (
            f"<Result: {self.verdict.status}, {count:,} draws of {', '.join(self.draws)}; "
            f"{stats.rounds:,} rounds, {stats.model_calls:,} model calls>"
        )

    def _group_labels(self) -> dict[str, tuple[str, ...]]:
        """For each parameter that has an entry for each group. ArviZ's axes leave out labels that are 0, 1, 2..."""
        axes = self._annotations.axes if self._annotations else {}
        grouped = (name for names in self.source.get("groups", {}).values() for name in names)
        labels = {name: axes[name][0].labels for name in grouped if name in axes and name in self.draws}
        return {
            name: tuple(map(label_text, own))
            for name, own in labels.items()
            if own is not None and self.draws[name].shape[1:] == own.shape
        }

    def _flat(self) -> tuple[tuple[str, ...], Array]:
        """The labels, and the draws with a column for each."""
        shapes, axes = tuple(array.shape[1:] for array in self.draws.values()), self._group_labels()
        layout = Layout(tuple(self.draws), shapes, tuple(axes.items()))
        columns = [array.reshape(len(array), int(np.prod(array.shape[1:]))) for array in self.draws.values()]
        return layout.labels, columns[0] if len(columns) == 1 else np.hstack(columns)

    def summary(self, *, interval: float = 0.9) -> "pd.DataFrame":
        """A row for each number: mean, sd, quantiles, Monte Carlo errors, effective sample sizes and R-hat.

        The quantiles are the median and the ends of the central `interval`. The last five columns are NaN when the
        draws are particles, not chains.
        """
        import pandas as pd

        (labels, flat), quantiles = self._flat(), quantiles_of(interval)
        if len(flat) < 2:
            flat = np.full((2, len(labels)), np.nan)
        window = flat.reshape(self.chains, -1, len(labels)).swapaxes(0, 1) if self.chains > 1 else flat[None]
        with np.errstate(all="ignore"):  # in parts, since a field's draws can fill much of the memory
            parts = np.array_split(flat, min(len(labels), 1 + flat.size // _NUMBERS_AT_ONCE), axis=1)
            sd = np.concatenate([part.std(0, ddof=1) for part in parts])
            found = np.hstack([np.quantile(part, list(quantiles.values()), axis=0) for part in parts])
            columns = {"mean": flat.mean(0), "sd": sd} | dict(zip(quantiles, found, strict=True))
        columns |= {
            "mcse_mean": convergence.by_parameter(convergence.mean_error, window),
            "mcse_sd": sd
            * (1 - 1 / len(flat)) ** 0.5
            * convergence.by_parameter(convergence.relative_sd_error, window),
            "ess_bulk": convergence.by_parameter(convergence.ess_bulk, window),
            "ess_tail": convergence.by_parameter(convergence.ess_tail, window),
            "r_hat": convergence.by_parameter(convergence.rhat, window),
        }
        return pd.DataFrame(columns, index=list(labels))

    def plot(self, *, parameters: list[str] | None = None) -> "Figure":
        """A matplotlib figure of the marginals and the pairs. It shows `parameters`, or else the first eight."""
        from steinray._results.pair_plot import pairs

        return pairs(*self._flat(), self.verdict.status, parameters)

    def plot_fit(self, *, log: bool = False) -> "Figure":
        """A matplotlib figure of the data, the posterior's bands and the residuals, with no new model call.

        Each output and each group has a panel. With `log`, the data are on a logarithmic axis.
        """
        from steinray._results.fit_plot import figure_of

        if not self._fit:
            raise InputError(f"{NO_FIT} Use sr.predict(model, result).plot().")
        return figure_of(self._fit, log=log)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one HTML page that needs no other file: the answer, the verdict, the fit, the inputs and the cost."""
        write_whole(Path(path), self._as_html())

    def _prior_draws(self) -> dict[str, Array] | None:
        """None if the user has replaced the draws with those of other quantities."""
        ours, theirs = (
            [(name, each.shape[1:]) for name, each in own.items()] for own in (self.draws, self._prior or {})
        )
        return self._prior if ours == theirs else None

    def _as_html(self) -> bytes:
        from steinray._results.report import Reported, as_html

        (labels, flat), prior = self._flat(), self._prior_draws()
        reported = Reported(
            verdict=self.verdict,
            summary=self.summary(),
            draws=dict(zip(labels, flat.T, strict=True)),
            prior=np.hstack([each.reshape(len(each), -1) for each in prior.values()]) if prior else None,
            fit=self._fit,
            log_evidence=self.log_evidence,
            source=self.source,
            settings=self.settings,
            stats=asdict(self.stats),
            version=self._version,
        )
        return as_html(reported)

    def to_arviz(self) -> Any:
        """The draws as ArviZ takes them: `InferenceData` under ArviZ 0.x, and otherwise an `xarray.DataTree`."""
        from steinray._results import netcdf

        return netcdf.for_arviz(self._contents()._replace(calls=None))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a netCDF file that `steinray.load` and ArviZ read. An older file is replaced whole or not at all."""
        from steinray._results import netcdf

        if (suffix := Path(path).suffix.lower()) in {*FOREIGN_SUFFIXES, ".csv", ".json"}:
            warnings.warn(f"{os.fspath(path)} will hold netCDF, not {suffix}. End its name in .nc.", stacklevel=2)
        write_whole(Path(path), netcdf.to_bytes(self._contents()))

    def _contents(self) -> "Contents":
        from steinray._results.netcdf import Contents

        record = self._record() | {"learning": self._learning, "version": self._version}
        optional = self._calls, self._annotations, self._fit, self._prior_draws(), self._log_density
        return Contents(self.draws, self.particles, self.chains, record, *optional)

    def _record(self) -> dict[str, Any]:
        """Everything but the arrays, as JSON. steinray 0.1 refuses a new key inside any entry that it knows."""
        return {
            "verdict": {name: getattr(self.verdict, name) for name in ("status", "reasons", "warnings")},
            "emulation": self.emulation and asdict(self.emulation),
            "stats": asdict(self.stats),
            "optima": [{"parameters": each.parameters, "mass": each.mass} for each in self.optima],
            "optima_found": [
                {"log_density": each.log_density, "converged": each.converged, "starts": each.starts}
                for each in self.optima
            ],
            "log_evidence": self.log_evidence and asdict(self.log_evidence),
            "settings": self.settings,
            "source": self.source,
        }


def _from_contents(contents: "Contents") -> Result:
    record = contents.record
    emulation = EmulatorCheck(**record["emulation"]) if record.get("emulation") else None
    found = record.get("optima_found") or [{}] * len(record["optima"])
    return Result(
        draws=contents.draws,
        particles=contents.particles,
        chains=contents.chains,
        verdict=Verdict(**record["verdict"], basis=str(emulation or "")),
        stats=Stats(**record["stats"]),
        optima=[Optimum(**optimum, **more) for optimum, more in zip(record["optima"], found, strict=True)],
        log_evidence=record.get("log_evidence") and LogEvidence(**record["log_evidence"]),
        settings=record["settings"],
        emulation=emulation,
        _calls=contents.calls,
        _annotations=contents.annotations,
        source=record.get("source") or {},
        _fit=contents.fit,
        _prior=contents.prior,
        _log_density=contents.log_density,
        _learning=record.get("learning"),
        _version=record["version"],
    )


def from_bytes(content: bytes, source: str) -> Result:
    """The result in a netCDF file's bytes. An error calls them `source`."""
    from steinray._results import netcdf

    return netcdf.from_bytes(content, source, _from_contents)


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a result that `Result.save` or the service wrote."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from error
    return from_bytes(content, os.fspath(path))
