"""A directory's `spec.yaml`, and the files of the user's that are kept beside it."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from efpcli import system
from efpcli.errors import InputError, SettingError
from efpcli.spec.frozen import content_of
from efpcli.spec.schema import SIDE_FILES, ArraysData, DomainSpec, Spec, TableData
from efpcli.spec.siblings import with_siblings
from efpcli.spec.source import SpecSource, to_yaml
from efpcli.store import migrations
from efpcli.store.directory import (
    ARRAYS,
    ENCODING,
    MODEL,
    SPEC,
    START,
    has_begun,
    kind_of,
    read_report,
)
from efpcli.store.files import exists, read_bytes, read_json, write_bytes
from efpcli.store.replacing import files_at


def _laid_out(folder: str, paths: list[Path]) -> dict[Path, str]:
    """Name the copies of files in one folder, as they lie to each other."""
    try:
        root = Path(os.path.commonpath([path.parent for path in paths]))
    except ValueError:
        raise SettingError(SIDE_FILES, "they must lie on the drive that the model is on") from None
    return {path: f"{folder}/{path.relative_to(root).as_posix()}" for path in paths}


def _copies(spec: Spec) -> dict[Path, str]:
    """Name the copies of the user's files in the directory.

    A table can be large, so it stays where it is.
    """
    kept = {}
    model = spec.problem.model
    if model.path:
        paths = [*with_siblings(model.path), *model.files]
        paths += [
            one for path in model.files if path.suffix == ".py" for one in with_siblings(path)
        ]
        kept = (
            _laid_out("model", paths) if len(set(paths)) > 1 or model.files else {model.path: MODEL}
        )
    points = spec.problem.domain.path
    if points:
        kept[points] = "points" + "".join(points.suffixes[-2:])
    if isinstance(spec.problem.data, ArraysData):
        kept[spec.problem.data.path] = ARRAYS
    return kept | ({spec.start_from: START} if spec.start_from else {})


def _content(path: Path) -> bytes:
    try:
        return content_of(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _contents(kept: dict[Path, str]) -> dict[str, bytes]:
    """Read the files to keep, by name, with the files of each folder."""
    files = {}
    for path, name in kept.items():
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            inner = file.relative_to(path).parts
            if file.is_file() and not any(part.startswith((".", "__pycache__")) for part in inner):
                files["/".join((name, *inner))] = _content(file)
    return files


def tables(spec: Spec) -> dict[str, Path]:
    """Return the files that stay where they are, by key."""
    own = ["problem.data.path"] if isinstance(spec.problem.data, ArraysData) else []
    return {k: v for k, v in spec.files().items() if k.startswith("problem.data") and k not in own}


class Inputs(NamedTuple):
    """The files that some work reads: those of which it keeps a copy, and the others."""

    copied: set[Path]
    staying: set[Path]


class InputFiles:
    """The copies that a directory keeps, by name, and the spec that names them."""

    def __init__(self, spec: Spec) -> None:
        kept = _copies(spec)
        self.files = _contents(kept)
        code = spec.files().get("algorithm")
        if code:
            own = _laid_out("algorithm", with_siblings(code))
            self.files |= _contents(own)
            kept |= own
        self.names = {k: kept[path] for k, path in spec.files().items() if k not in tables(spec)}
        self.spec = spec.changed(dict(self.names))
        copied = {file for path in kept for file in files_at(path)}
        self.originals = Inputs(copied, set(tables(spec).values()))

    def save(self, directory: Path) -> None:
        for name, content in self.files.items():
            write_bytes(directory / name, content)
        write_bytes(directory / SPEC, to_yaml(self.spec).encode())


def _as_saved(source: SpecSource) -> SpecSource:
    return replace(source, tree=migrations.spec(source.tree))


def saved_spec(directory: Path) -> Spec:
    """Read a directory's spec, whether or not its data are still there."""
    return _as_saved(SpecSource.read(directory / SPEC)).as_written()


def domains_of(report: Mapping[str, Any], of_spec: DomainSpec) -> list[DomainSpec]:
    """Return each measure's domain. A `Problem` keeps them in its report, and not in its spec."""
    return [DomainSpec(**one["domain"]) for one in report.get("measures", [])] or [of_spec]


def relative_paths(spec: Spec, directory: Path) -> dict[str, str]:
    """Return where the tables lie as seen from the directory, for when both are moved together."""
    return {
        key: system.relative_path(path, directory.resolve()) for key, path in tables(spec).items()
    }


def follow_move(source: SpecSource, directory: Path, relative: dict[str, str]) -> SpecSource:
    for key, path in source.as_written().files().items():
        if key in relative and not path.exists() and (directory / relative[key]).exists():
            source = source.set(key, (directory / relative[key]).resolve(), source.origin)
    return source


def read_spec(name: str | os.PathLike[str] | Mapping[str, Any]) -> SpecSource:
    """Read any spec. A directory's own is migrated, and finds its tables if both have moved."""
    source = SpecSource.read(name)
    directory = source.folder
    if Path(source.origin).name != SPEC or not (kind_of(directory) or has_begun(directory)):
        return source
    source = _as_saved(source)
    data = source.as_written().problem.data
    if has_begun(directory) and isinstance(data, TableData) and not data.features:
        features = migrations.features(read_json(directory / ENCODING))
        if features:
            source = source.set("problem.data.features", features, source.origin)
    with contextlib.suppress(InputError):  # The report may be damaged, or not yet be there.
        report = read_report(directory, kind_of(directory) or "run")
        source = follow_move(source, directory, report.get("relative_paths", {}))
    return source


def migrate_model(directory: Path) -> None:
    """Bring a run's own copy of its model up to date, so that it means what it did."""
    name = saved_spec(directory).problem.model.path
    if name and not name.is_absolute() and exists(directory / name):
        code = read_bytes(directory / name)
        with contextlib.suppress(SyntaxError):  # which running the file will report
            migrated = migrations.model_file(read_json(directory / ENCODING), code)
            if migrated != code:
                write_bytes(directory / name, migrated)
