"""F(m), on the training rows or on others."""

import math
from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.moment import MomentValue
from efpcli.problem.terms.problem import MeasureProblem


class Objective:
    """The sum of the terms' values, as a function of a cloud of one precision."""

    def __init__(
        self, problem: MeasureProblem, precision: str, team: ThreadTeam, rows: Data | None = None
    ) -> None:
        problem = problem if rows is None else problem.on(rows)
        self._shape = problem.means_shape
        self._shared: list[Callable[[Cloud], float]] = []
        self._own: list[Callable[[Cloud], float]] = []
        self.mean: FeatureMean | None = None
        """That of the moment term, if there is one."""
        for term in problem.terms:
            value = term.evaluator(precision, team)
            is_shared = term in problem.coupled and not term.reads_rows
            (self._shared if is_shared else self._own).append(value)
            if isinstance(value, MomentValue) and isinstance(value.mean, FeatureMean):
                self.mean = value.mean

    @property
    def predictions(self) -> Array:
        """Those of the last cloud."""
        return self.mean.sums.f if self.mean else np.zeros(self._shape)

    def shared(self, cloud: Cloud) -> float:
        """Return the part of F that is dear, and the same on any rows."""
        return sum((value(cloud) for value in self._shared), 0.0)

    def __call__(self, cloud: Cloud, shared: float | None = None) -> float:
        """Return F(m), or NaN where there are no rows. The `shared` part may be known already."""
        if not self._shape[0]:
            return math.nan
        total = self.shared(cloud) if shared is None else shared
        for value in self._own:
            total += value(cloud)
        return total
