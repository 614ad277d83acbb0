"""A directory's `spec.yaml`, and the files of the user's that are kept beside it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from efpcli import system
from efpcli.errors import SettingError
from efpcli.spec.schema import SIDE_FILES, ArraysData, DomainSpec, Spec, put
from efpcli.spec.siblings import with_siblings
from efpcli.spec.source import SpecSource, to_yaml
from efpcli.store.directory import ARRAYS, MODEL, SPEC, START, kind_of, read_report
from efpcli.store.files import Damaged, Record, read_bytes, write_bytes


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


def _contents(kept: dict[Path, str]) -> dict[str, bytes]:
    """Read the files to keep, by name, with the files of each folder."""
    files = {}
    for path, name in kept.items():
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            inner = file.relative_to(path).parts
            if file.is_file() and not any(part.startswith((".", "__pycache__")) for part in inner):
                files["/".join((name, *inner))] = read_bytes(file)
    return files


def tables(spec: Spec) -> dict[str, Path]:
    """Return the files that stay where they are, by key."""
    own = ["problem.data.path"] if isinstance(spec.problem.data, ArraysData) else []
    return {k: v for k, v in spec.files().items() if k.startswith("problem.data") and k not in own}


class InputFiles:
    """Read before the directory is cleared, since they may lie in it."""

    def __init__(self, spec: Spec) -> None:
        kept = _copies(spec)
        self.files = _contents(kept)
        code = spec.files().get("algorithm")
        if code:
            own = _laid_out("algorithm", with_siblings(code))
            self.files |= _contents(own)
            kept[code] = own[code]
        names = {key: kept[path] for key, path in spec.files().items() if key not in tables(spec)}
        self.spec = spec.changed(names)

    def save(self, directory: Path) -> None:
        for name, content in self.files.items():
            write_bytes(directory / name, content)
        write_bytes(directory / SPEC, to_yaml(self.spec).encode())


def saved_spec(directory: Path) -> Spec:
    """Whether or not its data are still there."""
    return SpecSource.read(directory / SPEC).as_written()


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


def with_moved_tables(source: SpecSource) -> SpecSource:
    """Find the tables of a directory's own spec, if both have moved since it was written."""
    kind = kind_of(source.folder) if Path(source.origin).name == SPEC else None
    if kind is None:
        return source
    try:
        report = read_report(source.folder, kind)
    except Damaged:
        return source
    return follow_move(source, source.folder, report.get("relative_paths", {}))


def as_first_read(tree: Record, written_in: int) -> Record:
    """Return the tree of a spec from a directory, with the rules by which its table was read
    then.
    """
    data = tree["problem"]["data"]
    if written_in == 1 and isinstance(data, dict) and data.get("kind") in ("csv", "arrays"):
        tree = dict(tree)
        put(tree, "problem.data.rules", 1)
    return tree
