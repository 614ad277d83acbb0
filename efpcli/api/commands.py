"""The commands, for Python. `efpcli/__init__.py` has their signatures."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from efpcli.api.observer import observed
from efpcli.api.optimum import Optimum
from efpcli.api.run import Run
from efpcli.api.study import Study
from efpcli.frontend.composed.expressions import Problem
from efpcli.frontend.composed.written import algorithm_file, model_file
from efpcli.frontend.files.arrays import with_arrays
from efpcli.frontend.files.function import name_of
from efpcli.runs.options import Options
from efpcli.spec.paths import expanded
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import write_bytes
from efpcli.store.inputs import read_spec
from efpcli.studies.axes import Axis, axis_of, read_axis

__all__ = ["Optimum", "Run", "Study", "axes_of", "entries_of", "load", "prepared"]


def load(directory: Any) -> Any:
    kind = names.require_kind(expanded(directory), *names.REPORTS)
    opener: Any = {"run": Run, "study": Study}.get(kind, Optimum)
    return opener(directory)


@contextlib.contextmanager
def prepared(
    spec: Any, data: Any, target: Any, out: Any, overrides: Mapping[str, Any] | None,
    seed: int | None, progress: bool | None, **options: Any,
) -> Iterator[tuple[SpecSource, Options, Path]]:  # fmt: skip
    """Yield the spec, the options, and the folder that holds arrays and functions meanwhile."""
    with tempfile.TemporaryDirectory() as temporary, observed(progress) as observer:
        folder = Path(temporary)
        spec = {"name": "problem", "problem": spec} if isinstance(spec, Problem) else spec
        source = read_spec(_with_files(spec, folder))
        for key, value in {**(overrides or {}), **({} if seed is None else {"seed": seed})}.items():
            source = source.set(key, _with_files(value, folder, key), "the arguments")
        place = None if out is None else expanded(out)
        source = with_arrays(source, data, folder, target)
        yield source, Options(place, observer=observer, **options), folder


class _Written(str):
    """The path of a function's file, which a label shows by its name alone."""

    def __format__(self, form: str) -> str:
        return Path(self).name


def _with_files(value: Any, folder: Path, key: str = "") -> Any:
    """Write a `Problem` or a `step` in a value of a spec as a file, and name that in its place."""
    if isinstance(value, Problem):
        path = folder / names.MODEL
        write_bytes(path, model_file(value).encode())
        model = {"kind": "python", "path": str(path)}
        return {"model": model} if key == "problem" else model
    if key == "algorithm" and callable(value):
        stem = names.safe_name(name_of(value))
        paths = (
            folder / "algorithm" / f"{stem}{n if n > 1 else ''}.py" for n in itertools.count(1)
        )
        path = next(itertools.filterfalse(Path.exists, paths))
        write_bytes(path, algorithm_file(value).encode())
        return _Written(path)
    if isinstance(value, Mapping) and key in ("", "problem"):
        return {name: _with_files(one, folder, name) for name, one in value.items()}
    return value


def entries_of(algorithms: Iterable[Any], folder: Path) -> list[str]:
    """List the entries of a comparison, which may be given one by one or in lists."""
    is_one = str, os.PathLike
    groups = ([one] if isinstance(one, is_one) or callable(one) else one for one in algorithms)
    return [
        os.fspath(_with_files(entry, folder, "algorithm")) for group in groups for entry in group
    ]


def axes_of(vary: Mapping[Any, Any] | Sequence[str] | str, folder: Path) -> list[Axis]:
    if not isinstance(vary, Mapping):
        return [read_axis(text) for text in ([vary] if isinstance(vary, str) else vary)]
    axes = []
    for key, values in vary.items():
        keys = [name.strip() for name in (key.split(",") if isinstance(key, str) else key)]
        if isinstance(values, str):
            axes.append(read_axis(f"{','.join(keys)}={values}"))
        else:
            axes.append(axis_of(keys, values if hasattr(values, "__iter__") else [values]))
    return [[_with_files(setting, folder) for setting in axis] for axis in axes]
