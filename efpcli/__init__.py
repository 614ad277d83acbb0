"""Entropic fictitious play and its rivals, for entropy-regularised mean-field optimisation.

The names in `__all__` are the public interface. Every submodule is private.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efpcli.errors import EfpError, InputError
from efpcli.version import __version__

if TYPE_CHECKING:
    from efpcli.results import Run

__all__ = ["EfpError", "InputError", "Run", "__version__", "load", "run"]


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    *,
    data: Any = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    exact: bool = False,
    overwrite: bool = False,
) -> "Run":
    """Run a spec (a file, a bundled name or a mapping) into a directory, as `efp run` does.

    `data`, a pair of arrays (x, y) or x alone for a density, replaces the spec's data.
    `overrides` maps dotted keys to values. Bad input raises `InputError`; a run that diverges
    is returned, with that status.
    """
    import tempfile

    from efpcli.runs.arrays import with_arrays
    from efpcli.runs.launch import start
    from efpcli.runs.options import Options
    from efpcli.spec.source import SpecSource

    source = SpecSource.read(spec)
    for key, value in {**(overrides or {}), **({} if seed is None else {"seed": seed})}.items():
        source = source.set(key, value, "the arguments")
    options = Options(None if out is None else Path(out), overwrite, threads, exact)
    with tempfile.TemporaryDirectory() as folder:
        return load(start(with_arrays(source, data, Path(folder)), options)["directory"])


def load(directory: str | os.PathLike[str]) -> "Run":
    """Open a run directory, finished or not."""
    from efpcli.results import Run

    return Run(directory)


def __getattr__(name: str) -> Any:
    # `efp --help` imports this package, and must not wait for NumPy.
    if name == "Run":
        from efpcli.results import Run

        return Run
    raise AttributeError(f"module 'efpcli' has no attribute '{name}'")
