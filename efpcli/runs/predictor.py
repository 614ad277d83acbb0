"""A finished measure applied to new rows."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.data.remarks import listed, shortened
from efpcli.errors import InputError
from efpcli.fields.mean import FeatureMean
from efpcli.kernels.cloud import Cloud
from efpcli.problems.models.base import Model
from efpcli.problems.problem import CHANGED, changed_functions
from efpcli.problems.user.model import UserModel
from efpcli.results.notices import Notice, warning
from efpcli.runs.options import Options, engine
from efpcli.spec.names import MODELS, look_up
from efpcli.spec.paths import STANDARD_STREAM, located
from efpcli.store import directory as names
from efpcli.store.directory import ENCODING
from efpcli.store.files import read_json
from efpcli.store.inputs import saved_spec
from efpcli.tables.cells import ColumnReader
from efpcli.tables.formats import read_table
from efpcli.tables.frames import frame_of
from efpcli.tables.table import Reading, Table, numbered, positions


class Predictor:
    def __init__(self, directory: Path, particles: Array, weights: Array) -> None:
        self.directory = directory
        self.notices: list[Notice] = []
        self.spec, self.report = saved_spec(directory), names.read_run(directory)
        self.encoding = Encoding.from_json(read_json(directory / ENCODING)["encoding"])
        self.cloud = Cloud.of(particles, self.spec.precision, weights)

    def _table(self, data: Any) -> Table:
        encoding = self.encoding
        wanted = [column.name for column in encoding.features]
        if isinstance(data, str | os.PathLike):
            header = (
                False if encoding.by_position else getattr(self.spec.problem.data, "header", None)
            )
            path = STANDARD_STREAM if os.fspath(data) == "-" else located(data)
            table = read_table(path, Reading(wanted, header))
        else:
            table = frame_of("the array", data).table("the data", wanted)
        offered, width = encoding.offered or wanted, len(table.names)
        if table.named and not (
            table.names == numbered("x", len(offered)) and not set(wanted) & set(table.names)
        ):
            return table
        if encoding.by_position and width == len(offered) + len(encoding.targets):
            table.names = positions(width)
        elif width in (len(wanted), len(offered)):
            table.names = wanted if width == len(wanted) else offered
        else:
            raise InputError(
                f"the array has {width} columns, and the run has {len(wanted)} features: "
                f"{listed(wanted, most=20)}"
            )
        return table

    def answer(
        self, data: Any, options: Options, decimal: str | None = None
    ) -> tuple[Array, list[Notice]]:
        """Return the outputs in the user's units, and what was filled in."""
        encoding = self.encoding
        cells = ColumnReader(
            self._table(data), decimal, encoding.decimal, encoding.missing, encoding.rules
        )
        values = [column.read(cells) for column in encoding.features]
        notes = shortened([*cells.table.notices, *encoding.gaps(values)])
        with engine(options) as team:
            model = self._model()
            f = FeatureMean(model, encoding.z(values), self.spec.precision, team)(self.cloud)
            return encoding.in_units(f), notes + self.notices

    def _model(self) -> Model:
        settings, encoding = self.spec.problem.model, self.encoding
        if not settings.path:
            model: Model = look_up(MODELS, settings.kind)(
                settings, encoding.inputs, encoding.outputs
            )
            return model
        paths = {
            key: located(path, self.directory.absolute()) for key, path in self.spec.files().items()
        }
        outputs = encoding.given_outputs or encoding.outputs
        code = UserModel(self.spec.changed(paths).problem, encoding.inputs, outputs)
        if not code.feature.predicts:
            raise InputError(
                f"{self.directory}: without a feature there are particles, but no predictions"
            )
        if changed_functions(
            self.report.get("model_signature", {}), {"feature": code.feature_signature()}
        ):
            self.notices = [warning("model_changed", f"The model's feature {CHANGED}.")]
        return code.feature

    def table(self, answers: Array) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the header and rows of `efp predict`."""
        classes, rows = self.encoding.classes, (row.tolist() for row in answers)
        if classes:
            header = ["prediction", *(f"probability_{label}" for label in classes)]
            return header, ([classes[row.index(max(row))], *row] for row in rows)
        if answers.shape[1] == 1:
            return ["prediction"], rows
        return [f"prediction_{column.name}" for column in self.encoding.targets], rows
