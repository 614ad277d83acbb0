"""Whether a run has stopped changing: the drift of its loss and spread, against their noise.

A line is fitted to the second half of the run. Its rise counts as a drift if it is both larger
than noise could make it, and large enough to matter.
"""

import math
import re

from efpcli.numerics.series import FEWEST_ROWS
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts import series
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.samplers.base import inner_reach, sampler_of

_STANDARD_ERRORS = 3.0
"""Noise alone then makes a drift in about one run of 400."""
_AMONG_MANY = 4.0
"""The same, where each of up to 64 coordinates has a chance."""
_SHARE = 0.05
"""Of λ(1 + H), for the loss, and of a variance itself: what counts as wrong."""
_OF_FALL = 5e-4
"""Of all that the loss has fallen: at the temperature 0 there is no other unit."""


def energy_unit(plan: Plan, rows: Rows) -> float:
    """Return λ(1 + H): the part of V^σ that no constant in F can change, and at least λ."""
    entropy = rows[-1]["entropy"]
    return plan.spec.problem.temperature * (1 + (entropy if 0 < entropy < math.inf else 0))


def _age(plan: Plan, epochs: float) -> float:
    """Return the run's age, in times that the reference takes to pull a particle back, up to 1.

    Steps that adapt have no common clock, and reach as far as the cloud is wide.
    """
    spec = plan.spec
    rate = spec.problem.temperature / plan.problem.reference.std**2
    if not (rate and plan.algorithm.scheduled) or sampler_of(spec.inner).adapts or spec.outer.jumps:
        return 1
    return min(epochs * inner_reach(spec, float(spec.inner.step)) * rate, 1)


def _spread_drift(plan: Plan, rows: Rows, late: Rows, key: str, strictness: float) -> float:
    """Return the share by which a variance still changes, or 0 if that does not matter."""
    values = series.column(late, key)
    if len(values) < FEWEST_ROWS:
        return 0.0
    last = rows[-1]
    end = rows[-1]["epoch"]
    rise, error = series.rise(late, key)
    # Two samples differ by chance, and most where a heavy tail has put one particle far out.
    by_chance = 2 * math.hypot(last[f"{key}_error"], series.column(late, f"{key}_error").max())
    matters = max(_SHARE * max(last[key], 1e-6 * rows[0].get(key, 0)), by_chance)
    before = [row for row in rows if end / 4 <= row["epoch"] <= end / 2 and key in row]
    # A young run drifts little for want of time. If the drift keeps its pace, it will add up.
    earlier = series.rise(before, key).value if len(before) > 2 else 0
    if rise * earlier > earlier**2:
        matters *= _age(plan, end)
    errors = _STANDARD_ERRORS if key == "_spread" else _AMONG_MANY
    return rise / values.max() if abs(rise) > max(errors * error, matters / strictness) else 0.0


def drift(plan: Plan, rows: Rows, strictly: bool = False) -> str | None:
    """Return what is still changing, in words, or None if nothing is.

    A run may stop only by a stricter test, and the stricter the younger it is.
    """
    strictness = 2 / _age(plan, rows[-1]["epoch"]) if strictly else 1.0
    late = series.late_rows(plan.spec, rows)
    temperature = plan.spec.problem.temperature
    if len(late) < FEWEST_ROWS:
        return "it has too few epochs at its last temperature to tell"
    fall = abs(rows[0]["train_loss"] - rows[-1]["train_loss"])
    matters = _SHARE * energy_unit(plan, rows) if temperature else _OF_FALL * fall
    rise, error = series.rise(late, "train_loss")
    if abs(rise) > max(_STANDARD_ERRORS * error, matters / strictness):
        size = f"{abs(rise) / temperature:.2g} λ" if temperature else f"{abs(rise):.2g}"
        return f"its loss still {'rose' if rise > 0 else 'fell'} by {size} in its second half"
    for key in filter(re.compile(r"_spread(_axis)?\d*").fullmatch, rows[-1]):
        share = _spread_drift(plan, rows, late, key, strictness)
        if share:
            name = "its spread" if key == "_spread" else "its spread along one axis"
            change = f"{'rose' if share > 0 else 'fell'} by {100 * min(abs(share), 0.99):.2g}%"
            return f"{name} still {change} in its second half"
    for key in (key for key in rows[-1] if key.startswith("learned.")):
        rise, error = series.rise(late, key)
        scale = max(abs(rows[-1][key]), abs(rows[-1][key] - rows[0][key]))
        if abs(rise) > max(_AMONG_MANY * error, _SHARE * scale / strictness):
            return f"{key.removeprefix('learned.')} still changed by {rise:.2g} in its second half"
    return None
