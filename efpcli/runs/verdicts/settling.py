"""Whether a run has stopped changing: the drift of its loss and spread, against their noise.

A line is fitted to the second half of the run. Its rise counts as a drift if it is both larger
than noise could make it, and large enough to matter.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from efpcli import system
from efpcli.aliases import Array
from efpcli.results.notices import Notice, note, warning
from efpcli.runs.plan import Plan
from efpcli.samplers.base import inner_reach
from efpcli.spec.schedule import MILESTONES, cooling_time, longest_time

Row = dict[str, float]
_FEWEST_ROWS = 6
"""With fewer, a line and its noise cannot be told apart."""
_STANDARD_ERRORS = 3.0
"""Noise alone then makes a drift in about one run of 400."""
_LOSS_SHARE, _SPREAD_SHARE = 0.03, 0.05
"""Of V^σ, and of the spread itself."""
_FEWEST_EPOCHS = 100
"""Before `outer.horizon: auto` may stop."""


def _rise(epochs: Array, values: Array) -> tuple[float, float]:
    """Return the rise of the fitted line from end to end, and its standard error if the noise is
    AR(1).
    """
    x, y = (epochs - epochs.mean()) / np.ptp(epochs), values - values.mean()
    rise = float(x @ y / (x @ x))
    rest = y - rise * x
    if not (square := float(rest @ rest)):
        return rise, 0.0
    memory = min(max(float(rest[1:] @ rest[:-1]) / square + 3 / len(x), 0.0), 0.8)
    return rise, math.sqrt(square / (len(x) - 2) / (x @ x) * (1 + memory) / (1 - memory))


def _age(plan: Plan, epochs: float) -> float:
    """Return the run's age, in units of the time in which the reference pulls a particle back, and
    at most 1.
    """
    spec = plan.spec
    rate = spec.problem.temperature / plan.problem.reference.std**2
    return min(epochs * inner_reach(spec, float(spec.inner.step)) * rate, 1) if rate else 1


def _series(rows: Sequence[Row], key: str, first: float, last: float) -> Array:
    return np.array(
        [(row["epoch"], row[key]) for row in rows if key in row and first <= row["epoch"] <= last]
    )


def drift(plan: Plan, rows: Sequence[Row], strictness: float = 1.0) -> str | None:
    """Return what is still changing, in words, or None if nothing is."""
    first, last, temperature = rows[0], rows[-1], plan.spec.problem.temperature
    end, rows = last["epoch"], [row for row in rows if row["time"] >= cooling_time(plan.spec)]
    if len(_series(rows, "epoch", end / 2, end)) < _FEWEST_ROWS:
        return "it has too few epochs at its last temperature to tell"
    size = abs(last["train_loss"]) + temperature * np.nan_to_num(max(last["entropy"], 0))
    if not temperature:  # a loss on its way to 0 never stops halving
        size = max(size, 1e-4 * abs(first["train_loss"] - last["train_loss"]))
    spread = max(last.get("_spread", 0), 1e-6 * first.get("_spread", 0))
    # Another sample of as many particles would differ by its sampling error.
    spread_matters = max(_SPREAD_SHARE * spread, 2 * last.get("_spread_error", 0))
    for name, key, matters in (
        ("loss", "train_loss", _LOSS_SHARE * size),
        ("spread", "_spread", spread_matters),
    ):
        late, before = _series(rows, key, end / 2, end), _series(rows, key, end / 4, end / 2)
        if len(late) < _FEWEST_ROWS:
            continue
        rise, error = _rise(*late.T)
        # A young run drifts little for want of time. If the drift keeps its pace, it will add up.
        if (
            name == "spread"
            and len(before) > 2
            and 0 < rise * (earlier := _rise(*before.T)[0]) > earlier**2
        ):
            matters *= _age(plan, end)
        if abs(rise) > max(_STANDARD_ERRORS * error, matters / strictness):
            part = min(abs(rise) / max(abs(late[:, 1]).max(), 1e-300), 0.99)
            return (
                f"its {name} still {'rose' if rise > 0 else 'fell'} by {100 * part:.2g}% in "
                f"its second half"
            )
    return None


def may_stop(plan: Plan, rows: Sequence[Row]) -> bool:
    """Whether `outer.horizon: auto` may stop here.

    Stricter than the verdict at the end, and the more so the younger the run is.
    """
    epoch, cooled = int(rows[-1]["epoch"]), rows[-1]["time"] >= 2 * cooling_time(plan.spec)
    due = epoch >= _FEWEST_EPOCHS and epoch in MILESTONES and cooled
    return due and drift(plan, rows, 2 / _age(plan, epoch)) is None


def advice(plan: Plan, what: str, directory: Path) -> Notice:
    spec = plan.spec
    key = "outer.longest_horizon" if spec.outer.horizon == "auto" else "outer.horizon"
    command = system.command("resume", directory, "--set", f"{key}={4 * longest_time(spec):.10g}")
    meant = ", as outer.stop_early allows" * spec.outer.stop_early
    text = f"The run has not settled{meant}: {what}. To go on: {command}"
    return (note if meant else warning)("not_settled", text)
