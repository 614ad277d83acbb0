"""Measuring an algorithm's present state: a row of metrics, a snapshot, the scores."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from efpcli.algorithms.base import Algorithm
from efpcli.aliases import Array
from efpcli.diagnostics import equilibrium
from efpcli.diagnostics.discrepancy import Discrepancy
from efpcli.fields.field import Field
from efpcli.functionals.mean import FeatureMean
from efpcli.functionals.objective import Objective
from efpcli.kernels.threads import ThreadTeam
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.plan import Plan
from efpcli.smc.bridge import has_gibbs_bound
from efpcli.store.checkpoint import Checkpoint

_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES = 2000, 10**6
"""Enough for a figure, in at most 4 MB."""
_MOST_SPREADS = 64
"""Coordinates whose variances are watched one by one. More would swell every checkpoint."""


OWN_NAMES = frozenset({
    "epoch", "time", "gradient_evaluations", "seconds", "train_loss", "validation_loss", "entropy",
    "free_energy", "acceptance", "kgd", "entropy_method", "standard_error", "settled", "gap",
    "gap_percent", "gap_lower", "gap_upper", "label", "algorithm", "seed", "status", "warnings",
    "directory",
})  # fmt: skip
"""No metric of the user's may have one of these."""


class Measurement:
    """All that is needed to measure one run."""

    def __init__(self, plan: Plan, algorithm: Algorithm, team: ThreadTeam) -> None:
        self.plan = plan
        self.algorithm = algorithm
        problem = plan.problem
        precision = plan.spec.precision
        self.train = Objective(problem, precision, team)
        self.validation = Objective(problem, precision, team, problem.data.validation)
        self.fit_data, self.inputs = make_fit_data(problem)
        self.probe = None
        if problem.feature and len(self.inputs):
            self.probe = FeatureMean(problem.feature, self.inputs, precision, team)
        self._field = Field(problem, precision, team)
        if self._field.mean and self.train.mean:
            self._field.mean.share_parts(self.train.mean)
        code = plan.stated.code
        self._metrics = None
        if code and "metrics" in code.names:
            rows = code.shown(problem.data.train)
            self._metrics = functools.partial(code.metrics, data=rows, taken=OWN_NAMES)
        self._field.skip_own_pairs()
        self.discrepancy = Discrepancy(problem, precision, team) if plan.spec.record.kgd else None

    def row(self, at: Checkpoint) -> dict[str, float]:
        """Return the metrics of the algorithm's present state, which `at` describes."""
        algorithm = self.algorithm
        problem = self.plan.problem
        cloud = self.algorithm.cloud
        shared = self.train.shared(cloud)
        temperature = problem.temperature
        loss = self.train(cloud, shared)
        entropy = algorithm.entropy().value
        row = {
            "epoch": at.epoch,
            "time": self.algorithm.time(at.epoch),
            "gradient_evaluations": round(at.evaluations),
            "seconds": at.solve_seconds,
            "train_loss": loss,
            "validation_loss": self.validation(cloud, shared),
            "entropy": entropy,
            "free_energy": loss + temperature * entropy if temperature else loss,
        }
        if at.acceptance is not None:
            row["acceptance"] = at.acceptance
        if self.discrepancy:
            row["kgd"] = self.discrepancy(cloud)
        points = cloud.points()
        weights = algorithm.weights()
        if self._metrics:
            row |= self._metrics(points, weights)
        if temperature and self._may_be_late(at.epoch) and not np.ptp(weights):
            row["_virial"] = equilibrium.virial(self.followed(), cloud)
        return row | self._spreads(points, weights) | algorithm.readings()

    def _may_be_late(self, epoch: int) -> bool:
        open_ended = not self.algorithm.scheduled or self.plan.spec.outer.horizon == "auto"
        return open_ended or 2 * epoch >= self.algorithm.epochs

    def _spreads(self, points: Array, weights: Array) -> dict[str, float]:
        """Return the cloud's whole variance and, where coordinates mean something, each one's.

        Each comes with its sampling error.
        """
        embedded = self.plan.problem.domain.embedded(points)
        centred = embedded - weights @ embedded
        squares = {"_spread": np.einsum("ij,ij->i", centred, centred)}
        problem = self.plan.problem
        if not problem.feature and 1 < centred.shape[1] <= _MOST_SPREADS:
            name = "_spread"
            if problem.has_field and np.isfinite(centred).all():
                # A phase may turn freely, so its principal axes stand for the coordinates.
                name = "_spread_axis"
                centred = centred @ np.linalg.eigh((weights * centred.T) @ centred)[1]
            squares |= {f"{name}{j}": one for j, one in enumerate(centred.T**2)}
        found = {}
        for key, square in squares.items():
            found[key] = spread = float(weights @ square)
            found[f"{key}_error"] = math.sqrt(weights**2 @ (square - spread) ** 2)
        return found

    def followed(self) -> Field:
        """Return the field of the present measure, over all rows and at the last temperature."""
        self._field.follow(self.algorithm.cloud)
        return self._field

    def recorded(self, at: Checkpoint) -> Checkpoint:
        """Return the checkpoint with a row for the present state."""
        if at.rows and at.rows[-1]["epoch"] == at.epoch:
            return at
        rows = [*at.rows, self.row(at)]
        predictions = at.predictions
        if self.algorithm.scheduled and has_gibbs_bound(self.plan.problem):
            predictions = predictions | {at.epoch: self.train.predictions.astype(np.float32)}
        return replace(at, rows=rows, predictions=predictions)

    def snapshot(self, epoch: int, whole: bool = False) -> dict[str, Any]:
        cloud = self.algorithm.cloud
        encoding = self.plan.problem.data.encoding
        every = (
            1
            if whole
            else math.ceil(
                cloud.count / min(_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES / cloud.dimension)
            )
        )
        weights = self.algorithm.weights()[::every]
        return {
            "epoch": epoch,
            "time": self.algorithm.time(epoch),
            "particles": cloud.points()[::every],
            "weights": weights / (weights.sum() or 1),
            "prediction": encoding.in_units(self.probe(cloud)) if self.probe else np.empty((0, 1)),
        }
