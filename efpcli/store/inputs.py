"""A directory's `spec.yaml`, and the files of the user's that are kept beside it."""

import os
from pathlib import Path

from efpcli.spec.schema import Spec
from efpcli.spec.source import SpecSource, to_yaml
from efpcli.store.directory import ARRAYS, MODEL, SPEC
from efpcli.store.files import write_bytes


def kept_files(spec: Spec) -> dict[str, str]:
    """The names of the copies, by key. A table can be large, so it stays where it is."""
    kept = {"problem.model.path": MODEL} if spec.problem.model.path else {}
    return kept | ({"problem.data.path": ARRAYS} if spec.problem.data.kind == "arrays" else {})


class InputFiles:
    """Read before the directory is cleared, since they may lie in it."""

    def __init__(self, spec: Spec) -> None:
        kept = kept_files(spec)
        self.files = {name: spec.get(key).read_bytes() for key, name in kept.items()}
        self.spec = spec.changed(dict(kept))

    def save(self, directory: Path) -> None:
        for name, content in self.files.items():
            write_bytes(directory / name, content)
        write_bytes(directory / SPEC, to_yaml(self.spec).encode())


def saved_spec(directory: Path) -> Spec:
    """Whether or not its data are still there."""
    return SpecSource.read(directory / SPEC).as_written()


def relative_paths(spec: Spec, directory: Path) -> dict[str, str]:
    """Where the tables lie as seen from the directory, for when both are moved together."""
    tables = {key: path for key, path in spec.files().items() if key not in kept_files(spec)}
    return {key: os.path.relpath(path, directory.resolve()) for key, path in tables.items()}


def follow_move(source: SpecSource, directory: Path, relative: dict[str, str]) -> SpecSource:
    for key, path in source.as_written().files().items():
        if key in relative and not path.exists() and (directory / relative[key]).exists():
            source = source.set(key, (directory / relative[key]).resolve(), source.origin)
    return source
