"""A finished measure applied to new rows."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from efpcli.compiler.signature import Array
from efpcli.data.cells import ColumnReader
from efpcli.data.delimited import read_table
from efpcli.data.encoding import Encoding
from efpcli.data.table import Table, matrix_columns
from efpcli.errors import InputError
from efpcli.fields.mean import FeatureMean
from efpcli.kernels.cloud import Cloud
from efpcli.problems.models.base import Functional
from efpcli.runs.options import Options, engine
from efpcli.spec.names import MODELS, look_up
from efpcli.store.directory import ENCODING
from efpcli.store.files import read_json
from efpcli.store.inputs import saved_spec


class Predictor:
    def __init__(self, directory: Path, particles: Array, weights: Array) -> None:
        self.directory = directory
        self.spec = saved_spec(directory)
        self.encoding = Encoding.from_json(read_json(directory / ENCODING)["encoding"])
        self.cloud = Cloud.of(particles, self.spec.precision, weights)

    def _table(self, data: Any) -> Table:
        names = [column.name for column in self.encoding.features]
        if isinstance(data, str | os.PathLike):
            return read_table(Path(data), names)
        if hasattr(data, "keys"):
            return Table.of("the data", {str(name): data[name] for name in data})
        columns = matrix_columns("the array", data)
        if len(columns) != len(names):
            raise InputError(
                f"the array has {len(columns)} columns, and the run has {len(names)} features: "
                f"{', '.join(names[:20])}"
            )
        return Table.of("the array", dict(zip(names, columns.values(), strict=True)))

    def answer(
        self, data: Any, options: Options, decimal: str | None = None
    ) -> tuple[Array, list[str]]:
        """The outputs in the user's units, and what was filled in."""
        encoding, settings = self.encoding, self.spec.problem.model
        cells = ColumnReader(self._table(data), decimal, encoding.decimal)
        values = [column.read(cells) for column in encoding.features]
        if settings.path:
            settings = settings.model_copy(update={"path": self.directory / settings.path})
        with engine(options) as team:
            model = look_up(MODELS, settings.kind)(settings, encoding.inputs, encoding.outputs)
            if isinstance(model, Functional):
                raise InputError(
                    f"{self.directory}: a functional has particles, but no predictions"
                )
            f = FeatureMean(model, encoding.z(values), self.spec.precision, team)(self.cloud)
            return encoding.in_units(f), cells.table.notes + encoding.gaps(values)

    def table(self, answers: Array) -> tuple[list[str], Iterator[list[Any]]]:
        """The header and rows of `efp predict`."""
        classes, rows = self.encoding.classes, (row.tolist() for row in answers)
        if classes:
            header = ["prediction", *(f"probability_{label}" for label in classes)]
            return header, ([classes[row.index(max(row))], *row] for row in rows)
        if answers.shape[1] == 1:
            return ["prediction"], rows
        return [f"prediction_{column.name}" for column in self.encoding.targets], rows
