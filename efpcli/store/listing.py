"""The runs under a folder, and the settings in which they differ."""

import os
from pathlib import Path

from efpcli.errors import InputError
from efpcli.results.study import Listing
from efpcli.store import directory as names
from efpcli.store.inputs import saved_spec


def list_runs(folder: Path) -> Listing:
    """List the runs under a folder.

    A directory that cannot be read is named under `unreadable`, and hides none of the others.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such directory")
    runs, settings, unreadable = [], [], []
    for place, below, _ in os.walk(folder):
        below[:] = sorted(name for name in below if not name.startswith("."))
        if names.kind_of(Path(place)) == "run":
            below.clear()
            try:
                report, spec = names.read_run(Path(place)), saved_spec(Path(place))
            except InputError as error:
                unreadable.append(str(error))
                continue
            runs.append(report)
            settings.append(spec.settings())
    keys = dict.fromkeys(key for one in settings for key in one if key != "name")
    differing = [key for key in keys if len({repr(one[key]) for one in settings if key in one}) > 1]
    return {
        "directory": str(folder),
        "runs": runs,
        "differences": [{key: one.get(key) for key in differing} for one in settings],
        "unreadable": unreadable,
    }
