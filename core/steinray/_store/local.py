"""The folder that `store=` names: its lock, and the record of which model and settings it belongs to."""

import contextlib
import fcntl
import hashlib
import json
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from steinray._errors import InputError, listing
from steinray._files import PARTIAL, write_whole
from steinray._method.evaluation.archive import Archive
from steinray._method.evaluation.recheck import RECHECKED, changed_output
from steinray._models.memo import Call
from steinray._pool import Workers
from steinray._settings import MAY_CHANGE, Settings
from steinray._store.identity import Identity, code_digest, identity_of
from steinray._store.run_files import RunFiles
from steinray._version import __version__

FORMAT = 1
MANIFEST = "store.json"
_MOST_DIGESTS = 16  # that have been found to be of the same model. Older ones cost only another comparison


class StoreInUse(InputError):
    """Another run is writing to the store."""


class StoreMismatch(InputError):
    """The store belongs to another model, or to other settings."""


def fixed_settings(settings: Settings) -> dict[str, Any]:
    """Those that decide which points a run asks for."""
    fixed = {name: value for name, value in settings.record().items() if name not in MAY_CHANGE}
    if isinstance(settings.init, dict):
        fixed["init"] = hashlib.sha256(json.dumps(settings.init).encode()).hexdigest()[:16]
    return fixed


def files_in(path: Path) -> RunFiles:
    return RunFiles(path / "checkpoint.npz", path / "calls")


def read_manifest(path: Path) -> dict[str, Any] | None:
    file = path / MANIFEST
    try:
        manifest: dict[str, Any] = json.loads(file.read_bytes())
        version, _ = manifest["format"], (manifest["settings"], Identity(**manifest["model"]), manifest["digests"])
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"store: {file} cannot be read ({error!r:.100}). Restore it, or use a new folder.") from None
    if version > FORMAT:
        raise InputError(f"store: {path} has format {version}, and this steinray reads up to {FORMAT}. Upgrade it.")
    return manifest


class LocalStore:
    """It holds the folder's lock until it is closed. The system lets go of that however the process ends."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"store must be the path of a folder, not {path!r:.60}.")
        self.path = Path(path).expanduser().absolute()
        self.files = files_in(self.path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._refuse_strangers()
            self._lock = (self.path / "lock").open("a")
        except OSError as error:
            raise InputError(f"store: cannot use {self.path} as a folder: {error.strerror}.") from None
        with contextlib.ExitStack() as on_error:
            on_error.callback(self._lock.close)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreInUse(
                    f"store: another run is using {self.path}. Wait for it, or use another folder."
                ) from None
            self._manifest = read_manifest(self.path)
            on_error.pop_all()
        for partial in self.path.glob(f".*{PARTIAL}"):
            partial.unlink()

    def _refuse_strangers(self) -> None:
        """Files with a store's names, which are not a store's, must not be overwritten or believed."""
        taken = [path.name for path in (self.files.checkpoint, self.files.archive) if path.exists()]
        if taken and not (self.path / MANIFEST).exists():
            raise InputError(f"store: {self.path} has {listing(taken)} but no {MANIFEST}. Use a new folder.")

    def close(self) -> None:
        self._lock.close()

    @property
    def begun(self) -> bool:
        return self.files.checkpoint.exists() or (self.files.archive.exists() and self.files.archive.stat().st_size > 0)

    def set_aside(self) -> Path:
        """Empties the store into a folder beside it, in place of whatever was set aside before."""
        aside = self.path.with_name(f"{self.path.name}-earlier")
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir()
        for file in self.path.iterdir():
            if file.name != "lock":
                file.rename(aside / file.name)
        return aside

    def _mismatch(self, what: str) -> StoreMismatch:
        return StoreMismatch(f"store: {self.path} holds a run {what}. Use a new folder, or go back to what it holds.")

    def matching(self, settings: Settings) -> Settings:
        """The settings, with the store's seed if they have none. It raises if the run in the store had others."""
        if not (self._manifest and self.begun):
            return settings.seeded()
        stored = Settings.parse({}).record() | self._manifest["settings"]
        if settings.seed is None:
            settings = settings.model_copy(update={"seed": stored["seed"]})
        changes = [
            f"{name}={stored[name]}, not {now}" for name, now in fixed_settings(settings).items() if now != stored[name]
        ]
        if changes:
            raise self._mismatch(f"with other settings: {'; '.join(changes)}")
        return settings

    def claim(self, workers: Workers, settings: Settings) -> None:
        """Records the model and the settings. It raises if the store holds the calls of another model."""
        identity, digests = workers.ask("apply", [identity_of], lambda: None)[0], []
        if self._manifest and self.begun:
            digests = self._manifest["digests"]
            if what := identity.difference(Identity(**self._manifest["model"])):
                raise self._mismatch(f"of another model: its {what} differ")
            if identity.code not in digests and (change := changed_output(workers, self._old_calls())):
                raise self._mismatch(f"of another model: {change}")
        self._manifest = {
            "format": FORMAT,
            "steinray": __version__,
            "settings": fixed_settings(settings),
            "model": asdict(identity),
            "digests": digests,
        }
        self._add_digest(identity.code)

    def _old_calls(self) -> list[Call]:
        with contextlib.closing(Archive(self.files.archive, memory=0)) as archive:
            return archive.latest_model_calls(RECHECKED)

    def note_code(self, workers: Workers) -> None:
        """A model that counts or logs its calls in a variable has changed by running, but is still the same model."""
        self._add_digest(workers.ask("apply", [code_digest], lambda: None)[0])

    def _add_digest(self, digest: str | None) -> None:
        assert self._manifest
        if digest is not None:
            self._manifest["digests"] = list(dict.fromkeys([digest, *self._manifest["digests"]]))[:_MOST_DIGESTS]
        write_whole(self.path / MANIFEST, json.dumps(self._manifest).encode())
