"""A spec with its overrides, which remembers where each value came from."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import ValidationError

from efpcli.errors import InputError, SettingError, suggest
from efpcli.spec.messages import explain
from efpcli.spec.schema import Spec, put
from efpcli.spec.text import open_text
from efpcli.spec.yaml_tree import MOST_BYTES, YamlTree


def bundled_experiments() -> dict[str, Path]:
    """A wheel holds `experiments/` inside the package, a checkout beside it."""
    inside, beside = (folder / "experiments" for folder in Path(__file__).parents[1:3])
    return {
        path.stem: path for path in sorted((inside if inside.is_dir() else beside).glob("*.yaml"))
    }


def _find(name: str | os.PathLike[str]) -> Path:
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    bundled = bundled_experiments()
    if path.stem in bundled and str(path) in (path.stem, f"experiments{os.sep}{path.stem}.yaml"):
        return bundled[path.stem]
    if (path / "spec.yaml").is_file():
        return path / "spec.yaml"
    raise InputError(f"{path}: no such file or bundled experiment; {suggest(path.stem, bundled)}")


@dataclass(frozen=True)
class SpecSource:
    tree: dict[str, Any]
    origin: str = "the spec"
    folder: Path = field(default_factory=Path.cwd)
    lines: dict[str, int] = field(default_factory=dict)
    overrides: dict[str, str] = field(default_factory=dict)
    """The flag that set each overridden key."""

    @classmethod
    def read(cls, spec: str | os.PathLike[str] | Mapping[str, Any]) -> Self:
        """From a file, the name of a bundled experiment, or a mapping."""
        if isinstance(spec, Mapping):
            return cls(dict(spec))
        path = _find(spec)
        with open_text(path, MOST_BYTES) as file:
            tree = YamlTree(file.read(), str(path))
        if not isinstance(tree.value, dict):
            raise InputError(
                f"{path}, line 1: a spec is a YAML mapping with at least problem.data. "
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
        """The checked settings, whether or not their files exist."""
        with self.located():
            try:
                return Spec.model_validate(self.tree)
            except ValidationError as error:
                raise explain(error) from None

    def spec(self) -> Spec:
        """The checked settings, with absolute paths."""
        spec = self.as_written()
        with self.located():
            return spec.changed({key: self._file(key, path) for key, path in spec.files().items()})

    def _file(self, key: str, path: Path) -> Path:
        """A path is relative to the spec; one typed in a flag is tried from here first."""
        folders = [Path.cwd(), self.folder] if self.flag(key) else [self.folder]
        written = os.path.expanduser(path)  # noqa: PTH111  (pathlib raises on an unknown user)
        for name in (written, written.replace("\\", "/")):
            for folder in folders:
                if os.path.isfile(folder / name):  # noqa: PTH113  (and on an overlong name)
                    return (folder / name).resolve()
        raise SettingError(key, f"there is no file {folders[0] / written}")

    def flag(self, key: str) -> str | None:
        """The flag that set this key, if one did."""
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
            raise InputError(f"{self.flag(error.key) or place}: {error}") from None


def to_yaml(spec: Spec) -> str:
    tree = spec.model_dump(mode="json")
    data = tree["problem"]["data"]
    tree["problem"]["data"] = {"kind": data["kind"]} | data
    if len(data.get("target") or []) == 1:
        tree["problem"]["data"]["target"] = data["target"][0]
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
