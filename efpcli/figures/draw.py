"""Drawing whatever a directory holds."""

import warnings
from pathlib import Path

import matplotlib

from efpcli.errors import InputError
from efpcli.figures import style
from efpcli.figures.comparison import comparison_figures
from efpcli.figures.run import exact_figures, run_figures
from efpcli.figures.sweep import sweep_figures
from efpcli.store import directory as names
from efpcli.store.files import replacing
from efpcli.studies.study import Study


def figures_of(directory: Path) -> style.Figures:
    kind = names.require_kind(directory, *names.REPORTS)
    names.read_report(directory, kind)
    if kind == "study":
        study = Study.load(directory)
        return comparison_figures(study) if study.kind == "compare" else sweep_figures(study)
    return run_figures(directory) if kind == "run" else exact_figures(directory)


def draw(
    directory: Path, suffix: str = "png", out: Path | None = None, overwrite: bool = False
) -> list[Path]:
    """The directory's own `figures/` is redrawn freely. Elsewhere, files are the user's."""
    folder = out or directory / names.FIGURES
    # Matplotlib warns of empty axes and of letters that its font lacks; the picture shows both.
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings(action="ignore"):
        figures = {folder / f"{name}.{suffix}": figure for name, figure in figures_of(directory)}
        if not figures:
            raise InputError(f"{directory}: no run has begun, so there is nothing to draw")
        for path in figures if out and not overwrite else ():
            if path.exists():
                raise InputError(f"{path}: it exists; choose another --out, or pass --overwrite")
        for path, figure in figures.items():
            with replacing(path) as file:
                figure.savefig(file, format=suffix)
    return list(figures)
