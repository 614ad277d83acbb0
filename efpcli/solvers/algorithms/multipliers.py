"""Dual ascent during a run: each epoch takes ν a share of the way to its constraint's pull."""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.tracing.live import Live
from efpcli.problem.terms.constraints import Constraints, newton_penalties

_RATE = 0.1
"""Half the rate at which fictitious play renews its measure, which so can follow."""
_GROWTH = 4.0
"""The most by which ρ grows at a milestone. The sampler then shortens its steps to match."""
_FEWEST_EPOCHS = 10
"""Between milestones, to tell a slow ascent from particles that are still on their way."""
_ERRORS, _MET = 2.0, 1e-4
"""A residual is none if it is within so many standard errors, or this share of the deviation."""
_MOST_BOOST = 1e8


class Multipliers:
    """The ν and ρ of one measure's constraints.

    ρ is Newton's for a Gibbs measure. An F that pushes back needs more, so ρ gets a boost while the
    constraint closes slowly. It changes only at milestones, and so does not follow the noise, which
    would bias ν.
    """

    def __init__(self, constraints: Constraints, live: Live, cloud: Cloud, unit: float) -> None:
        self.constraints = constraints
        self.wall = constraints.wall
        self.live = live
        self.unit = unit
        variances = constraints.moments(cloud)[1]
        self.first_variances = variances
        self.sums = np.zeros((3, len(variances)))
        """Since the last milestone: the epochs, the variances and the residuals."""
        self.boost = np.ones(len(variances))
        self.last_residual = np.zeros(len(variances))
        live.set({self.wall.penalties: newton_penalties(unit, variances)})

    def state(self) -> dict[str, Array]:
        own = {"sums": self.sums, "boost": self.boost, "residual": self.last_residual}
        return {f"{self.wall.multipliers} {name}": array for name, array in own.items()}

    def ascend(self, cloud: Cloud) -> None:
        values = self.live.values
        means, variances = self.constraints.moments(cloud)
        multipliers = values[self.wall.multipliers]
        change = self.wall.pull(means) - multipliers
        self.sums += [np.ones(len(means)), variances, change / values[self.wall.penalties]]
        self.live.set({self.wall.multipliers: multipliers + _RATE * change})

    def rescale(self, particles: int, is_hot: bool) -> None:
        """Choose ρ anew. At the temperature 0 the cloud shrinks to atoms, and sets no scale."""
        epochs = self.sums[0, 0]
        if not epochs:
            return
        variances, residual = self.sums[1:] / epochs
        self.sums[:] = 0
        variances = variances if is_hot else self.first_variances
        if epochs >= _FEWEST_EPOCHS:
            noise = np.sqrt(variances) * (_MET + is_hot * _ERRORS / np.sqrt(particles))
            is_slow = (abs(residual) > noise) & (residual * self.last_residual > 0)
            is_slow &= abs(residual) > abs(self.last_residual) / 2
            self.boost[:] = np.clip(self.boost * np.where(is_slow, _GROWTH, 0.7), 1, _MOST_BOOST)
        self.last_residual[:] = residual
        before = self.live.values[self.wall.penalties]
        wanted = np.where(
            variances > 0, self.boost * newton_penalties(self.unit, variances), before
        )
        self.live.set({self.wall.penalties: np.minimum(wanted, _GROWTH * before)})
