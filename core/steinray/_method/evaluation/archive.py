"""The archive: every call of the user's functions, so that none is lost or made twice.

It lies outside the run's state. A run that goes on from an earlier checkpoint asks for the same points in the same
order, finds their calls here, and so catches up without the model.
"""

import io
import mmap
import os
import shutil
import statistics
import time
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from steinray._method.evaluation import call_format
from steinray._method.evaluation.call_format import FRAME_SIZE, RETRACTION
from steinray._models.memo import CRASH, MODEL_FUNCTIONS, Call

_SYNC_SECONDS = 1  # a call is safe from a kill once it is written, and from a power cut this much later
_INDEX_BYTES = 130  # of memory for each record: an entry of a dict, its key, and two numbers
_MEMORY_SHARE = 0.1  # of the job's. The plan leaves half for what it does not count
_RECENT = 101  # calls, whose median duration follows the run as it leaves the prior
_DISK_SHARE = 0.25  # of what is free, so that several jobs, their checkpoints and their results still fit


class _Volume:
    """One file of records, or a buffer, with an index by point."""

    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self.path, self.size, self.damaged = path, 0, 0
        self._file: BinaryIO = io.BytesIO() if path is None else path.open("rb" if read_only else "a+b", buffering=0)
        self._latest: dict[bytes, int] = {}  # each point's last record
        self._offsets, self._earlier = array("q"), array("q")  # of each record: its place, and its point's one before
        self._unsynced, self._synced_at = False, time.monotonic()

    def __len__(self) -> int:
        return len(self._offsets)

    def load(self) -> Iterator[Call]:
        """Indexes what the file holds, and gives each call."""
        self.size = self._file.seek(0, os.SEEK_END)
        if not self.size:
            return
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            for offset, call in call_format.scan(content):
                if call is None:
                    self.damaged += 1
                else:
                    self._index(call.point, offset)
                    yield call

    def _index(self, point: bytes, offset: int) -> None:
        self._earlier.append(self._latest.get(point, -1))
        self._latest[point] = len(self._offsets)
        self._offsets.append(offset)

    def append(self, calls: list[Call]) -> None:
        records = [call_format.encode(call) for call in calls]
        offset, rest = self._file.seek(0, os.SEEK_END), memoryview(b"".join(records))
        try:
            while rest:  # on a disk that is filling up, a write takes what fits, and only the next one fails
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._file.truncate(offset)
            raise type(error)(error.errno, error.strerror, str(self.path)) from None
        for call, record in zip(calls, records, strict=True):
            self._index(call.point, offset)
            offset += len(record)
        self.size, self._unsynced = offset, self.path is not None

    def _read(self, number: int) -> Call | None:
        self._file.seek(self._offsets[number])
        frame = self._file.read(FRAME_SIZE)
        if len(frame) < FRAME_SIZE:
            return None
        found = call_format.decode(frame + self._file.read(min(call_format.record_size(frame), self.size) - FRAME_SIZE))
        return found[0] if found else None

    def at(self, point: bytes) -> Iterator[tuple[int, Call]]:
        """The point's calls, latest first, each with its record's number."""
        number = self._latest.get(point, -1)
        while number >= 0:
            if call := self._read(number):
                yield number, call
            number = self._earlier[number]

    def latest_first(self) -> Iterator[Call]:
        return filter(None, map(self._read, reversed(range(len(self)))))

    def sync(self, *, now: bool) -> None:
        if self._unsynced and (now or time.monotonic() - self._synced_at > _SYNC_SECONDS):
            os.fsync(self._file.fileno())
            self._unsynced, self._synced_at = False, time.monotonic()

    def close(self) -> None:
        self._file.close()


class Archive:
    """The calls of one run, in the file `path`, or with none, in memory.

    Once it has used its share of `memory` (bytes) or of the disk, further calls go to a second volume. That holds them
    only until a checkpoint has made them needless, so an interruption still loses nothing.
    """

    def __init__(self, path: Path | None, memory: int, *, read_only: bool = False) -> None:
        self._overflow_path = path and overflow_of(path)
        self._volumes = [_Volume(path, read_only=read_only)]
        self._calls_by_round = Counter[int]()
        self._durations = deque[float](maxlen=_RECENT)
        self._retracted: dict[_Volume, list[tuple[int, int]]] = {}  # failures before a record's number, from a round on
        try:
            if self._overflow_path and self._overflow_path.exists():
                self._volumes.append(_Volume(self._overflow_path, read_only=read_only))
            for volume in self._volumes:
                for call in volume.load():
                    self._note(volume, call)
        except BaseException:
            self.close()
            raise
        share = _MEMORY_SHARE * memory
        self._most_records = share / _INDEX_BYTES
        self._most_bytes = share if path is None else self._volumes[0].size + _DISK_SHARE * shutil.disk_usage(path).free

    @property
    def empty(self) -> bool:
        return not any(self._volumes)

    @property
    def usual_seconds(self) -> float | None:
        """The median duration of the latest model calls."""
        return statistics.median(self._durations) if self._durations else None

    @property
    def warnings(self) -> list[str]:
        return [
            f"{volume.path} is damaged in {volume.damaged} {'place' if volume.damaged == 1 else 'places'}, as by a "
            "kill in mid-write. Only the calls recorded there were lost, and any that were needed were made again."
            for volume in self._volumes
            if volume.damaged
        ]

    def _note(self, volume: _Volume, call: Call) -> None:
        if call.function == RETRACTION:
            self._retracted.setdefault(volume, []).append((len(volume), call.round))
        elif call.function in (*MODEL_FUNCTIONS, CRASH):
            self._calls_by_round[call.round] += 1
            self._durations.append(call.seconds)

    def model_calls_in(self, round: int) -> int:
        return self._calls_by_round[round]

    def add(self, calls: list[Call]) -> None:
        first = self._volumes[0]
        if len(self._volumes) == 1 and (len(first) >= self._most_records or first.size >= self._most_bytes):
            self._volumes.append(_Volume(self._overflow_path))
        self._volumes[-1].append(calls)
        for call in calls:
            self._note(self._volumes[-1], call)
        self.sync()

    def at(self, points: Iterable[bytes]) -> list[Call]:
        """Every call that served one of the points."""
        return [
            call
            for point in points
            for volume in self._volumes
            for number, call in volume.at(point)
            if call.function != RETRACTION and not (call.failure and self._is_retracted(volume, number, call))
        ]

    def latest_model_calls(self, count: int) -> list[Call]:
        """Those that gave a finite output. The latest lie nearest to the posterior."""
        found = (call for volume in reversed(self._volumes) for call in volume.latest_first())
        usable = (call for call in found if call.function in MODEL_FUNCTIONS and not call.failure)
        return list(
            islice((call for call in usable if np.isfinite(np.frombuffer(call.output, "<f8")).any()), max(0, count))
        )

    def _is_retracted(self, volume: _Volume, number: int, call: Call) -> bool:
        return any(number < before and call.round >= since for before, since in self._retracted.get(volume, ()))

    def retract_failures(self, since: int) -> None:
        """After a run has failed, the failures of its last rounds are tried again, since their cause may have gone."""
        mark = Call(bytes(8), since, RETRACTION, b"", b"", 0)
        for volume in self._volumes:
            volume.append([mark])
            self._note(volume, mark)

    def sync(self, *, now: bool = False) -> None:
        """Makes what has been written safe from a power cut: `now`, or if it is time."""
        for volume in self._volumes:
            volume.sync(now=now)

    def drop_overflow(self) -> None:
        """Call it when the run's state, wherever that is kept, has caught up with every call."""
        for volume in self._volumes[1:]:
            volume.close()
            if volume.path:
                volume.path.unlink()
        del self._volumes[1:]

    def close(self) -> None:
        for volume in self._volumes:
            volume.close()


def overflow_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.overflow")
