"""Maximum marginal likelihood. Each estimate has a hidden effect, from N(centre, 1)."""

import numpy as np

from efpcli import Measure, Problem, mean

ESTIMATES = np.array([2.9, 0.4, 1.7, -0.8, 3.6])
ERRORS = np.array([1.5, 0.5, 1.0, 2.0, 1.0])


def energy(effects, *, centre=0.0):
    """Return minus the log of the joint density, over that of the reference N(0, 1)."""
    misfit = (ESTIMATES - effects) ** 2 / (2 * ERRORS**2) + np.log(2 * np.pi * ERRORS**2) / 2
    return np.sum(misfit + (effects - centre) ** 2 / 2 - effects**2 / 2)


problem = Problem(mean(energy, Measure("effects", 5)), learn=["centre"], temperature=1)
