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
from efpcli.frontend.composed.assembly import predicting_part
from efpcli.frontend.gaps import log_of, spoilt_by_gaps
from efpcli.frontend.identity import CHANGED, changed, changed_signature, feature_identity
from efpcli.frontend.model import ModelFile, UserModel
from efpcli.functionals.likelihood import LogLikelihood
from efpcli.functionals.mean import mean_of
from efpcli.functionals.models.base import Model
from efpcli.functionals.models.mixture import data_units
from efpcli.kernels.cloud import Cloud
from efpcli.results.notices import Notice, note, warning
from efpcli.runs.options import Options, engine
from efpcli.spec.names import DOMAINS, MODELS, look_up
from efpcli.spec.paths import STANDARD_STREAM, located
from efpcli.spec.schema import DomainSpec, ProblemSpec
from efpcli.store import directory as names
from efpcli.store.directory import ENCODING
from efpcli.store.files import read_arrays, read_json
from efpcli.store.inputs import domains_of, saved_spec
from efpcli.tables.cells import ColumnReader
from efpcli.tables.formats import read_table
from efpcli.tables.frames import frame_of
from efpcli.tables.table import Reading, Table, counted, fold, numbered, positions

_MOST_PROBES = 256
"""Points of the measure at which a row with a gap may show a value."""


def _cells(values: Array) -> Iterator[list[Any]]:
    """Yield the rows of a table, in which a row without a value is empty."""
    is_empty = np.asarray(np.isnan(values).all(axis=1))
    for row, empty in zip(values, is_empty, strict=True):
        yield [None] * len(row) if empty else row.tolist()


def _likeliest(classes: list[str], probabilities: list[Any]) -> str | None:
    return None if None in probabilities else classes[probabilities.index(max(probabilities))]


class Predictor:
    """The measure of a run or an optimum, with the encoding of its table."""

    def __init__(self, directory: Path, measure: tuple[Array, Array] | None = None) -> None:
        """Open a run, whose particles and weights may have been read already, or an optimum."""
        self.directory = directory
        self.notices: list[Notice] = []
        kind = names.require_kind(directory, "run", *names.MEASURES)
        self.spec = saved_spec(directory)
        self.report = names.read_report(directory, kind)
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
        self.encoding = Encoding.from_json(encoding)
        self.points, self.weights = measure
        self.precision = self.spec.precision if kind == "run" else self.points.dtype.name

    def _table(self, data: Any) -> Table:
        encoding = self.encoding
        wanted = [column.name for column in encoding.features if not column.is_constant]
        if isinstance(data, str | os.PathLike):
            header = (
                False if encoding.by_position else getattr(self.spec.problem.data, "header", None)
            )
            path = STANDARD_STREAM if os.fspath(data) == "-" else located(data)
            table = read_table(path, Reading(wanted, header))
        else:
            table = frame_of("the array", data).table("the data", wanted)
        offered = encoding.offered or wanted
        width = len(table.names)
        if table.named and not (
            table.names == numbered("x", len(offered)) and not set(wanted) & set(table.names)
        ):
            return table
        if encoding.by_position and width == len(offered) + len(encoding.targets):
            table.names = positions(width)
        elif width in (len(wanted), len(offered)):
            table.names = wanted if width == len(wanted) else offered
        elif width == len(encoding.features):
            table.names = [column.name for column in encoding.features]
        else:
            raise InputError(
                f"the array has {width} columns, and the run has {len(wanted)} features: "
                f"{listed(wanted, most=20)}"
            )
        return table

    def _inputs(self, data: Any, decimal: str | None) -> tuple[Array, list[Notice]]:
        """Return the rows as the model sees them, and what was assumed of them."""
        encoding = self.encoding
        table = self._table(data)
        cells = ColumnReader(
            table, decimal, encoding.decimal, encoding.missing, encoding.rules, encoding.infinite
        )
        notes = list(table.notices)
        values = []
        for column in encoding.features:
            if column.is_constant and fold(column.name) not in map(fold, table.names):
                text = f"'{column.name}' is absent, and has the one value that it had in training"
                notes.append(note("constant_column", text))
                values.append(np.full(len(table), column.filler))
            else:
                values.append(column.read(cells))
        return encoding.z(values), shortened([*notes, *encoding.gaps(values)])

    def _spoilt(self, model: Model, z: Array, notes: list[Notice]) -> Array:
        """Tell of each row whether a gap leaves the model without a value, and count those."""
        if not np.isnan(z).any():
            return np.zeros(len(z), bool)
        formula = log_of(LogLikelihood(model)) if self.encoding.task == "density" else model.values
        heaviest = np.argsort(-abs(self.weights))[:_MOST_PROBES]
        spoilt = spoilt_by_gaps(formula, z, self.points[heaviest].astype(float))
        if spoilt.any():
            text = f"{counted(int(spoilt.sum()), 'row')} left empty, as a gap leaves the likelihood"
            text += f" without a value. The first is row {spoilt.argmax() + 1}."
            notes.append(note("rows_left_out", text))
        return spoilt

    def answer(
        self, data: Any, options: Options, decimal: str | None = None
    ) -> tuple[Array, list[Notice]]:
        """Return the outputs in the user's units, and the notices."""
        if not self.encoding.features:
            raise InputError(
                f"{self.directory}: without rows there are particles, but no predictions"
            )
        z, notes = self._inputs(data, decimal)
        with engine(options) as team:
            model = self._model()
            mean = mean_of(model, z, self.precision, team)
            f = mean(Cloud.of(self.points, self.precision, self.weights))
            f[self._spoilt(model, z, notes)] = np.nan
            return self.encoding.in_units(f), notes + self.notices

    def posterior(self, data: Any, decimal: str | None = None) -> tuple[Array, Array, list[Notice]]:
        """Return each row's posterior mean and standard deviation of x, and the notices."""
        settings = self._problem()
        points = self.points.astype(float)
        if self.encoding.task != "density":
            raise InputError(
                f"{self.directory}: a posterior needs a feature that is a likelihood, which is "
                "what problem.loss: negative_log says"
            )
        z, notes = self._inputs(data, decimal)
        model = self._model()
        section = domains_of(self.report, settings.domain)[0]
        section = DomainSpec() if section.kind == "points" else section  # their means are plain
        domain = look_up(DOMAINS, section.kind)(section, points.shape[1])
        with np.errstate(invalid="ignore"):
            shares = LogLikelihood(model).shares(points, self.weights, z)
            parts = [domain.moments(points, masses) for masses, _ in shares]
        mean, spread = (np.vstack(one) for one in zip(*parts, strict=True))
        spoilt = self._spoilt(model, z, notes)
        mean[spoilt] = spread[spoilt] = np.nan
        lost = np.flatnonzero(np.isnan(mean[:, 0]) & ~spoilt)
        if len(lost):
            text = f"No posterior for {counted(len(lost), 'row')} with the likelihood 0 everywhere."
            text += f" The first is row {lost[0] + 1}."
            notes.append(warning("lost_rows", text))
        origin, unit = data_units(settings, self.encoding, points.shape[1])
        return origin + unit * mean, unit * spread, notes + self.notices

    def _problem(self) -> ProblemSpec:
        """Return the settings, with the paths of the files that the directory holds."""
        files = self.spec.files()
        paths = {key: located(path, self.directory.absolute()) for key, path in files.items()}
        return self.spec.changed(paths).problem

    def _model(self) -> Model:
        settings = self.spec.problem.model
        encoding = self.encoding
        if not settings.path:
            model: Model = look_up(MODELS, settings.kind)(
                settings, encoding.inputs, encoding.outputs
            )
            return model
        problem = self._problem()
        file = ModelFile(problem.model)
        if file.composed:
            file, problem = predicting_part(file, problem)
        code = UserModel(file, problem, encoding)
        if not code.feature:
            raise InputError(
                f"{self.directory}: without a feature there are particles, but no predictions"
            )
        then = self.report.get("model_identity")
        if then:
            edited = changed(then, feature_identity(code, then))
        else:
            now = {"feature": code.feature_signature()}
            edited = changed_signature(self.report.get("model_signature", {}), now)
        if edited:
            self.notices = [warning("model_changed", f"The model's feature {CHANGED}.")]
        file.live.set(self.report.get("learned", {}))
        return code.feature

    def table(self, answers: Array) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the header and rows of `efp predict`."""
        classes = self.encoding.classes
        rows = _cells(answers)
        if classes:
            header = ["prediction", *(f"probability_{label}" for label in classes)]
            return header, ([_likeliest(classes, row), *row] for row in rows)
        if answers.shape[1] == 1:
            return ["prediction"], rows
        return [f"prediction_{column.name}" for column in self.encoding.targets], rows

    def posterior_table(self, mean: Array, spread: Array) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the header and rows of `efp predict --posterior`."""
        ends = numbered("_", mean.shape[1]) if mean.shape[1] > 1 else [""]
        header = [f"posterior_{name}{end}" for name in ("mean", "sd") for end in ends]
        return header, _cells(np.hstack([mean, spread]))
