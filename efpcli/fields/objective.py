"""F(m) on the training or the validation rows, and the scores that users know."""

import math

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.data.dataset import Data
from efpcli.fields.mean import FeatureMean
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.models.base import Functional
from efpcli.problems.problem import Problem


class Objective:
    def __init__(self, problem: Problem, data: Data, precision: str, team: ThreadTeam) -> None:
        self.problem = problem
        self.data = data
        if not isinstance(problem.model, Functional):
            self._mean = FeatureMean(problem.model, data.z, precision, team)

    def __call__(self, cloud: Cloud) -> float:
        """NaN where there are no rows."""
        if not len(self.data.z):
            return math.nan
        if isinstance(self.problem.model, Functional):
            return self.problem.model.value(cloud, self.data)
        return float(self.problem.loss.value(self._mean(cloud), self.data.y).mean())

    def scores(self, cloud: Cloud) -> dict[str, float]:
        if isinstance(self.problem.model, Functional):
            return {}
        encoding = self.problem.data.encoding
        answers = encoding.in_units(self._mean(cloud))
        return scores(encoding.task, answers, encoding.truth_in_units(self.data.y))


def scores(task: str, answers: Array, truth: Array) -> dict[str, float]:
    """In the user's units. With several targets, R² is the mean of theirs."""
    with np.errstate(all="ignore"):
        if task == "classification":
            return {"accuracy": float(np.mean(answers.argmax(axis=1) == truth.argmax(axis=1)))}
        if task == "density":
            return {"log_likelihood": float(np.log(answers).mean())}
        errors = np.mean((answers - truth) ** 2, axis=0)
        return {
            "r2": float(np.mean(1 - errors / truth.var(axis=0))),
            "rmse": float(np.sqrt(errors.mean())),
        }
