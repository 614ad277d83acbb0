"""What steps get wrong: the bias of their length, and jumps that no gradient shows."""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.problem.field.field import Field
from efpcli.solvers.samplers.metric import MOST_DENSE

_HALVINGS = 14
"""A kink's error is then under a ten-thousandth of its first, and a jump's is still whole."""
_EDGE = 0.01
"""In λ: a jump that is too low to move the virial."""
_MOST_POINTS = 2048
"""They give a mean curvature to a few per cent, even where only a kink has any."""
_MILD, _LEAST_SHARE = 0.15, 0.25
"""A bias that is still of first order; and the share of it by which the modes' masses then move."""
_SEGMENTS, _FEWEST_JUMPS = 256, 3
"""Fewer may have met a singular pair, which is no edge."""


def step_bias(field: Field, points: Array, step: float) -> float:
    """Estimate by what share Euler–Maruyama inflates a variance, along the stiffest direction.

    That is hc/2, where c is the mean curvature of W over the length of one step's noise. So a kink
    counts too. The field must follow the points.
    """
    points = points[:_MOST_POINTS].astype(float)
    count, dimension = points.shape
    rng = np.random.default_rng(0)
    length = np.sqrt(2 * field.target.temperature * step)
    length = max(length, 300 * float(np.finfo(field.precision).eps * np.abs(points).mean()))
    noise = length * rng.standard_normal(points.shape)
    with np.errstate(all="ignore"):
        ends = (field.problem.domain.confined(points + sign * noise / 2) for sign in (1, -1))
        ahead, behind = (field.gradients(Cloud.of(end, field.precision)) for end in ends)
        change = np.nan_to_num(ahead - behind, posinf=0, neginf=0)
        change = field.problem.domain.tangential(points, change)
    if dimension > min(MOST_DENSE, count / 8):
        curvatures = np.sum(change * noise, axis=0) / np.sum(noise**2, axis=0)
    else:
        hessian = np.linalg.solve(noise.T @ noise, noise.T @ change)
        curvatures = np.linalg.eigvalsh(hessian + hessian.T) / 2
    curvature = max(float(curvatures.max()), 1e-300)
    narrowest = points.var(axis=0).min()
    bias = step * curvature / 2
    if field.problem.fits_rows and bias < _MILD and narrowest:
        # A fit's particles lie in thin sheets, whose thickness is a small part of any variance.
        bias *= np.clip(field.target.temperature / curvature / narrowest, _LEAST_SHARE, 1)
    return float(bias)


def largest_jump(field: Field, points: Array) -> float:
    """Return the height of W's jumps between the points, in units of λ, or 0 if it has none.

    Along a segment the gradient must add up to the change in W. The half in which it fails most is
    kept, again and again. Only a jump keeps its error. The field must follow the points.
    """
    domain = field.problem.domain
    precision = field.precision
    first = points[:_SEGMENTS].astype(float)
    last = np.roll(points, 1, axis=0)[:_SEGMENTS].astype(float)

    place = slice(1, 1 + domain.dimension)

    def at(x: Array) -> Array:
        """Return a row for each point: W, the point itself, and the gradient."""
        x = domain.confined(x)
        cloud = Cloud.of(x, precision)
        energy, gradient = (from_packs(one, len(x)) for one in field.potential(cloud))
        return np.hstack([np.where(np.isnan(energy), np.inf, energy), x, np.nan_to_num(gradient)])

    def error(a: Array, b: Array) -> Array:
        work = np.einsum("ij,ij->i", (b - a)[:, place], (a + b)[:, place.stop :]) / 2
        return np.asarray(np.nan_to_num(np.abs(b[:, 0] - a[:, 0] - work)))

    with np.errstate(all="ignore"):
        # Neither end is a particle, at which a singular pair would be infinite.
        a = at(0.99 * first + 0.01 * last)
        b = at(0.01 * first + 0.99 * last)
        for turn in range(_HALVINGS):
            middle = at((a + b)[:, place] / 2)
            left = (error(a, middle) > error(middle, b))[:, None]
            a = np.where(left, a, middle)
            b = np.where(left, middle, b)
            if turn == _HALVINGS - 4:
                earlier = error(a, b)
        errors = error(a, b)
        rounding = 30 * np.finfo(precision).eps * np.minimum(abs(a[:, 0]), abs(b[:, 0]))
        steady = np.abs(errors - earlier) <= 0.05 * errors
    jumps = np.sort(np.where(steady & (errors > rounding), errors, 0))
    return float(jumps[-min(_FEWEST_JUMPS, len(jumps))]) / field.target.temperature


def has_edges(field: Field, points: Array) -> bool:
    """Whether W jumps among the points, or just beyond them, as at a wall that none has crossed."""
    beyond = field.problem.domain.confined(2 * points - np.roll(points, 7, axis=0))
    return largest_jump(field, beyond) > _EDGE
