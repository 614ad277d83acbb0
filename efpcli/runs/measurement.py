"""Measuring an algorithm's present state: a row of metrics, a snapshot, the scores."""

import math
from typing import Any

import numpy as np

from efpcli.algorithms.base import Algorithm
from efpcli.fields.mean import FeatureMean
from efpcli.fields.objective import Objective
from efpcli.kernels.threads import ThreadTeam
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.plan import Plan
from efpcli.store.checkpoint import Checkpoint

_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES = 2000, 10**6


class Measurement:
    def __init__(self, plan: Plan, algorithm: Algorithm, team: ThreadTeam) -> None:
        self.plan = plan
        self.algorithm = algorithm
        problem, precision = plan.problem, plan.spec.precision
        self.train = Objective(problem, problem.data.train, precision, team)
        self.validation = Objective(problem, problem.data.validation, precision, team)
        self.fit_data, probe = make_fit_data(problem)
        self.probe = FeatureMean(problem.model, probe, precision, team) if len(probe) else None

    def row(self, at: Checkpoint) -> dict[str, float]:
        """The metrics of the algorithm's present state, which `at` describes."""
        cloud = self.algorithm.cloud
        loss, entropy = self.train(cloud), self.algorithm.entropy().value
        row = {
            "epoch": at.epoch,
            "time": self.algorithm.time(at.epoch),
            "gradient_evaluations": round(at.evaluations),
            "seconds": at.solve_seconds,
            "train_loss": loss,
            "validation_loss": self.validation(cloud),
            "entropy": entropy,
            "free_energy": loss + self.plan.spec.problem.temperature * entropy,
        }
        return row if at.acceptance is None else row | {"acceptance": at.acceptance}

    def rows(self, at: Checkpoint) -> list[dict[str, float]]:
        """The recorded rows, ending with the present epoch."""
        return at.rows if at.rows and at.rows[-1]["epoch"] == at.epoch else [*at.rows, self.row(at)]

    def snapshot(self, epoch: int) -> dict[str, Any]:
        cloud, encoding = self.algorithm.cloud, self.plan.problem.data.encoding
        every = math.ceil(
            cloud.count / min(_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES / cloud.dimension)
        )
        weights = self.algorithm.weights()[::every]
        return {
            "epoch": epoch,
            "particles": cloud.points()[::every],
            "weights": weights / weights.sum(),
            "prediction": encoding.in_units(self.probe(cloud)) if self.probe else np.empty((0, 1)),
        }
