"""A rewrite: an interaction of finite rank, k = Σ C_ij b_i(x) b_j(x′), becomes a moment term.

The means of the b are then all that a step needs, so it costs N operations and not N², and F has a
residual. The code also says of such an interaction that it separates.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.graph import BOTH, Graph, Node, cost_of, rebuilt, tabulate
from efpcli.jit.tracing.separation import Separation, separate
from efpcli.jit.tracing.symbols import nodes_of
from efpcli.numerics.descent import rough_minima
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.linear import Linear
from efpcli.problem.terms.losses.quadratic import Quadratic
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.pair import Pair
from efpcli.problem.terms.term import Term

_POINTS, _ROWS = 64, 32
"""On which the rounding is judged, and the potential's valley is sought."""
_ROUNDING = 1e-4
"""Of the pairs' usual size, and of λ: what the separated sum may lose to cancellation."""
_PER_FEATURE = 16
"""Additions that a mean and its residual cost a particle."""


class FiniteRank(Moment):
    """A quadratic form in the means of an interaction's factors."""

    way_of_summing = "means"
    description = "an interaction of finite rank"

    def cancellation(self, points: Array, temperature: float) -> float:
        loss = self.loss.plain
        assert isinstance(loss, Quadratic) and isinstance(self.model, TracedModel)
        with np.errstate(all="ignore"):
            b = tabulate(self.model.formula, len(points), x=points)
            b = np.column_stack([np.ones(len(points)), b])
            summands = abs(b) @ abs(loss.matrix) @ abs(b).T
            pairs = abs(b @ loss.matrix @ b.T)
            return float(summands.mean() / (pairs.mean() + temperature + 1e-300))


def pairing(problem: MeasureProblem) -> str:
    """Say how the interaction is computed, if there is one, as in "means and pairs"."""
    return " and ".join(dict.fromkeys(filter(None, (one.way_of_summing for one in problem.terms))))


def keeps_digits(problem: MeasureProblem, clouds: Sequence[Array], precision: str) -> bool:
    """Whether the terms lose little to cancellation at each of some clouds."""
    x = np.array([points[:_POINTS] for points in clouds], float)
    if not problem.temperature:  # a cloud may shrink to a point, so g gives the scale
        x += problem.reference.std * np.random.default_rng(0).normal(size=x.shape[1:])
    losses = (term.cancellation(one, problem.temperature) for term in problem.terms for one in x)
    return all(loss * np.finfo(precision).eps <= _ROUNDING for loss in losses)


def at_valley(problem: MeasureProblem, points: Array) -> Array:
    """Move a cloud to where the potential and the reference will take its centre."""
    rows = problem.data.train.thinned(_ROWS)
    potentials = [term.on(rows) for term in problem.terms if isinstance(term, Linear)]
    if problem.domain.compact or not (potentials and problem.has_field):
        return points

    def surface(x: Array, _: Array) -> tuple[Array, Array]:
        both = np.sum([term.summands(x).mean(axis=1) for term in potentials], axis=0)
        return (
            both[:, 0] + problem.temperature * problem.reference.potential(x),
            both[:, 1:] + problem.temperature * problem.reference.gradients(x),
        )

    start = points.mean(axis=0, dtype=float)
    with np.errstate(all="ignore"):
        end = rough_minima(surface, start[None] + 1e-3, steps=25)[0][0]
    return np.asarray(points - start + end if np.isfinite(end).all() else points)


def _is_exact(found: Separation, pair: TracedModel, x: Array) -> bool:
    """Whether the parts add up. A symmetric formula's parts need not be symmetric themselves."""
    b = np.column_stack([np.ones(len(x)), tabulate(found.features, len(x), x=x)])
    other = np.roll(x, 1, axis=0)
    scale = np.sum(abs(b) @ abs(found.matrix) * abs(b), axis=1).mean()
    part = np.sum(b @ found.matrix * np.roll(b, 1, axis=0), axis=1)
    rest = 0 if found.rest is None else tabulate([found.rest], len(x), x=x, z=other)[:, 0]
    # A singular pair with itself counts as 0, its separated part included.
    with_itself = np.sum(b @ found.matrix * b, axis=1) * pair.stages.singular_self
    errors = part + rest - pair.values(x, other)[:, 0], with_itself
    return bool(np.all(np.abs(errors) <= 1e-9 * (scale + np.abs(rest))))


def _merged(found: Separation) -> tuple[list[Node], Array]:
    """Join the features that meet only the constant into one, as |x|² is in |x − x′|²."""
    alone = 1 + np.flatnonzero(~found.crossed[1:, 1:].any(axis=1))
    if len(alone) < 2:
        return found.features, found.matrix
    graph = found.features[0].graph
    kept = np.setdiff1d(np.arange(len(found.matrix)), alone)
    terms = (
        graph.parameter(f"alone.{k}", found.matrix[0, k]) * found.features[k - 1] for k in alone
    )
    matrix = np.pad(found.matrix[np.ix_(kept, kept)], (0, 1))
    matrix[0, -1] = matrix[-1, 0] = 1
    return [*(found.features[k - 1] for k in kept[1:]), graph.lift(sum(terms))], matrix


def _copied(roots: list[Node], graph: Graph, x: Any, z: Any) -> Any:
    graph.limit = np.inf
    return nodes_of(graph, rebuilt(roots, graph, {"x": x.nodes, "z": z.nodes}))


def _rewritten(
    problem: MeasureProblem, pair: Pair, found: Separation, points: Array
) -> MeasureProblem:
    features, matrix = _merged(found)
    size = problem.dimension
    factors = TracedModel(functools.partial(_copied, features), size, 0)
    terms: list[Term] = [FiniteRank(factors, Quadratic(matrix))]
    if found.rest is not None:
        rest = TracedModel(functools.partial(_copied, [found.rest]), size, size, points)
        terms.append(Pair(rest, problem.domain))
    return problem.replacing(pair, *terms)


def _cost_in_the_loop(node: Node | None) -> int:
    return 0 if node is None else 3 + cost_of([node], lambda one: one.depends == BOTH)


def separated(
    problem: MeasureProblem, points: Array, particles: float, precision: str = "float64"
) -> MeasureProblem:
    """Return the problem rewritten, or else as it is. `points` are its start.

    The rewrite must be cheaper for so many particles, and keep its digits in the precision.
    """
    pair = next((term for term in problem.terms if isinstance(term, Pair)), None)
    if pair is None or pair.model.is_live:  # the matrix of a separated sum is worked out once
        return problem
    model = pair.model
    found = separate(model.formula[0], model.stages.x, None)
    if not found:
        return problem
    x = points[:_POINTS].astype(float)
    later = at_valley(problem, x)
    centre = later.mean(axis=0)
    # Near the origin a shift would only lengthen the sum.
    is_far = np.linalg.norm(centre) > 4 * np.linalg.norm(x.std(axis=0)) + 1e-100
    if is_far and problem.domain.is_convex:
        found = separate(model.formula[0], model.stages.x, centre) or found
    probes = problem.domain.sample(np.random.default_rng(0), _POINTS)
    with np.errstate(all="ignore"):
        if not (_is_exact(found, model, probes) or _is_exact(found, model, x)):
            return problem
    saved = _cost_in_the_loop(model.formula[0]) - _cost_in_the_loop(found.rest)
    if not saved * particles > _PER_FEATURE * len(found.features):
        return problem
    rewritten = _rewritten(problem, pair, found, probes)
    return rewritten if keeps_digits(rewritten, [x, later], precision) else problem


def wholly_separated(problem: MeasureProblem) -> MeasureProblem:
    """Return the problem rewritten, if all its interaction separates and float64 can hold that."""
    if not problem.coupling:
        return problem
    points = problem.reference.sample(np.random.default_rng(0), _POINTS)
    rewritten = separated(problem, points, math.inf)
    return rewritten if pairing(rewritten) == "means" else problem
