"""Measuring an algorithm's present state: a row of metrics, a snapshot, the scores."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.field.field import Field
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.objective import Objective
from efpcli.results.notices import Notice
from efpcli.results.report import JOINT_COLUMNS, Joint
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.plan import Plan
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.diagnostics import equilibrium
from efpcli.solvers.diagnostics.discrepancy import Discrepancy
from efpcli.solvers.gibbs.bridge import has_gibbs_bound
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
        self.members = [self]
        """That of each measure by itself."""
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
        temperature = problem.temperature
        loss, validation_loss = self.losses()
        entropy = algorithm.entropy().value
        row = {
            "epoch": at.epoch,
            "time": self.algorithm.time(at.epoch),
            "gradient_evaluations": round(at.evaluations),
            "seconds": at.solve_seconds,
            "train_loss": loss,
            "validation_loss": validation_loss,
            "entropy": entropy,
            "free_energy": loss + temperature * entropy if temperature else loss,
        }
        if at.acceptance is not None:
            row["acceptance"] = at.acceptance
        if self.discrepancy:
            row["kgd"] = self.discrepancy(algorithm.cloud)
        if self._metrics:
            row |= self._metrics(*self.measure())
        return row | self.readings(at.epoch)

    def losses(self) -> tuple[float, float]:
        """Return F on the training rows, and on the validation rows."""
        cloud = self.algorithm.cloud
        shared = self.train.shared(cloud)
        return self.train(cloud, shared), self.validation(cloud, shared)

    def measure(self) -> tuple[Any, Any]:
        """Return the particles and the weights, as the user's `metrics` gets them."""
        return self.algorithm.cloud.points().astype(float), self.algorithm.weights().copy()

    def arrays(self) -> dict[str, Array]:
        """Return the content of `particles.npz`."""
        return {"particles": self.algorithm.cloud.points(), "weights": self.algorithm.weights()}

    def readings(self, epoch: int) -> dict[str, float]:
        """Return the figures by which a run is diagnosed."""
        cloud = self.algorithm.cloud
        weights = self.algorithm.weights()
        found = {}
        if self.plan.problem.temperature and self._may_be_late(epoch) and not np.ptp(weights):
            found["_virial"] = equilibrium.virial(self.followed(), cloud)
        return found | self._spreads(cloud.points(), weights) | self.algorithm.readings()

    def joint(self, rows: Sequence[dict[str, float]]) -> Joint:
        """Return what the report tells of constraints and learned parameters."""
        return {}

    def notices(self, rows: Sequence[dict[str, float]]) -> list[Notice]:
        """Return the warnings that those call for."""
        return []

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
        is_alone = self.plan.stated.system is None
        if self.algorithm.scheduled and is_alone and has_gibbs_bound(self.plan.problem):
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


def own_metrics(row: Mapping[str, object]) -> list[str]:
    """List the names in a row that the user has asked for: the `metrics`, and `kgd`."""
    theirs = (key for key in row if key == "kgd" or key not in OWN_NAMES)
    return [key for key in theirs if not key.startswith(("_", *JOINT_COLUMNS))]
