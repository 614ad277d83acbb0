"""A problem as the user stated it, with the code that it came from."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from efpcli.data.dataset import Data
from efpcli.errors import InputError
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.files.model import ModelFile
from efpcli.frontend.functional import Functional
from efpcli.frontend.loss import WrittenLoss
from efpcli.frontend.pieces import Piece
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.system import System
from efpcli.results.notices import Notice
from efpcli.results.report import MeasureRecord
from efpcli.spec.schema import ProblemSpec


@dataclass
class Part:
    """Those terms of one measure that read one table, or none, with the user's code behind them."""

    problem: MeasureProblem
    """It has these terms alone, and a row for each of the table's, also where they are grouped."""
    pieces: dict[str, Piece] = field(default_factory=dict)
    """By role: `feature`, `potential`, `interaction`, `constraints`, and means over partners."""
    loss: WrittenLoss | None = None
    functional: Functional | None = None


def shown(problem: MeasureProblem, rows: Data) -> Data | None:
    """Return some rows as `functional` and `metrics` get them."""
    return rows.written_out() if problem.data.encoding.features else None


@dataclass
class Statement:
    """What the front end gives. Solvers get only the system, or a rewrite of it."""

    system: System
    settings: ProblemSpec
    """What a directory keeps. A measure's own settings stay in the model file."""
    parts: list[Part]
    file: ModelFile | None
    metrics: UserFunction | None
    measures: list[MeasureRecord]
    """What a `Problem` says of its measures."""
    found: list[Notice]
    """What has been noticed of the model, beyond its file and its tables."""

    @property
    def problem(self) -> MeasureProblem:
        """That of the first measure, which has the rows that are scored."""
        return self.system.members[0].problem

    @property
    def notices(self) -> list[Notice]:
        problems = [part.problem for part in self.parts]
        found = [
            one for problem in problems for one in problem.data.notices + problem.domain.notices
        ]
        found += (self.file.notices if self.file else []) + self.found
        return [one for place, one in enumerate(found) if one not in found[:place]]

    def parts_of(self, problem: MeasureProblem) -> Iterator[Part]:
        """Yield the parts of one measure."""
        return (part for part in self.parts if part.problem.place == problem.place)

    def measured(self, points: Any, weights: Any, taken: frozenset[str]) -> dict[str, float]:
        """Call the user's `metrics`, if any. With several measures, the arrays come by name."""
        metrics = self.metrics
        if metrics is None:
            return {}
        try:
            found = metrics.result(points, weights, shown(self.problem, self.problem.data.train))
        except InputError as error:
            if isinstance(points, Mapping):
                form = f"particles[{next(iter(points))!r}]"
                error.add_note(f"With several measures, metrics gets each by its name, as {form}.")
            raise
        if not isinstance(found, Mapping):
            raise metrics.error("must return a mapping of names to numbers")

        values = {}
        for name, value in found.items():
            if not (isinstance(name, str) and name.isprintable() and re.match(r"[^_\s]", name)):
                raise metrics.error(f"cannot name a column {name!r}")
            if name in taken:
                raise metrics.error(f"returns '{name}', which is a name of efp's own")
            array = np.asarray(value)
            if array.size != 1 or array.dtype.kind not in "biuf":
                raise metrics.error(f"must give '{name}' one number, not {value!r:.40}")
            values[name] = float(array.item())
        return values
