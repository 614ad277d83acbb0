"""F(m), on the training rows or on others."""

import math

from efpcli.data.dataset import Data
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.measure_problem import MeasureProblem


class Objective:
    """The sum of the terms' values, as a function of a cloud of one precision."""

    def __init__(
        self, problem: MeasureProblem, precision: str, team: ThreadTeam, rows: Data | None = None
    ) -> None:
        self._problem = problem if rows is None else problem.on(rows)
        self._values = [term.evaluator(precision, team) for term in self._problem.terms]
        self.of_rows = math.nan
        """The part of the last value that depends on the rows."""

    def __call__(self, cloud: Cloud) -> float:
        """Return F(m), or NaN where there are no rows."""
        if not self._problem.rows:
            return math.nan
        values = [value(cloud) for value in self._values]
        pairs = zip(self._problem.terms, values, strict=True)
        self.of_rows = sum(value for term, value in pairs if term.reads_rows)
        return sum(values, 0.0)
