"""Stationary measures of any F on fixed points, by Newton's method.

A measure is held by its field w, as m ∝ base × exp(−w / λ), and is stationary when w = δF/δm (m).
With C the covariance under m and H the curvature of F, a step solves (1 + HC / λ) s = δF/δm − w
by conjugate gradients. It stops at a direction in which V^σ curves down, and must lower V^σ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.newton import conjugate_gradients, newton
from efpcli.numerics.weights import normalised
from efpcli.problem.field.restriction import Restriction

_TOLERANCE, _LOOSE_TOLERANCE = 1e-8, 1e-4
"""In λ: the gap between a measure and its dual bound at which it counts as stationary, and at which
it does if rounding lets no step lower V^σ."""
_MOST_DIRECTIONS, _RESIDUAL = 60, 1e-5
"""Of conjugate gradients. An inexact step serves, since a line search follows."""


class Iterate(NamedTuple):
    """A measure on the points."""

    field: Array
    masses: Array
    loss: float
    """F, but for any linear terms that the base holds."""
    value: float
    """V^σ."""
    mismatch: Array
    """δF/δm − w, less its mean."""
    f: Array
    stationary: bool = False


def stationary_measure(
    restriction: Restriction,
    log_base: Array,
    field: Array,
    temperature: float,
    steps: int = 200,
    allowed: Callable[[Array], bool] = lambda masses: True,
) -> Iterate:
    """Descend from a field until the measure is stationary, among masses that are `allowed`."""

    def at(field: Array) -> Iterate:
        masses, log_z = normalised(log_base - field / temperature)
        masses[masses < 1e-200] = 0  # subnormal numbers are slow
        loss, derivative, f = restriction.evaluate(masses)
        value = loss - float(masses @ field) - temperature * log_z
        mismatch = derivative - field
        return Iterate(field, masses, loss, value, mismatch - masses @ mismatch, f)

    def gap(state: Iterate) -> float:
        logs = log_base - state.field / temperature
        return normalised(logs - state.mismatch / temperature)[1] - normalised(logs)[1]

    def directions(state: Iterate) -> list[Array]:
        if not gap(state) > _TOLERANCE:
            return []
        masses = state.masses
        curvature = restriction.curvature(masses, state.f)

        def times(change: Array) -> Array:
            curved = curvature(masses * change)
            return np.asarray(change + (curved - masses @ curved) / temperature)

        step = conjugate_gradients(times, state.mismatch, masses, _MOST_DIRECTIONS, _RESIDUAL)
        return [step, state.mismatch]

    def tried(state: Iterate, change: Array) -> tuple[Iterate, float] | None:
        ahead = state.field + change
        if not allowed(normalised(log_base - ahead / temperature)[0]):
            return None
        trial = at(ahead)
        slack = 1e-14 * (abs(state.loss) + float(abs(state.field) @ state.masses))
        fall = (state.value - trial.value + slack) / temperature
        if 0 <= fall < _TOLERANCE + slack / temperature:
            # Far from a solution a step may gain little too, and must not be the last.
            fall = 0 if gap(state) < _LOOSE_TOLERANCE else math.inf
        return trial, fall

    state, reason = newton(at(field), directions, tried, steps, _TOLERANCE)
    is_near = reason == "flat" or (reason in ("solved", "stuck") and gap(state) < _LOOSE_TOLERANCE)
    return state._replace(stationary=is_near)
