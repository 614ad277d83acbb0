"""A search for modes of a Gibbs measure that lie far from g, where no annealing path leads.

Particles start far out and descend. Importance sampling around the deepest of them estimates a
part of Z, so where that exceeds the whole as a pass measured it, the pass has missed a mode.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates.bridge import Bridge
from efpcli.estimates.budget import Budget
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.resample import normalised
from efpcli.problems.reference import Reference

_SCOUTS, _CENTRES, _DRAWS = 1024, 16, 4096
_WIDTHS = (2, 4, 8, 16)
"""Of the start, in units of the reference's."""
_MOST_MOVES = 150
"""Enough to descend from the widest start, as a Hamiltonian step halves the distance or so."""


def scouted_log_z(bridge: Bridge, budget: Budget) -> float:
    problem, rng, precision = bridge.field.problem, bridge.rng, bridge.field.precision
    reference, dimension = problem.reference, problem.dimension

    def depth(points: Array) -> Array:
        total = bridge.energies(Cloud.of(points, precision)) + reference.potential(points)
        return np.where(np.isnan(total), -np.inf, -total)

    widths = reference.std * np.resize(_WIDTHS, _SCOUTS)[:, None]
    sampler = bridge.sampler(widths * rng.standard_normal((_SCOUTS, dimension)))
    longest = min(float(bridge.steps[-1]), 0.05 * reference.std**2)
    for move in range(_MOST_MOVES):
        # Far modes are narrower than those on which the step was tuned.
        bridge.move(sampler, 1.0, longest / 4 ** (move % 3), 1 / dimension)
        if budget.left() < 0:
            break
    points = sampler.cloud.points().astype(float)
    centres = points[np.argsort(-depth(points))[:_CENTRES]]
    draws = np.repeat(centres, _DRAWS // _CENTRES, axis=0)
    draws += reference.std * rng.standard_normal(draws.shape)
    bell = Reference(reference.std, dimension)
    proposal = np.logaddexp.reduce([-bell.potential(draws - centre) for centre in centres])
    return normalised(depth(draws) - proposal)[1] - math.log(_DRAWS / _CENTRES)
