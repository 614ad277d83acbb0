"""Paths as people type them: with ~, or naming a file that comes with the package."""

import os
from pathlib import Path

STANDARD_STREAM = Path("-")


def expanded(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111  (pathlib raises on an unknown user)


def bundled_folder() -> Path:
    """Return the folder of the bundled experiments.

    A wheel holds `experiments/` inside the package, a checkout beside it.
    """
    inside, beside = (folder / "experiments" for folder in Path(__file__).parents[1:3])
    return inside if inside.is_dir() else beside


def located(written: str | os.PathLike[str], *folders: Path) -> Path:
    """Return the first place where it exists.

    `experiments/NAME` is at last sought in the package.
    """
    spellings = [expanded(written), expanded(os.fspath(written).replace("\\", "/"))]
    places = [folder / path for path in spellings for folder in folders or [Path()]]
    if spellings[1].parent == Path("experiments"):
        places.append(bundled_folder() / spellings[1].name)
    # Unlike pathlib, this does not raise on an overlong name.
    return next(filter(os.path.exists, places), places[0])


def table_name(path: Path) -> str:
    """Return a table's name, without its suffix, and that of its compression."""
    return Path(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz", ".zip") else path.stem
