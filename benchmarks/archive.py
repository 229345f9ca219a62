"""What the archive of calls costs: its share of a run's time, and its growth. Exits with 1 if either is too large."""

import gc
import tempfile
import time
import tracemalloc
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

import steinray as sr
from steinray._method.evaluation.archive import Archive
from steinray._models.memo import Call
from steinray_workers import RayPool

_CALL_SECONDS, _MOST_SHARE = 0.01, 0.05
_MOST_GROWTH = 12  # for ten times the calls. A dict grows in steps, so exactly ten cannot be asked


def _model() -> Any:
    times = np.linspace(0, 4, 100)

    def forward(p: Any) -> Any:
        time.sleep(_CALL_SECONDS)
        return p["a"] * np.exp(-p["k"] * times)

    return sr.InverseProblem(forward, 2 * np.exp(-times), {"a": "normal(2, 1)", "k": "lognormal(0, 1)"}, 0.1)


def _seconds(pool: RayPool | None, store: Path | None) -> float:
    """With no store, nothing at all is archived."""
    add = Archive.add
    if store is None:
        Archive.add = lambda self, calls: None  # type: ignore[method-assign]
    try:
        settings = {"seed": 0, "particles": 32, "min_ess": 300}
        return sr.sample(_model(), pool=pool, store=store, progress=False, **settings).stats.seconds
    finally:
        Archive.add = add  # type: ignore[method-assign]


def overhead(folder: Path) -> bool:
    shares = []
    with RayPool(workers=2) as pool:
        for name, where in (("in this process", None), ("on two actors", pool)):
            pairs = [(_seconds(where, folder / f"{name}-{k}"), _seconds(where, None)) for k in range(3)]
            shares.append(min(kept for kept, _ in pairs) / min(bare for _, bare in pairs) - 1)
            print(f"A store adds {shares[-1]:.1%} to a run of a 10 ms model, {name}.")
    return max(shares) < _MOST_SHARE


def growth(folder: Path) -> bool:
    figures, rng = [], np.random.default_rng(0)
    for count in (10**5, 10**6):
        with closing(Archive(path := folder / f"calls-{count}", 10**11)) as archive:
            for round in range(count // 1000):
                archive.add([Call(rng.bytes(8), round, "forward", bytes(48), bytes(160), 1.0) for _ in range(1000)])
        del archive
        gc.collect()
        began = time.process_time()
        Archive(path, 10**11).close()
        seconds = time.process_time() - began
        tracemalloc.start()
        with closing(Archive(path, 10**11)):
            figures.append((seconds, tracemalloc.get_traced_memory()[0] / 1e6))
        tracemalloc.stop()
        print(f"{count:,} calls reopen in {seconds:.2f} s, and take {figures[-1][1]:.0f} MB of memory.")
    return bool((np.divide(figures[1], figures[0]) <= _MOST_GROWTH).all())


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        return int(not all([overhead(Path(folder)), growth(Path(folder))]))


if __name__ == "__main__":
    raise SystemExit(main())
