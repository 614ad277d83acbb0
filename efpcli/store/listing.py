"""The runs and optima under a folder, and the settings in which they differ."""

import os
from pathlib import Path
from typing import Any

from efpcli.errors import EfpError, InputError
from efpcli.results.study import Listing
from efpcli.store import directory as names
from efpcli.store.files import exists
from efpcli.store.inputs import saved_spec


def _differences(settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Keep of each directory's settings those that are not the same in all."""
    keys = dict.fromkeys(key for one in settings for key in one if key != "name")
    differing = [key for key in keys if len({repr(one[key]) for one in settings if key in one}) > 1]
    return [{key: one.get(key) for key in differing} for one in settings]


def list_results(folder: Path) -> Listing:
    """List the runs and the optima under a folder.

    A directory that cannot be read is named under `unreadable`, and hides none of the others.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such directory")
    runs = []
    optima = []
    unreadable = []
    for place, below, _ in os.walk(folder):
        below[:] = sorted(name for name in below if not name.startswith("."))
        directory = Path(place)
        try:
            kind = names.kind_of(directory)
            if kind == "run":
                below.clear()
                runs.append((names.read_run(directory), saved_spec(directory).settings()))
            elif kind in names.MEASURES and exists(directory / names.SPEC):  # a study's have none
                report = names.read_optimum(directory, kind)
                optima.append((report, saved_spec(directory).settings()))
        except EfpError as error:
            unreadable.append(str(error))
    return Listing(
        directory=str(folder),
        runs=[report for report, _ in runs],
        differences=_differences([settings for _, settings in runs]),
        optima=[report for report, _ in optima],
        optima_differences=_differences([settings for _, settings in optima]),
        unreadable=unreadable,
    )
