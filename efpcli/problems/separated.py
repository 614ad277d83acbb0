"""A problem whose interaction separates, rewritten as features and a loss.

Their means are then all that a step needs, so it costs N operations and not N², and F has a
residual.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.problems.losses.quadratic import Quadratic
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem
from efpcli.problems.user.loss import padded
from efpcli.problems.user.modes import descended
from efpcli.tracing.graph import BOTH, Graph, Node, cost_of, rebuilt, tabulate
from efpcli.tracing.separation import Separation, separate
from efpcli.tracing.symbols import nodes_of

_POINTS, _ROWS = 64, 32
"""On which the rounding is judged, and the potential's valley is sought."""
_ROUNDING = 1e-4
"""Of the pairs' usual size, and of λ: what the separated sum may lose to cancellation."""
_PER_FEATURE = 16
"""Additions that a mean and its residual cost a particle, on each row."""


def _valley(problem: Problem, start: Array) -> Array:
    """Return where the potential and the reference will take the cloud's centre."""
    potential, temperature = problem.potential, problem.settings.temperature
    if potential is None:
        return start
    rows = problem.potential_rows(problem.data.train.thinned(_ROWS))

    reference = problem.reference

    def mean(function: Any, x: Array) -> Array:
        return np.asarray(function(np.repeat(x, len(rows), axis=0), rows).mean(axis=0)[None])

    with np.errstate(all="ignore"):
        end = descended(
            lambda x: mean(potential.values, x)[:, 0] + temperature * reference.potential(x),
            lambda x: mean(potential.gradients, x) + temperature * reference.slopes(x),
            start[None] + 1e-3, steps=25,
        )[0][0]  # fmt: skip
    return np.asarray(end if np.isfinite(end).all() else start)


def cancellation(problem: Problem, points: Array) -> float:
    """Return by what factor the separated sum's terms outweigh its value, or λ, at some points."""
    x, loss = points[:_POINTS].astype(float), problem.loss.plain
    assert isinstance(loss, Quadratic) and isinstance(problem.model, TracedModel)
    if not problem.settings.temperature:  # a cloud may shrink to a point, so g gives the scale
        x += problem.reference.std * np.random.default_rng(0).normal(size=x.shape)
    with np.errstate(all="ignore"):
        b = tabulate(problem.model.formula[loss.own :], len(x), x=x)
        b = np.column_stack([np.ones(len(x)), b])
        terms, pairs = abs(b) @ abs(loss.matrix) @ abs(b).T, abs(b @ loss.matrix @ b.T)
        return float(terms.mean() / (pairs.mean() + problem.settings.temperature + 1e-300))


def is_accurate(problem: Problem, points: Array, precision: str) -> bool:
    """Whether a problem, separated or not, loses little to cancellation at these points."""
    eps = float(np.finfo(precision).eps)
    return not problem.written or cancellation(problem, points) * eps <= _ROUNDING


def _is_exact(found: Separation, pair: TracedModel, x: Array) -> bool:
    """Whether the parts add up. A symmetric formula's parts need not be symmetric themselves."""
    b = np.column_stack([np.ones(len(x)), tabulate(found.features, len(x), x=x)])
    other, scale = np.roll(x, 1, axis=0), np.sum(abs(b) @ abs(found.matrix) * abs(b), axis=1).mean()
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
    graph, kept = found.features[0].graph, np.setdiff1d(np.arange(len(found.matrix)), alone)
    terms = (
        graph.parameter(f"alone.{k}", found.matrix[0, k]) * found.features[k - 1] for k in alone
    )
    matrix = np.pad(found.matrix[np.ix_(kept, kept)], (0, 1))
    matrix[0, -1] = matrix[-1, 0] = 1
    return [*(found.features[k - 1] for k in kept[1:]), graph.lift(sum(terms))], matrix


def _rewritten(problem: Problem, found: Separation, points: Array) -> Problem:
    (features, matrix), model = _merged(found), problem.model
    # The kernels want an output for each target, which a potential may still need.
    missing = max(problem.data.train.y.shape[1] - len(features), 0) * (not model.predicts)
    features, matrix = features + features[:1] * missing, np.pad(matrix, (0, missing))
    assert isinstance(model, TracedModel)
    own = model.formula if model.predicts else []

    def copy(roots: list[Node]) -> Any:
        def formula(graph: Graph, x: Any, z: Any) -> list[Node]:
            graph.limit = np.inf
            return rebuilt(roots, graph, {"x": x.nodes, "z": z.nodes}) if roots else []

        return formula

    def both(graph: Graph, x: Any, z: Any) -> Any:
        return nodes_of(graph, copy(own)(graph, x, z) + copy(features)(graph, x, z))

    size, data = problem.dimension, problem.data
    joined = TracedModel(both, size, model.inputs, irregular=model.irregular)
    joined.density = model.density
    train, validation = (
        one.with_targets(padded(one.y, joined.outputs)) for one in (data.train, data.validation)
    )
    rest = None if found.rest is None else TracedModel(copy([found.rest]), size, size, points)
    return replace(
        problem, model=joined, loss=Quadratic(matrix, problem.loss.plain, len(own)),
        interaction=rest,
        data=replace(data, train=train, validation=validation, source=data), written=problem,
    )  # fmt: skip


def separated(problem: Problem, points: Array, particles: float) -> tuple[Problem, list[Array]]:
    """Return the problem rewritten, if that is cheaper for so many particles, or else as it is.

    `points` are its start. Also returns the clouds on which its accuracy must be judged.
    """
    pair, x = problem.interaction, points[:_POINTS].astype(float)
    if not pair or not isinstance(problem.model, TracedModel):
        return problem, []
    found = separate(pair.formula[0], pair.stages.x, None)
    clouds = [x]
    if found and not problem.domain.tangent and problem.domain.name != "torus":
        centre = x.mean(axis=0) if problem.domain.compact else _valley(problem, x.mean(axis=0))
        clouds.append(x - x.mean(axis=0) + centre)
        # Near the origin a shift would only lengthen the sum.
        if np.linalg.norm(centre) > 4 * np.linalg.norm(x.std(axis=0)) + 1e-100:
            found = separate(pair.formula[0], pair.stages.x, centre) or found
    probes = problem.domain.sample(np.random.default_rng(0), _POINTS)
    with np.errstate(all="ignore"):
        if not (found and (_is_exact(found, pair, probes) or _is_exact(found, pair, x))):
            return problem, []

    def in_the_loop(node: Node | None) -> int:
        return 0 if node is None else 3 + cost_of([node], lambda one: one.depends == BOTH)

    saved = in_the_loop(pair.formula[0]) - in_the_loop(found.rest)
    if not saved * particles > _PER_FEATURE * len(found.features) * problem.rows:
        return problem, []
    return _rewritten(problem, found, probes), clouds
