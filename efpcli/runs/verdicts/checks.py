"""A finished run's checks of its own steps: did they move it, were they accurate, is it at rest?

Each compares the particles with F itself, so it holds for a step of the user's as for `auto`.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.series import series_mean
from efpcli.problem.field.field import Field
from efpcli.results.notices import Notice, warning
from efpcli.runs.measuring.gauge import Gauge
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts import series
from efpcli.runs.verdicts.advice import sound_steps
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.diagnostics import accuracy
from efpcli.solvers.samplers.base import can_test, inner_reach, sampler_of
from efpcli.spec.schedule import Schedule

_MOVED = 0.01
"""Of each variance: a mean square of the particles' moves that leaves the start as it was."""
_BRIEF = 50
"""Epochs. A run that has had fewer is not frozen, only short."""
_BIASED = 0.04
"""The estimated bias of a variance. A little under the 5% that is wrong, as it is first order."""
_HEATED = 0.04
"""Of the temperature, for the same reason."""
_JUMP = 0.05
"""In λ. A jump of this height moves a mass by 5%."""
_IMBALANCE, _ERRORS = 0.05, 4.0
"""The virial may be off by this, and so many standard errors."""
_OWN_FIELD = 0.5
"""More of that, where each particle feels its own part of the field: the identity is that of
infinitely many."""


def _frozen(plan: Plan, field: Field, start: Array, points: Array, epochs: float) -> list[Notice]:
    spec = plan.spec
    embedded = plan.problem.domain.embedded
    if sampler_of(spec.inner).adapts or spec.start_from or start.shape != points.shape:
        return []
    moved = np.mean((embedded(points) - embedded(start)) ** 2, axis=0)
    spreads = embedded(start).var(axis=0)
    temperature = spec.problem.temperature
    if temperature:
        # A start that is right already may hold the particles, however long the noise shakes them.
        shaken = 2 * temperature * epochs * inner_reach(spec, float(spec.inner.step))
        stuck = shaken < spreads.mean() and np.all(moved <= _MOVED * spreads)
    else:
        stuck = not moved.any() and field.gradients(Cloud.of(points, field.precision)).any()
    if not stuck:
        return []
    text = "The particles have hardly moved from their start, so it is the start that is reported."
    return [warning("frozen", f"{text} {sound_steps(plan, 100)}")]


def _heated_by_partners(plan: Plan, points: Array) -> list[Notice]:
    """Warn where random partners add much to λ. A force that is wrong for a time diffuses too."""
    spec = plan.spec
    variance = sum(term.batch_variance(points) for term in plan.problem.terms)
    if not (variance and plan.problem.temperature):
        return []
    schedule = Schedule.of(spec)
    steps = 1 if plan.algorithm.round_is_step else schedule.later_steps
    lasts = schedule.inner_step * steps
    if sampler_of(spec.inner).kinetic:
        lasts /= float(spec.inner.friction)
    heat = variance * lasts / (2 * plan.problem.temperature)
    if heat <= _HEATED:
        return []
    enough = min(spec.particles, math.ceil(2 * (spec.inner.batch or 0) * heat / _HEATED))
    text = f"Random partners heat the particles by an estimated {heat:.0%} of the temperature."
    return [warning("overheated", f"{text} Set inner.batch to {enough}.")]


def _inaccurate(plan: Plan, field: Field, points: Array) -> list[Notice]:
    spec = plan.spec
    sampler = sampler_of(plan.spec.inner)
    if sampler.adjusted:
        return []
    jump = accuracy.largest_jump(field, points) if plan.parts else 0
    if jump > _JUMP:
        text = (
            f"F has a jump of {min(jump, 1e3):.2g} λ or so, which {spec.inner.sampler} cannot feel:"
        )
        remedy = sound_steps(plan, 1) if can_test(spec) else "Leave out inner.batch."
        return [warning("unfelt_jump", f"{text} it sees only the gradient. {remedy}")]
    overheated = _heated_by_partners(plan, points)
    if overheated:
        return overheated
    bias = 0 if sampler.kinetic else accuracy.step_bias(field, points, float(spec.inner.step))
    if bias > _BIASED:
        size = f"by about {bias / (1 - bias):.0%}" if bias < 0.3 else "by a half or more"
        text = (
            f"Steps of {spec.inner.step:g} are too long for this F: they inflate a variance {size}."
        )
        remedy = sound_steps(plan, _BIASED / 2 / bias)
        return [warning("step_bias", f"{text} {remedy}")]
    return []


def _unbalanced(plan: Plan, field: Field, points: Array, rows: Rows) -> list[Notice]:
    virial, error = series_mean(series.column(series.late_rows(plan.spec, rows), "_virial"))
    # A short run holds few independent clouds, and so cannot show how much they scatter.
    clouds = max(rows[-1]["time"] * plan.spec.outer.learning_rate / 4, 1)
    error = max(error, math.sqrt(2 / points.size / clouds))
    allowed = _IMBALANCE + _OWN_FIELD * plan.problem.has_field + _ERRORS * error
    # Across a jump the virial's identity does not hold.
    if not abs(virial - 1) > allowed or accuracy.has_edges(field, points):
        return []
    text = f"The cloud is not at equilibrium: its virial is {virial:.3g} ± {error:.2g}, not 1."
    remedy = sound_steps(plan, 1 / 4)
    if sampler_of(plan.spec.inner).adapts:
        remedy = "Raise outer.horizon, or set initial_std near the width that you expect."
    return [warning("off_equilibrium", f"{text} {remedy}")]


def check_steps(gauge: Gauge, rows: Rows, start: Array, drifts: bool) -> list[Notice]:
    """Return the first fault that is found in a run's steps, as the later ones follow from it.

    `start` is the first particles. A run that `drifts` is known not to be at equilibrium.
    """
    plan = gauge.plan
    points = gauge.algorithm.cloud.points().astype(float)
    field = gauge.followed()
    epochs = rows[-1]["epoch"]
    found = [] if drifts and epochs < _BRIEF else _frozen(plan, field, start, points, epochs)
    if found or not plan.spec.problem.temperature:
        return found
    return _inaccurate(plan, field, points) or (
        [] if drifts else _unbalanced(plan, field, points, rows)
    )
