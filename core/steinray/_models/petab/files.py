"""The files of a PEtab problem, from a folder or a zip archive.

They are held in memory under names of our own. So no name that the problem gives is ever written to, and the libraries
that read it never see a path or a URL of its choosing.
"""

import hashlib
import io
import json
import posixpath
import re
import stat
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from steinray._errors import InputError, listing

SUFFIXES = (".yaml", ".yml")
MOST_ARCHIVE_BYTES = 32 * 2**20
MOST_UNPACKED_BYTES = 128 * 2**20
MOST_ENTRIES = 1000
_MOST_YAML_BYTES = 2**16
_TABLES = ("parameter", "condition", "experiment", "observable", "measurement", "mapping")

_Read = Callable[[str], bytes]  # by a name as the YAML file gives it


@dataclass(frozen=True)
class Bundle:
    """`config` is the YAML file's content, in which each file has the name that it has in `files`."""

    name: str
    config: dict[str, Any]
    files: dict[str, bytes]

    @property
    def version(self) -> int:
        return int(self.config["format_version"][0])

    def digest(self) -> str:
        hashes = {name: hashlib.sha256(content).hexdigest() for name, content in self.files.items()}
        return hashlib.sha256(json.dumps([self.config, hashes], sort_keys=True).encode()).hexdigest()

    def zipped(self) -> bytes:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, content in ({self.name: yaml.safe_dump(self.config).encode()} | self.files).items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()


def _config(name: str, content: bytes) -> Any:
    if len(content) > _MOST_YAML_BYTES:
        raise InputError(
            f"{name} is larger than {_MOST_YAML_BYTES // 1024} KiB, so it is no PEtab problem's YAML file."
        )
    try:
        return yaml.safe_load(content)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{name} is not YAML: {str(error)[:300]}") from None


def _version(name: str, config: Any) -> str:
    given = config.get("format_version") if isinstance(config, dict) else None
    if not isinstance(given, str | int | float):
        raise InputError(f"{name} has no format_version, so it is no PEtab problem's YAML file.")
    if not (match := re.fullmatch(r"([12])(\.0(\.\d+)?)?", str(given))):
        raise InputError(f"PEtab's format_version {given!r:.40} is not supported. Versions 1 and 2.0 are.")
    return f"{match[1]}.0.0"


def _only_one(what: str, entries: Any, key: str) -> Mapping[str, Any]:
    entries = list(entries.values()) if isinstance(entries, dict) else entries
    if isinstance(entries, list) and len(entries) > 1:
        raise InputError(f"Several {what} are not supported, and {key} has {len(entries)}.")
    if not (isinstance(entries, list) and entries and isinstance(entries[0], dict)):
        raise InputError(f"The PEtab problem's {key} is missing, or is not as its format_version requires.")
    return entries[0]


def _refuse_extensions(extensions: Any) -> None:
    if not isinstance(extensions or {}, dict):
        raise InputError("The PEtab problem's extensions must be a mapping, by name.")
    for name, about in (extensions or {}).items():
        if not (isinstance(about, dict) and about.get("required") is False):
            raise InputError(f"The PEtab extension {name!r:.60} is not supported.")


def _bundle(name: str, content: bytes, read: _Read) -> Bundle:
    given, files = _config(name, content), dict[str, bytes]()
    config: dict[str, Any] = {"format_version": _version(name, given)}
    _refuse_extensions(given.get("extensions"))

    def take(key: str, names: Any, suffix: str = "tsv") -> list[str]:
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list) or len(names) > MOST_ENTRIES or not all(isinstance(each, str) for each in names):
            raise InputError(f"The PEtab problem's {key} must be a list of file names.")
        own = [f"{key}_{number}.{suffix}" for number in range(len(names))]
        for ours, theirs in zip(own, names, strict=True):
            if "://" in theirs:
                raise InputError(f"{key}: a URL is not supported. Save {theirs!r:.200} beside {name}.")
            files[ours] = read(theirs)
        return own

    def tables(entries: Mapping[str, Any], kinds: tuple[str, ...]) -> dict[str, list[str]]:
        return {key: take(key, entries[key]) for kind in kinds if entries.get(key := f"{kind}_files") is not None}

    if config["format_version"] == "1.0.0":
        problem = _only_one("problems in one file", given.get("problems"), "problems")
        if len(models := take("sbml_files", problem.get("sbml_files"), "xml")) != 1:
            raise InputError(f"Only one model is supported, and sbml_files has {len(models)}.")
        config["parameter_file"] = take("parameter_file", given.get("parameter_file"))
        config["problems"] = [{"sbml_files": models} | tables(problem, ("condition", "observable", "measurement"))]
    else:
        model = _only_one("models", given.get("model_files"), "model_files")
        if (language := model.get("language")) != "sbml":
            shown = repr(language[:40]) if isinstance(language, str) else "of this model"
            raise InputError(f"The language {shown} is not supported. Only 'sbml' is.")
        location = take("model_files", [model.get("location")], "xml")[0]
        known = {"format_version", "id", "extensions", "model_files", "visualization_files"}
        known |= {f"{kind}_files" for kind in _TABLES}
        config |= {str(key): None for key in given if key not in known}  # for PEtab's own schema to refuse
        model_id = str(next(iter(given["model_files"]))) if isinstance(given["model_files"], dict) else ""
        config |= {"model_files": {model_id: {"location": location, "language": "sbml"}}} | tables(given, _TABLES)
    return Bundle(name, config, files)


def from_path(path: Path) -> Bundle:
    def read(name: str) -> bytes:
        try:
            return (path.parent / name).read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path.parent / name}: {getattr(error, 'strerror', error)}.") from None

    return _bundle(path.name, read(path.name), read)


def _inside(name: str) -> str:
    """A name in an archive, in its plainest form."""
    plain = posixpath.normpath(name.replace("\\", "/"))
    if re.match(r"/|[A-Za-z]:|\.\.(/|$)", plain):
        raise InputError(f"{name!r:.200} lies outside the archive.")
    return plain


class _Archive:
    """It unpacks no more than the limit, whatever sizes the entries claim, and however often one is read."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._left = archive, MOST_UNPACKED_BYTES
        if len(archive.infolist()) > MOST_ENTRIES:
            raise InputError(f"The archive has more than {MOST_ENTRIES:,} entries.")
        for entry in archive.infolist():
            if stat.S_ISLNK(entry.external_attr >> 16):
                raise InputError(f"{entry.filename!r:.200} is a link. Put the file itself in the archive.")
        self.entries = {_inside(entry.filename): entry for entry in archive.infolist()}
        self._require_small(sum(entry.file_size for entry in archive.infolist()))

    def _require_small(self, size: int) -> None:
        if size > self._left:
            raise InputError(f"The archive unpacks to more than {MOST_UNPACKED_BYTES // 2**20} MiB.")

    def read(self, name: str) -> bytes:
        if (entry := self.entries.get(_inside(name))) is None:
            raise InputError(f"The archive has no file {name!r:.200}.")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
            raise InputError(f"{name!r:.200} is encrypted, or is compressed by another method than deflate.")
        with self._archive.open(entry) as file:
            content = file.read(self._left + 1)
        self._require_small(len(content))
        self._left -= len(content)
        return content

    def problem(self) -> str:
        """The name of its one YAML file that describes a problem."""
        names = [name for name in self.entries if name.lower().endswith(SUFFIXES) and not name.startswith("__MACOSX/")]
        found = [name for name in names if b"format_version" in self.read(name)]
        if not found:
            raise InputError("The archive has no YAML file with a format_version.")
        if len(found) > 1:
            raise InputError(f"The archive has several problems: {listing(found)}. Name one in `problem`.")
        return found[0]


def from_zip(content: bytes, problem: str | None) -> Bundle:
    """`problem` is the YAML file's name in the archive."""
    if len(content) > MOST_ARCHIVE_BYTES:
        raise InputError(f"The archive is larger than {MOST_ARCHIVE_BYTES // 2**20} MiB.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as opened:
            archive = _Archive(opened)
            folder, name = posixpath.split(path := _inside(problem or archive.problem()))
            return _bundle(name, archive.read(path), lambda each: archive.read(posixpath.join(folder, each)))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError) as error:
        raise InputError(f"It is not a zip archive, or is damaged: {str(error)[:200]}.") from None
