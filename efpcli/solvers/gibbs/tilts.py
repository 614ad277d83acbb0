"""The Gibbs measures of all θ, formed on one set of weighted draws, and a search among them.

Where F is a potential and a loss of a few means, each stationary measure is such a tilt of g. A
loss that is not convex can have a deep well at means that no descent passes through.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.importance import Proposal
from efpcli.numerics.weights import normalised
from efpcli.problem.field.field import Field
from efpcli.problem.field.restriction import Restriction
from efpcli.solvers.gibbs.stationary import Iterate, settle

MOST_MEANS = 200
"""With more, they are too noisy under a few thousand draws."""
_DEEPEST = 50.0
"""In nats: a weight that counts for nothing."""
_SEARCHED, _SPREADS = 128, (0.2, 20.0)
"""The tilts that are tried, and their least and greatest spread in nats."""
_FEWEST_DRAWS = 30
"""The effective number that can speak for a tilt."""


class Tilts(NamedTuple):
    """Some draws with their features."""

    restriction: Restriction
    base: Array
    """Their log masses at θ = 0."""
    temperature: float

    @classmethod
    def drawn(
        cls, field: Field, theta: Array, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> "Tilts":
        """Draw from a proposal whose target is the Gibbs measure of θ."""
        sample = proposal.pruned().sample(rng, count)
        # Far out a weight is nil, and a feature may be too large for a sum to keep its digits.
        kept = sample.logs > sample.log_mass - _DEEPEST
        restriction = Restriction(field, Cloud.of(sample.points[kept], field.precision), whole=True)
        base = sample.logs[kept] - math.log(count) + restriction.features.energies(theta)
        return cls(restriction, base, field.problem.temperature)

    def settled(self, theta: Array, steps: int, least_draws: float = _FEWEST_DRAWS) -> Iterate:
        """Take Newton's steps from θ, while so many effective draws are left."""

        def is_allowed(masses: Array) -> bool:
            return bool(least_draws * (masses @ masses) < 1)

        energies = self.temperature * self.restriction.features.energies(theta)
        return settle(self.restriction, self.base, energies, self.temperature, steps, is_allowed)

    def deepest(self, rng: np.random.Generator) -> Array:
        """Return the θ of the least V^σ, among tilts of every size in random directions."""
        means = self.restriction.means
        matrix = self.restriction.features.matrix
        assert matrix is not None
        masses = normalised(self.base)[0]
        widths = np.sqrt(masses @ (matrix - masses @ matrix) ** 2)
        widths[widths <= 1e-9 * (masses @ abs(matrix))] = np.inf  # a constant tilts nothing
        ways = rng.normal(size=(_SEARCHED, len(widths)))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        slopes = np.geomspace(*_SPREADS, _SEARCHED)[:, None] * ways / widths

        def value(slope: Array) -> float:
            tilted, log_z = normalised(self.base - matrix @ slope)
            f = tilted @ matrix
            return means.value(f) - self.temperature * float(slope @ f + log_z)

        best = np.argmin(np.nan_to_num([*map(value, slopes)], nan=np.inf))
        return np.asarray(slopes[best] / means.shares)
