"""A spec with its overrides, which remembers where each value came from."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import ValidationError

from efpcli.errors import InputError, SettingError, patiently, suggest
from efpcli.spec.messages import explain
from efpcli.spec.paths import bundled_folder, located
from efpcli.spec.schema import SIDE_FILES, Spec, put
from efpcli.spec.text import as_text, open_bytes
from efpcli.spec.values import by_spelling
from efpcli.spec.yaml_tree import MOST_BYTES, Unquoted, YamlTree


def bundled_experiments() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder().glob("*.yaml"))}


def _find(name: str | os.PathLike[str]) -> Path:
    path = located(name)
    if path.exists() and not path.is_dir():
        return path
    bundled = bundled_experiments()
    if str(path) in bundled:
        return bundled[str(path)]
    if (path / "spec.yaml").is_file():
        return path / "spec.yaml"
    raise InputError(f"{path}: no such file or bundled experiment; {suggest(path.stem, bundled)}")


def _text(path: Path) -> str:
    with open_bytes(path, MOST_BYTES) as raw, as_text(raw, path) as file:
        return file.read()


@dataclass(frozen=True)
class SpecSource:
    """A spec as it was written."""

    tree: dict[str, Any]
    origin: str = "the spec"
    folder: Path = field(default_factory=Path.cwd)
    lines: dict[str, int] = field(default_factory=dict)
    overrides: dict[str, str] = field(default_factory=dict)
    """The flag that set each overridden key."""

    @classmethod
    def read(cls, spec: str | os.PathLike[str] | Mapping[str, Any]) -> Self:
        """Read a spec from a file, the name of a bundled experiment, or a mapping.

        A Python file stands for a spec that has only that model.
        """
        if isinstance(spec, Mapping):
            return cls(dict(spec))
        path = _find(spec)
        if path.suffix.lower() == ".py":
            problem = {"model": {"kind": "python", "path": path.name}}
            return cls({"name": path.stem, "problem": problem}, str(path), path.absolute().parent)
        tree = YamlTree(patiently(lambda: _text(path)), str(path))
        if not isinstance(tree.value, dict):
            raise InputError(
                f"{path}, line 1: a spec is a YAML mapping with at least a problem. "
                "`efp init` writes one for a table"
            )
        return cls({"name": path.stem} | tree.value, str(path), path.absolute().parent, tree.lines)

    def set(self, key: str, value: Any, flag: str) -> Self:
        tree = dict(self.tree)
        put(tree, key, value)
        return replace(self, tree=tree, overrides=self.overrides | {key: flag})

    def override(self, assignments: Iterable[str], option: str = "--set") -> Self:
        """Apply KEY=VALUE texts, each VALUE read as YAML."""
        for assignment in assignments:
            key, equals, text = assignment.partition("=")
            flag = f"{option} {assignment}"
            if not (equals and key.strip()):
                raise InputError(f"{flag}: write KEY=VALUE, such as outer.step=0.1")
            self = self.set(key.strip(), YamlTree(text, flag).value, flag)
        return self

    def as_written(self) -> Spec:
        """Return the checked settings, whether or not their files exist."""
        with self.located():
            try:
                return Spec.model_validate(self.tree)
            except ValidationError as error:
                raise explain(error) from None

    def spec(self) -> Spec:
        """Return the checked settings, with absolute paths."""
        spec = self.as_written()
        with self.located():
            return spec.changed({key: self._file(key, path) for key, path in spec.files().items()})

    def _file(self, key: str, path: Path) -> Path:
        """Find a file that the spec names.

        A path is relative to the spec; one typed in a flag is tried from here first.
        """
        folders = [Path.cwd(), self.folder] if self.flag(key) else [self.folder]
        found = located(path, *folders)
        if key == "start_from" and os.path.isdir(found):  # noqa: PTH112  (see `located`)
            found /= "particles.npz"
        if not os.path.exists(found):  # noqa: PTH110
            raise SettingError(key, f"there is no file {found}")
        if not (found.is_file() or (key.startswith(SIDE_FILES) and found.is_dir())):
            raise SettingError(key, f"{found} is a folder or a pipe; a spec needs a regular file")
        return found.resolve()

    def flag(self, key: str) -> str | None:
        """Return the flag that set this key, if one did."""
        for other, flag in reversed(self.overrides.items()):
            if f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}."):
                return flag
        return None

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Add the file and line, or the flag, to a `SettingError` raised inside."""
        try:
            yield
        except SettingError as error:
            key = error.key
            while key and key not in self.lines:
                key = key.rpartition(".")[0]
            place = f"{self.origin}, line {self.lines[key]}" if key else self.origin
            placed = InputError(f"{self.flag(error.key) or place}: {error}")
            placed.__notes__ = getattr(error, "__notes__", [])
            raise placed from None


class Dumper(yaml.SafeDumper):
    """Quotes the texts that we would read as numbers, such as 1e3, though YAML would not."""


Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if by_spelling(text) is text else "'"
    ),
)
Dumper.add_representer(Unquoted, lambda dumper, text: dumper.represent_data(by_spelling(str(text))))


def to_yaml(spec: Spec) -> str:
    tree = spec.model_dump(mode="json")
    data = tree["problem"]["data"]
    tree["problem"]["data"] = {"kind": data["kind"]} | data
    if len(data.get("target") or []) == 1:
        tree["problem"]["data"]["target"] = data["target"][0]
    return yaml.dump(tree, Dumper=Dumper, sort_keys=False, allow_unicode=True)
