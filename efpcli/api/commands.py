"""The commands, for Python. `efpcli/__init__.py` has their signatures."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from efpcli.api.arrays import with_arrays
from efpcli.api.observer import observed
from efpcli.api.optimum import Optimum
from efpcli.api.run import Run
from efpcli.api.study import Study
from efpcli.runs.options import Options
from efpcli.spec.paths import expanded
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.inputs import with_moved_tables
from efpcli.studies.axes import Axis, axis_of, read_axis

__all__ = ["Optimum", "Run", "Study", "axes_of", "load", "prepared"]


def load(directory: Any) -> Any:
    kind = names.require_kind(expanded(directory), *names.REPORTS)
    opener: Any = {"run": Run, "study": Study}.get(kind, Optimum)
    return opener(directory)


@contextlib.contextmanager
def prepared(
    spec: Any, data: Any, target: Any, out: Any, overrides: Mapping[str, Any] | None,
    seed: int | None, progress: bool | None, **options: Any,
) -> Iterator[tuple[SpecSource, Options, Path]]:  # fmt: skip
    """Yield the spec, the options, and the file that holds the arrays meanwhile, if there are
    any.
    """
    source = with_moved_tables(SpecSource.read(spec))
    for key, value in {**(overrides or {}), **({} if seed is None else {"seed": seed})}.items():
        source = source.set(key, value, "the arguments")
    with tempfile.TemporaryDirectory() as folder, observed(progress) as observer:
        place = None if out is None else expanded(out)
        source = with_arrays(source, data, Path(folder), target)
        yield source, Options(place, observer=observer, **options), Path(folder, names.ARRAYS)


def axes_of(vary: Mapping[Any, Any] | Sequence[str] | str) -> list[Axis]:
    if not isinstance(vary, Mapping):
        return [read_axis(text) for text in ([vary] if isinstance(vary, str) else vary)]
    axes = []
    for key, values in vary.items():
        keys = [name.strip() for name in (key.split(",") if isinstance(key, str) else key)]
        if isinstance(values, str):
            axes.append(read_axis(f"{','.join(keys)}={values}"))
        else:
            axes.append(axis_of(keys, values if hasattr(values, "__iter__") else [values]))
    return axes
