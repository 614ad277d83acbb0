"""From a spec's `problem` to its statement: its rows, its terms and its references."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from efpcli.data.encoding import Encoding
from efpcli.data.tables.table import listed
from efpcli.frontend.causes import require_sign
from efpcli.frontend.composed.assembly import Assembly
from efpcli.frontend.composed.expressions import Fit
from efpcli.frontend.composed.posed import (
    Posed,
    Skipped,
    domain_of,
    posed,
    settings_of_measure,
    with_stated_settings,
)
from efpcli.frontend.composed.short_form import domain_of_file, of_built_in, of_short_form
from efpcli.frontend.files.model import ModelFile
from efpcli.frontend.formulas import NotTraced
from efpcli.frontend.pieces import WAY_OUT, Piece, feature_piece
from efpcli.frontend.rows.gaps import unusable_rows
from efpcli.frontend.statement import Statement
from efpcli.problem.domains.domain import Domain
from efpcli.results.notices import note, shown_beside_errors
from efpcli.spec.schema import ProblemSpec


def _posed(file: ModelFile | None, settings: ProblemSpec, skipped: Skipped, folder: Path) -> Posed:
    if file is None:
        return of_built_in(settings, skipped)
    if file.composed:
        return posed(file, settings, skipped, folder)
    return of_short_form(file, settings, skipped)


def _on_usable_rows(file: ModelFile | None, settings: ProblemSpec, folder: Path) -> Statement:
    """Build the problem, and then again without the rows that a gap has made useless.

    Those rows so have no part in the split or the scaling.
    """
    skipped: Skipped = {}
    while True:
        problem = _posed(file, settings, skipped, folder)
        with shown_beside_errors([one for table in problem.tables for one in table.data.notices]):
            assembly = Assembly(problem, file)
            unusable = [*map(unusable_rows, assembly.tables)]
            if not any(unusable):
                for part in assembly.tables:
                    require_sign(part)
                return assembly.statement(settings)
        skipped = {k: rows | skipped.get(k, frozenset()) for k, rows in enumerate(unusable)}


@contextlib.contextmanager
def _with_a_way_out(file: ModelFile | None) -> Iterator[None]:
    try:
        yield
    except NotTraced as error:
        if file and not file.composed:
            error.args = (f"{error}{WAY_OUT}",)
        raise


def build(settings: ProblemSpec) -> Statement:
    """Build and check the problem that a spec describes."""
    file = ModelFile(settings.model) if settings.model.kind == "python" else None
    if file and file.composed:
        settings = with_stated_settings(file, settings)
    with (
        tempfile.TemporaryDirectory() as folder,
        shown_beside_errors(file.notices if file else []),
        _with_a_way_out(file),
    ):
        stated = _on_usable_rows(file, settings, Path(folder))
    if file:
        _add_files(stated, file)
    return stated


def _add_files(stated: Statement, file: ModelFile) -> None:
    """List the files that the model has read, and tell of those that cannot travel with it."""
    travelling, staying = file.unlisted_files()
    settings = stated.settings
    model = settings.model.model_copy(update={"files": [*settings.model.files, *travelling]})
    stated.settings = settings.model_copy(update={"model": model})
    if staying:
        text = (
            f"{file.path.name} reads {listed([str(path) for path in staying])}, which is not "
            "kept with the results, so resuming and predicting may not find it. To keep a copy, "
            "list it under problem.model.files."
        )
        stated.found.append(note("file_left_behind", text))


def first_feature(
    file: ModelFile, settings: ProblemSpec, encoding: Encoding
) -> tuple[Piece, Domain] | None:
    """Return the feature of a file's first fit, for rows of this encoding, with its domain."""
    if file.composed:
        fits = [one for _, one in file.composed.objective.parts if isinstance(one, Fit)]
        measure = file.composed.measures[0]
        feature = file.wrapped(fits[0].function) if fits else None
        domain = domain_of(settings_of_measure(file, settings, measure), measure.size)
    else:
        feature = file.functions.get("feature")
        domain = domain_of_file(file, settings, encoding)
    return (feature_piece(feature, domain, encoding, is_free=True), domain) if feature else None
