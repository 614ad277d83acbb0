"""Whether a run has stopped changing: the drift of its loss and spread, against their noise.

A line is fitted to the second half of the run. Its rise counts as a drift if it is both larger
than noise could make it, and large enough to matter.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from efpcli import system
from efpcli.compiler.signature import Array
from efpcli.runs.plan import Plan, inner_reach
from efpcli.spec.schedule import MILESTONES, cooling_time, longest_time
from efpcli.store.reports import UNSETTLED

_FEWEST_ROWS = 6
_STANDARD_ERRORS = 3.0
_LOSS_SHARE, _SPREAD_SHARE = 0.03, 0.05
"""Of V^σ, and of the spread itself."""
_FEWEST_EPOCHS = 100
"""Before `outer.horizon: auto` may stop."""


def _rise(epochs: Array, values: Array) -> tuple[float, float]:
    """Of the fitted line from end to end, and its standard error if the noise is AR(1)."""
    x, y = (epochs - epochs.mean()) / np.ptp(epochs), values - values.mean()
    rise = float(x @ y / (x @ x))
    rest = y - rise * x
    if not (square := float(rest @ rest)):
        return rise, 0.0
    memory = min(max(float(rest[1:] @ rest[:-1]) / square + 3 / len(x), 0.0), 0.8)
    return rise, math.sqrt(square / (len(x) - 2) / (x @ x) * (1 + memory) / (1 - memory))


def drift(plan: Plan, rows: Sequence[dict[str, float]], strictness: float = 1.0) -> str | None:
    """What is still changing, in words, or None if nothing is."""
    last = rows[-1]
    late = [
        row
        for row in rows
        if 2 * row["epoch"] >= last["epoch"] and row["time"] >= cooling_time(plan.spec)
    ]
    if len(late) < _FEWEST_ROWS:
        return "it has too few epochs at its last temperature to tell"
    size = abs(last["train_loss"]) + plan.spec.problem.temperature * np.nan_to_num(
        max(last["entropy"], 0)
    )
    if not plan.spec.problem.temperature:  # a loss on its way to 0 never stops halving
        size = max(size, 1e-4 * abs(rows[0]["train_loss"] - last["train_loss"]))
    for name, key, share in (
        ("loss", "train_loss", _LOSS_SHARE),
        ("spread", "_spread", _SPREAD_SHARE),
    ):
        known = np.array([(row["epoch"], row[key]) for row in late if key in row])
        if len(known) >= _FEWEST_ROWS:
            rise, error = _rise(*known.T)
            scale = size if name == "loss" else max(known[:, 1].mean(), 1e-6 * rows[0].get(key, 0))
            # Another sample of as many particles would differ by its sampling error.
            matters = max(share * scale, 2 * last.get(f"{key}_error", 0)) / strictness
            if abs(rise) > max(_STANDARD_ERRORS * error, matters):
                way, part = (
                    "rose" if rise > 0 else "fell",
                    abs(rise) / max(abs(known[:, 1]).max(), 1e-300),
                )
                return f"its {name} still {way} by {min(part, 0.99):.0%} in its second half"
    return None


def may_stop(plan: Plan, rows: Sequence[dict[str, float]]) -> bool:
    """Stricter than the verdict at the end, as a young run drifts little for want of time."""
    spec, epoch = plan.spec, int(rows[-1]["epoch"])
    if (
        epoch < _FEWEST_EPOCHS
        or epoch not in MILESTONES
        or rows[-1]["time"] < 2 * cooling_time(spec)
    ):
        return False
    rate = spec.problem.temperature / plan.problem.reference.std**2
    relaxations = epoch * inner_reach(spec, float(spec.inner.step)) * rate
    return drift(plan, rows, 2 / min(relaxations, 1) if rate else 2) is None


def advice(plan: Plan, what: str, directory: Path) -> str:
    spec = plan.spec
    key = "outer.longest_horizon" if spec.outer.horizon == "auto" else "outer.horizon"
    command = system.command("resume", directory, "--set", f"{key}={4 * longest_time(spec):.10g}")
    meant = ", as outer.stop_early allows" * spec.outer.stop_early
    return f"{UNSETTLED}{meant}: {what}. To go on: {command}"
