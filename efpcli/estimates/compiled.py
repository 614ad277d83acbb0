"""Whether a problem's kernels, in some precision, compute what its formulas give in float64."""

from dataclasses import replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud, from_packs
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem
from efpcli.problems.user.faithful import telling_rows
from efpcli.tracing.graph import reached

_WORK, _MOST_POINTS, _FEWEST_ROWS, _MOST_ROWS = 2 * 10**6, 64, 8, 128
"""Operations of the formulas in NumPy, which take a hundredth of a second; the sample's size."""
_TOLERANCE = 2e-3
"""Of the terms' sizes: ten thousand roundings of float32, so it is a formula that has lost them."""


def _sums(model: TracedModel, x: Array, z: Array, own: bool = False) -> tuple[Array, Array]:
    """Return each point's mean over the rows of the value and the gradient, and of their sizes.

    With `own` the rows are the points, and a pair with itself counts as in the kernels.
    """
    points, rows = np.repeat(x, len(z), axis=0), np.tile(z, (len(x), 1))
    terms = np.column_stack(
        [model.values(points, rows) @ model.blend, model.gradients(points, rows)]
    )
    if own:
        same = (points == rows).all(axis=1)
        terms[same] = (
            0 if model.stages.singular_self else np.nan_to_num(terms[same], posinf=0, neginf=0)
        )
    terms = terms.reshape(len(x), len(z), -1)
    return terms.mean(axis=1), abs(terms).mean(axis=1)


def kernel_fault(problem: Problem, points: Array, precision: str, team: ThreadTeam) -> str | None:
    """Return `not finite` or `far off`, if W or its gradient is so at some of these points."""
    feature = problem.model if isinstance(problem.model, TracedModel) else None
    models = [
        m for m in (feature, problem.potential, problem.interaction, problem.reference.formula) if m
    ]
    size = sum(len(reached(model.slopes)) for model in models) + 1
    # The points that lie furthest out are the likeliest to overflow.
    far = np.argsort(-np.nan_to_num(abs(points - np.median(points, axis=0)).max(axis=1)))
    count = int(np.clip(np.sqrt(_WORK / size), 4, _MOST_POINTS))
    x = points[[*dict.fromkeys([*far[: count // 4], *range(min(len(points), count))])][:count]]
    x = x.astype(precision).astype(float)
    train, most = problem.data.train, int(np.clip(_WORK / size / count, _FEWEST_ROWS, _MOST_ROWS))
    unweighted = Data(*train.take(telling_rows(np.hstack(train), most)))
    problem = replace(problem.on(unweighted), functional=None)
    field, cloud = Field(problem, precision, team), Cloud.of(x, precision)
    field.follow(cloud)
    temperature, reference = problem.settings.temperature, problem.reference
    with np.errstate(all="ignore"):
        parts = []
        if feature and feature.predicts:
            field.set_residual(np.tile(feature.blend, (problem.rows, 1)))
            parts.append(_sums(feature, x, problem.data.train.z))
        if problem.potential:
            parts.append(_sums(problem.potential, x, problem.potential_rows(problem.data.train)))
        if problem.interaction:
            parts.append(_sums(problem.interaction, x, x, own=True))
        if reference.formula:
            mean, sizes = _sums(reference.formula, x, np.zeros((1, 0)))
            parts.append((temperature * mean, temperature * sizes))
        if not parts:
            return None
        left_out: dict[str, Any] = {"reference_weight": bool(reference.formula)} | (
            {} if feature else {"gradient": 0}
        )
        found = np.hstack(
            [from_packs(one, len(x)) for one in field.potential(cloud, stiffness=0.0, **left_out)]
        )
        exact, sizes = np.sum(parts, axis=0)
        if problem.domain.tangent:  # what points off the sphere moves nothing
            exact[:, 1:] += x * np.sum(x * (found - exact)[:, 1:], axis=1, keepdims=True)
        sound = np.isfinite(sizes).all(axis=1)
        if not np.isfinite(found[sound]).all():
            return "not finite"
        for part, unit in ((slice(1), temperature), (slice(1, None), temperature / reference.std)):
            error, scale = (
                np.linalg.norm(one[sound, part], axis=1) for one in (found - exact, sizes)
            )
            # One point may have been rounded across a jump.
            if sound.any() and np.sum(error > _TOLERANCE * (scale + np.median(scale) + unit)) > 1:
                return "far off"
    return None
