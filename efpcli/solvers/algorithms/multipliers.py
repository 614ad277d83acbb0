"""The method of multipliers, which every solver shares.

Its metric is the covariance of the constraints' functions. For a Gibbs measure that makes a step
Newton's, whatever their origin, their units or the way in which they are combined.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.terms.constraints import Constraints

NEWTON = 100.0
"""The first boost, for a solver that minimises each Lagrangian. A step then leaves a hundredth."""
_GROWTH, _MOST_BOOST = 4.0, 1e8
_MET = 1e-4
"""In deviations, over the boost: a miss that needs no stiffer wall."""


class Multipliers:
    """The ν and the metric of one measure's constraints.

    An F that pushes back needs a stiffer wall, so that gets a boost while the miss closes slowly.
    """

    def __init__(
        self, constraints: Constraints, cloud: Cloud, unit: float, is_hot: bool, boost: float
    ) -> None:
        """`unit` is λ. At the temperature 0 a cloud shrinks, so its start sets the scale."""
        self.constraints = constraints
        self.wall = constraints.wall
        self.unit = unit
        self.is_hot = is_hot
        self.least_boost = boost
        self.boost = np.array(boost)
        self.root = constraints.covariance_root(cloud)
        self.steps = np.zeros(())
        self.misses = np.zeros((2, len(self.root)))
        """Their sum over the steps since the metric was chosen, and their mean before that."""
        self._set_metric()

    def state(self) -> dict[str, Array]:
        names = ("boost", "root", "steps", "misses")
        return {f"{self.wall.multipliers} {name}": getattr(self, name) for name in names}

    def _set_metric(self) -> None:
        self.wall.live.set({self.wall.metric: self.root / np.sqrt(self.unit * self.boost)})

    def ascend(self, cloud: Cloud, rate: float = 1.0) -> float:
        """Move ν toward the wall's prices. Returns the miss, in deviations of the functions."""
        live = self.wall.live
        multipliers = live.values[self.wall.multipliers]
        change = self.wall.price(self.constraints.means(cloud)) - multipliers
        live.set({self.wall.multipliers: multipliers + rate * change})
        miss = change @ self.root / (self.unit * self.boost)
        self.steps += 1
        self.misses[0] += miss
        return float(np.linalg.norm(miss))

    def worth(self) -> float:
        """Return the most that a miss of one deviation is worth in F."""
        return float(np.linalg.norm(self.wall.live.values[self.wall.multipliers] @ self.root))

    def rescale(self, cloud: Cloud, noise: float = 0.0, fewest: int = 1) -> None:
        """Choose the metric anew. So many steps tell a slow ascent from a cloud that lags."""
        miss = self.misses[0] / max(float(self.steps), 1)
        before = self.misses[1]
        if self.steps >= fewest:
            is_slow = miss @ miss > len(miss) * (noise + _MET / self.boost) ** 2
            is_slow &= miss @ before > before @ before / _GROWTH
            boost = self.boost * (_GROWTH if is_slow else 0.7)
            self.boost[...] = np.clip(boost, self.least_boost, _MOST_BOOST)
        self.misses[:] = 0 * miss, miss
        self.steps[...] = 0
        if self.is_hot:
            self.root[:] = self.constraints.covariance_root(cloud)
        self._set_metric()
