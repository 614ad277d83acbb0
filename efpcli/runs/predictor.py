"""A finished measure applied to new rows."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from efpcli import system
from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.data.remarks import listed, shortened
from efpcli.errors import InputError
from efpcli.fields.mean import FeatureMean
from efpcli.kernels.cloud import Cloud
from efpcli.problems.likelihood import LogLikelihood
from efpcli.problems.models.base import Model
from efpcli.problems.models.mixture import data_units
from efpcli.problems.problem import CHANGED, changed_functions
from efpcli.problems.user.model import UserModel
from efpcli.results.notices import Notice, warning
from efpcli.runs.options import Options, engine
from efpcli.spec.names import DOMAINS, MODELS, look_up
from efpcli.spec.paths import STANDARD_STREAM, located
from efpcli.store import directory as names
from efpcli.store.directory import ENCODING
from efpcli.store.files import read_arrays, read_json
from efpcli.store.inputs import saved_spec
from efpcli.tables.cells import ColumnReader
from efpcli.tables.formats import read_table
from efpcli.tables.frames import frame_of
from efpcli.tables.table import Reading, Table, counted, numbered, positions


class Predictor:
    def __init__(self, directory: Path, measure: tuple[Array, Array] | None = None) -> None:
        """Open a run, whose particles and weights may have been read already, or an optimum."""
        self.directory = directory
        self.notices: list[Notice] = []
        kind = names.require_kind(directory, "run", *names.MEASURES)
        self.spec, self.report = saved_spec(directory), names.read_report(directory, kind)
        if kind == "run":
            encoding = read_json(directory / ENCODING)["encoding"]
            if measure is None:
                arrays = read_arrays(directory / names.PARTICLES)
                measure = arrays["particles"], arrays["weights"]
        else:
            arrays = read_arrays(directory / names.MEASURES[kind])
            if "encoding" not in arrays:
                again = system.command(kind, directory / names.SPEC)
                raise InputError(f"{directory}: it was saved without its measure. Redo it: {again}")
            encoding = json.loads(arrays["encoding"].item())
            measure = arrays["support"], arrays["masses"]
        self.encoding, (self.points, self.weights) = Encoding.from_json(encoding), measure
        self.precision = self.spec.precision if kind == "run" else self.points.dtype.name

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

    def _inputs(self, data: Any, decimal: str | None) -> tuple[Array, list[Notice]]:
        """Return the rows as the model sees them, and what was filled in."""
        encoding = self.encoding
        cells = ColumnReader(
            self._table(data), decimal, encoding.decimal, encoding.missing, encoding.rules
        )
        values = [column.read(cells) for column in encoding.features]
        return encoding.z(values), shortened([*cells.table.notices, *encoding.gaps(values)])

    def answer(
        self, data: Any, options: Options, decimal: str | None = None
    ) -> tuple[Array, list[Notice]]:
        """Return the outputs in the user's units, and the notices."""
        if self.spec.problem.data.kind == "none":
            raise InputError(
                f"{self.directory}: without rows there are particles, but no predictions"
            )
        z, notes = self._inputs(data, decimal)
        with engine(options) as team:
            mean = FeatureMean(self._model(), z, self.precision, team)
            f = mean(Cloud.of(self.points, self.precision, self.weights))
            return self.encoding.in_units(f), notes + self.notices

    def posterior(self, data: Any, decimal: str | None = None) -> tuple[Array, Array, list[Notice]]:
        """Return each row's posterior mean and standard deviation of x, and the notices."""
        settings, points = self.spec.problem, self.points.astype(float)
        if self.encoding.task != "density":
            raise InputError(
                f"{self.directory}: a posterior needs a feature that is a likelihood, which is "
                "what problem.loss: negative_log says"
            )
        (z, notes), likelihood = self._inputs(data, decimal), LogLikelihood(self._model())
        domain = look_up(DOMAINS, settings.domain.kind)(settings.domain, points.shape[1])
        with np.errstate(invalid="ignore"):
            parts = [
                domain.moments(points, one) for one, _ in likelihood.shares(points, self.weights, z)
            ]
        mean, spread = (np.vstack(one) for one in zip(*parts, strict=True))
        if len(lost := np.flatnonzero(np.isnan(mean[:, 0]))):
            text = f"No posterior for {counted(len(lost), 'row')} with the likelihood 0 everywhere."
            text += f" The first is row {lost[0] + 1}."
            notes.append(warning("lost_rows", text))
        origin, unit = data_units(settings, self.encoding, points.shape[1])
        return origin + unit * mean, unit * spread, notes + self.notices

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

    def posterior_table(self, mean: Array, spread: Array) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the header and rows of `efp predict --posterior`."""
        ends = numbered("_", mean.shape[1]) if mean.shape[1] > 1 else [""]
        header = [f"posterior_{name}{end}" for name in ("mean", "sd") for end in ends]
        return header, (row.tolist() for row in np.hstack([mean, spread]))
