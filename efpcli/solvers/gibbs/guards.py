"""Importance samples that keep `newton` from losing a light cluster, under a steep loss.

A row that no particle covers asks for a step that would heap all the mass where no particle can
tell of it. So a quarter of the particles are guards: draws at many scales around the places on
which the rows with the largest residuals depend, however little mass those have.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, to_packs
from efpcli.numerics.weights import systematic
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field

_CENTRES = 48
"""Enough for every light cluster to have one, while each keeps a few guards."""
_SCALES = 2 * 4.0 ** -np.arange(6)
"""Of the cloud's spread."""


class Guards:
    """The defensive draws of one round."""

    def __init__(
        self, field: Field, cloud: Cloud, masses: Array, theta: Array, rng: np.random.Generator
    ) -> None:
        """Choose the guards' centres, before the cloud is resampled."""
        self.field = field
        self.cloud = cloud
        self.theta = theta
        self.features = FeatureMatrix(field, cloud, hold=False)
        points = cloud.points().astype(float)
        needed = masses * (
            np.abs(self.features.energies((theta / (np.abs(theta).max() or 1)) ** 2)) + 1e-100
        )
        self.centres = points[systematic(needed / needed.sum(), _CENTRES, rng)]
        spread = np.sqrt(masses @ (points - masses @ points) ** 2)
        self.spread = np.maximum(spread, 1e-6 * field.problem.reference.std)

    def post(self, log_z: float, rng: np.random.Generator) -> Array:
        """Place guards among draws from the Gibbs measure.

        Returns the log weight of every point.
        """
        points = self.cloud.points().astype(float)
        problem = self.field.problem
        count, dimension = points.shape
        guards = len(points) // 4
        steps = (
            rng.choice(_SCALES, (guards, 1))
            * self.spread
            * rng.standard_normal((guards, dimension))
        )
        points[rng.choice(count, guards, replace=False)] = rng.choice(self.centres, guards) + steps
        self.cloud.packs[:] = to_packs(points, self.field.precision)
        squares = np.array(
            [np.sum(((points - one) / self.spread) ** 2, axis=1) for one in self.centres]
        )
        parts = [
            np.logaddexp.reduce(-squares / (2 * scale**2)) - dimension * math.log(scale)
            for scale in _SCALES
        ]
        log_guards = np.logaddexp.reduce(parts) - np.log(math.sqrt(2 * math.pi) * self.spread).sum()
        log_guards += math.log(guards / (_CENTRES * len(_SCALES)))
        logs = (
            -self.features.energies(self.theta)
            - self.field.tilt(self.cloud)
            - problem.reference.potential(points)
        )
        return np.asarray(logs - np.logaddexp(log_guards, logs - log_z + math.log(count - guards)))
