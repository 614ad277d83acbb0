"""An interaction as a matrix over fixed points, and the test of whether F is convex."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.problems.domains.base import Domain, mesh, nearest
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem

_WINDOW, _REACH = 1.0, 5
"""In cells: a Gaussian that a lattice integrates to 1e-8, and where it has vanished."""
_PAIRS_AT_ONCE = 2**16
"""Their arrays stay in the cache."""
_POINTS, _ROUNDING = 192, 1e-6
"""Of a test for convexity, and the share of the largest eigenvalue that it puts down to noise."""


def pair_matrix(pair: TracedModel, x: Array) -> Array:
    """Return the interaction of every two points. What is not finite counts as 0."""
    matrix, rows = np.empty((len(x), len(x))), max(1, _PAIRS_AT_ONCE // len(x))
    for first in range(0, len(x), rows):
        some, rest = x[first : first + rows], x[first:]
        with np.errstate(all="ignore"):
            block = pair.values(np.repeat(some, len(rest), 0), np.tile(rest, (len(some), 1)))
        block = np.where(np.isfinite(block), block, 0).reshape(len(some), -1)
        matrix[first : first + rows, first:], matrix[first:, first : first + rows] = block, block.T
    return matrix


def own_pairs(pair: TracedModel, domain: Domain, nodes: Array, widths: Array) -> Array:
    """Return what each cell's pair with itself must count, for the sum over cells to be right.

    That is the integral of the interaction under a small window, less what the other cells give
    of it. For a smooth interaction it is its own value. A kink or a pole then costs little.
    """
    freedom = nodes.shape[1]
    unit, masses = np.polynomial.legendre.leggauss(24)
    radii, masses = _REACH * ((unit + 1) / 2) ** 2, masses * _REACH * (unit + 1) / 2
    turns = (np.arange(12) + 0.5) * math.pi / 6
    ways = (
        np.array([[-1], [1]]) if freedom == 1 else np.column_stack([np.cos(turns), np.sin(turns)])
    )
    masses = masses * (1 if freedom == 1 else radii * math.pi / 6)
    lattice = mesh(np.tile(np.arange(-_REACH, _REACH + 1), (freedom, 1)))
    lattice = lattice[lattice.any(axis=1)]
    offsets = np.vstack([(ways[:, None] * radii[:, None]).reshape(-1, freedom), lattice])
    weights = np.r_[np.tile(masses, len(ways)), -np.ones(len(lattice))]
    weights *= np.exp(-np.sum(offsets**2, axis=1) / (2 * _WINDOW**2))
    x, total = domain.placed(nodes), np.zeros(len(nodes))
    with np.errstate(all="ignore"):
        for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
            total += weight * pair.values(x, domain.placed(nodes + offset * widths))[:, 0]
    return np.where(np.isfinite(total), total, 0)


def _curves_up(matrix: Array) -> bool:
    """Whether a matrix has no negative eigenvalue among the changes that keep the whole mass."""
    centred = matrix - matrix.mean(axis=0) - matrix.mean(axis=1, keepdims=True) + matrix.mean()
    if not np.isfinite(centred).all():
        return False
    bends = np.linalg.eigvalsh((centred + centred.T) / 2)
    return bool(bends[0] >= -_ROUNDING * (abs(bends).max() + 1e-3 * abs(matrix).max()))


def is_convex(problem: Problem, near: Array, loss: bool = True) -> bool:
    """Test whether F is convex, at some points near its optimum and at draws from g.

    For an interaction or a functional, that is evidence and no proof. Without `loss`, only they are
    tested.
    """
    if loss and not problem.loss.convex:
        return False
    if not problem.coupling:
        return True
    rng = np.random.default_rng(0)
    for x in (near, problem.reference.sample(rng, 4 * _POINTS)):
        x = rng.permutation(np.unique(x.astype(float), axis=0))[:_POINTS]
        if problem.interaction and len(x) > 1:
            matrix = pair_matrix(problem.interaction, x)
            if problem.interaction.stages.singular_self:  # with itself, as with a point very near
                close = x + 1e-3 * (x[nearest(x, 1)[1][:, 0]] - x)
                own = problem.interaction.values(x, problem.domain.confined(close))
                np.fill_diagonal(matrix, own)
            if not _curves_up(matrix):
                return False
        if functional := problem.functional:
            x, data = x[: _POINTS // 8], problem.shown_train
            m = rng.dirichlet(np.full(len(x), 4.0))
            shifts = 1e-4 * (np.eye(len(x)) - m)
            ahead, behind = (
                np.array([functional.derivative(x, x, m + sign * one, data) for one in shifts])
                for sign in (1, -1)
            )
            if not _curves_up(ahead - behind):
                return False
    return True
