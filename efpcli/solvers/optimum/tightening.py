"""A better dual bound, from a better linearisation of a convex F.

A stiff field magnifies a small error of m̄ in m̂, which makes the bound loose. Newton's steps on some
of m̂'s points undo that. Other points judge each step, and give the new bound. It falls short of V*
by about as much as the first exceed it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.newton import newton
from efpcli.numerics.weights import effective_share, normalised
from efpcli.problem.field.features import features_of
from efpcli.problem.field.field import Field
from efpcli.problem.terms.blocks import BlockDiagonal
from efpcli.solvers.algorithms.tilting import MeansLoss
from efpcli.solvers.gibbs.normaliser import Gibbs

MOST_MEANS = 4096
_RANK = 160
"""The stiff directions that a step knows of; and the points that stand for an interaction."""
_POINTS, _FEWEST = 4096, 100
"""Of m̂ that are reweighted, and the effective number of them that must be left."""


class _Linearisation(NamedTuple):
    """F's tangent at some means, and its best response on a sample of m̂."""

    f: Array
    weights: Array
    bounds: Array
    """Its dual bound in nats, up to a constant: by the points that are fitted, and by the
    others."""


def _leading_root(features: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return R with RRᵀ the leading part of the covariance of some features (n, k)."""
    centred = (features - weights @ features) * np.sqrt(weights)[:, None]
    size = features.shape[1]
    sketch = centred @ rng.standard_normal((size, min(_RANK, size)))
    squares, axes = np.linalg.eigh(sketch.T @ sketch)
    kept = squares > 1e-13 * squares.max(initial=0)
    return np.asarray(centred.T @ sketch @ (axes[:, kept] / np.sqrt(squares[kept])))


def _minorant(field: Field, x: Array) -> tuple[Callable[[Array], Array], Array, MeansLoss]:
    """Return features, their means at the points x of m̄, and a loss of them that lies below F."""
    problem = field.problem
    of_means = MeansLoss.of(problem)
    size = problem.means.size
    factors = [term.factors_at(x[:: 1 + len(x) // _RANK]) for term in problem.coupled]

    def of_pairs(points: Array) -> Array:
        columns = [points[:, :0], *(factor(points) for factor in factors)]
        return np.asarray(np.hstack(columns) / math.sqrt(problem.temperature))

    centre = of_pairs(x).mean(axis=0)

    def features(points: Array) -> Array:
        own = features_of(field, Cloud.of(points, field.precision))
        return np.hstack([own, of_pairs(points) - centre])

    unit = np.ones((len(centre), 1, 1))
    loss = MeansLoss(
        lambda f: of_means.value(f[:size]) + float(f[size:] @ f[size:]) / 2,
        lambda f: np.r_[of_means.gradient(f[:size]), f[size:]],
        lambda f: BlockDiagonal([*of_means.hessian(f[:size]).stacks, unit]),
    )
    return features, np.r_[field.f, 0 * centre], loss


def tightened(
    field: Field, x: Array, gibbs: Gibbs, rng: np.random.Generator
) -> tuple[float, float]:
    """Return in nats by how much the dual bound rises, and by how much V* exceeded it."""
    features, start, loss = _minorant(field, x)
    problem = field.problem
    origin = np.zeros_like(start)
    origin[: problem.means.size] = field.r * problem.means.shares / problem.temperature

    def sample(first: int) -> tuple[Array, Array]:
        """Return the log weights and the features. Light points count too, as they may gain."""
        own = slice(first, None, max(len(gibbs.points) // _POINTS, 2))
        return np.log(gibbs.weights[own]), features(gibbs.points[own])

    logs, table = sample(0)
    other_logs, other_table = sample(1)

    def at(f: Array, theta: Array) -> _Linearisation:
        weights, log_z = normalised(logs - table @ (theta - origin))
        other_log_z = normalised(other_logs - other_table @ (theta - origin))[1]
        return _Linearisation(
            f, weights, loss.value(f) - theta @ f - np.array([log_z, other_log_z])
        )

    def directions(now: _Linearisation) -> list[Array]:
        lack = now.weights @ table - now.f
        root = _leading_root(table, now.weights, rng)
        pushed = loss.hessian(now.f) @ root
        system = np.eye(root.shape[1]) + root.T @ pushed
        return [lack - root @ np.linalg.solve(system, lack @ pushed)]  # by Woodbury's identity

    def trial(now: _Linearisation, step: Array) -> tuple[_Linearisation, float]:
        ahead = at(now.f + step, loss.gradient(now.f + step))
        is_thin = effective_share(ahead.weights) < least_share
        return ahead, -math.inf if is_thin else float(np.min(ahead.bounds - now.bounds))

    first = at(start, origin)
    least_share = min(_FEWEST / len(logs), effective_share(first.weights) / 1.5)
    best = newton(first, directions, trial, steps=30, tolerance=0.01, most_halvings=12).state
    rises = best.bounds - first.bounds
    return float(rises.min()), float(rises.mean())
