"""The scores that users know, and the rows that a mixture has lost."""

import functools
import math

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.data.tables.table import counted
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.likelihood import LogLikelihood
from efpcli.problem.terms.losses.negative_log import FLOOR
from efpcli.problem.terms.mean import mean_of
from efpcli.results.notices import Notice, warning
from efpcli.results.numbers import vector


class Scorer:
    """Judges the predictions of a cloud on some rows. A problem without a feature has no scores."""

    def __init__(
        self, problem: MeasureProblem, data: Data, precision: str, team: ThreadTeam
    ) -> None:
        self.problem = problem
        self.data = data
        if problem.feature:
            self.model = problem.feature
            self.mean = mean_of(self.model, data.z, precision, team)

    def _log_likelihoods(self, cloud: Cloud) -> tuple[Array, Array]:
        """Return a mixture's f at each row, and log f, which is exact also where f underflows."""
        f = self.mean(cloud)[:, 0]
        logs = np.log(np.maximum(f, FLOOR))
        far = f <= FLOOR
        if far.any():
            points = cloud.points().astype(float)
            z = self.data.z[far]
            logs[far] = LogLikelihood(self.model).marginal(points, cloud.masses(), z)
        return f, logs

    def beyond_floor(self, cloud: Cloud) -> float:
        """Return what the floor of `negative_log` leaves out of F."""
        likelihood = self.problem.likelihood
        if not (likelihood and len(self.data.z)):
            return 0.0
        f, logs = self._log_likelihoods(cloud)
        lack = math.log(FLOOR) - logs - (1 - np.minimum(f, FLOOR) / FLOOR)
        return likelihood.loss.factor * float(self.data.average(np.where(f <= FLOOR, lack, 0)))

    def lost_rows(self, cloud: Cloud) -> list[Notice]:
        """Warn of a mixture's rows that lie too far from all the particles to pull on any."""
        if not self.problem.likelihood:
            return []
        far = self.mean(cloud)[:, 0] <= FLOOR
        if not far.any():
            return []
        first = self.problem.data.encoding.inputs_in_units(self.data.z[far][:1])[0]
        text = (
            f"The likelihood is under {FLOOR:g} for {counted(int(far.sum()), 'row')}, such as"
            f" {vector(first)}. The fit does not feel them, and F"
            " is too low. `efp optimum --set problem.temperature=0` keeps every row; or widen"
            " the kernel, or raise initial_std and problem.reference_std."
        )
        return [warning("lost_rows", text)]

    def scores(self, cloud: Cloud) -> dict[str, float]:
        encoding = self.problem.data.encoding
        if not self.problem.feature or encoding.task == "raw":
            return {}
        if encoding.task == "density":
            logs = self._log_likelihoods(cloud)[1]
            mean = self.data.average(logs + self.data.y[:, 0] if encoding.group else logs)
            return {
                "log_likelihood": float(mean)
                - sum(math.log(one.scale) for one in encoding.features)
            }
        answers = encoding.in_units(self.mean(cloud))
        truth = encoding.truth_in_units(self.data.y)
        return scores(encoding.task, answers, truth, self.data.weights)

    def beats_the_mean(self, cloud: Cloud) -> bool:
        """Whether its loss on these rows is below that of predicting the training rows' mean."""
        train = next(term for term in self.problem.means.terms if term.reads_rows)
        term = train.on(self.data)
        usual = np.broadcast_to(train.rows.average(train.rows.y), term.shape)
        return term.at(self.mean(cloud)) < term.at(usual)

    def trivial_scores(self) -> dict[str, float]:
        """Return the scores of always answering with the training rows' mean, or their commonest
        class.
        """
        encoding = self.problem.data.encoding
        if not self.problem.feature or encoding.task in ("raw", "density"):
            return {}
        truth = encoding.truth_in_units(self.data.y)
        train = self.problem.data.train
        usual = np.broadcast_to(train.average(encoding.truth_in_units(train.y)), truth.shape)
        found = scores(encoding.task, usual, truth, self.data.weights)
        return {
            key: value if abs(value) > 1e-12 or key != "r2" else 0.0 for key, value in found.items()
        }


def scores(
    task: str, answers: Array, truth: Array, weights: Array | None = None
) -> dict[str, float]:
    """Score some answers, in the user's units. With several targets, R² is the mean of theirs."""
    mean = functools.partial(np.average, axis=0, weights=weights)
    with np.errstate(all="ignore"):
        if task == "classification":
            return {"accuracy": float(mean(answers.argmax(axis=1) == truth.argmax(axis=1)))}
        errors = mean((answers - truth) ** 2)
        return {
            "r2": float(np.mean(1 - errors / mean((truth - mean(truth)) ** 2))),
            "rmse": float(np.sqrt(errors.mean())),
        }
