"""log Z straight from a fitted proposal, where that covers the Gibbs measure well.

Importance sampling cannot see mass that the proposal does not reach. So Markov chains walk on from
its draws, and Meng and Wong's (1996) bridge between the two samples gives a second estimate, which
rises with any mass that the chains find.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.importance import Proposal, Sample
from efpcli.numerics.weights import systematic
from efpcli.problem.field.field import Field
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.bridge import GROUPS, LogZ, Walkers

_TUNINGS, _VISITS = 3, 3
"""Stages in which the chains tune their steps, and then stages after which they are read."""


class Direct:
    """Draws from a Gibbs measure, by its proposal and by steps from there."""

    def __init__(
        self, field: Field, theta: Array, proposal: Proposal, rng: np.random.Generator
    ) -> None:
        self.field = field
        self.theta = theta
        self.proposal = proposal
        self.rng = rng
        self.draws = np.zeros((0, field.problem.dimension))
        """From μ, by the last measurement."""

    def _sample(self, count: int) -> Sample:
        aim(self.field, self.theta)
        return self.proposal.sample(self.rng, count)

    def _walk(self, sample: Sample, chains: int, visits: int) -> Array:
        """Return where some chains from a sample stand at each visit, as (chains, visits, d)."""
        starts = sample.points[systematic(sample.weights, chains, self.rng)]
        width = self.field.problem.reference.std
        walkers = Walkers(self.field, self.theta, width, starts, self.rng)
        for _ in range(_TUNINGS):
            walkers.tune_and_move(1.0)
        clouds = []
        for _ in range(visits):
            walkers.move(1.0)
            clouds.append(walkers.cloud.points())
        return np.stack(clouds, axis=1)

    def measure(self, count: int, chains: int) -> tuple[LogZ, LogZ]:
        """Estimate log Z from so many draws, and by the bridge. Both are multiples of `GROUPS`."""
        sample = self._sample(count)
        walked = self._walk(sample, chains, _VISITS).reshape(-1, sample.points.shape[1])
        self.draws = walked
        middle = sample.log_mass
        own = self.proposal.log_weights(walked.astype(float))
        weights = np.exp(sample.logs - middle).reshape(GROUPS, -1).mean(axis=1)
        there = np.exp(-np.logaddexp(0, middle - sample.logs)).reshape(GROUPS, -1).mean(axis=1)
        back = np.exp(-np.logaddexp(0, own - middle)).reshape(GROUPS, -1).mean(axis=1)
        bridged = LogZ(middle + math.log(there.mean() / back.mean()), _error(np.log(there / back)))
        return LogZ(middle, _error(weights)), bridged

    def walked(self, count: int) -> Array:
        """Return so many draws from μ. A row is one chain."""
        return self._walk(self._sample(2 * count), count // 2, 2)


def _error(groups: Array) -> float:
    return float(groups.std(ddof=1)) / math.sqrt(GROUPS)
