"""The whole numbers and temperatures that a spec's steps and horizons stand for."""

import math
from dataclasses import dataclass
from typing import Self

from efpcli.errors import SettingError
from efpcli.spec.schema import Spec

MOST_STEPS = 10**9
USUAL_INNER_HORIZON = 2.0


def whole(value: float) -> int:
    """Round down, with a tolerance: 0.29 × 100 is 28.999… in floating point."""
    return math.floor(value * (1 + 1e-12) + 1e-9)


def _steps(spec: Spec, horizon_key: str, step_key: str) -> int:
    horizon, step = spec.get(horizon_key), spec.get(step_key)
    count = whole(horizon / step)
    if count < 1:
        raise SettingError(step_key, f"{step:g} is longer than {horizon_key} ({horizon:g})")
    if count > MOST_STEPS:
        raise SettingError(
            step_key, f"{step:g} makes {count:.3g} steps of {horizon_key}; the limit is 1e9"
        )
    return count


def with_horizons(spec: Spec) -> Spec:
    """Fill in the horizons that the spec leaves out."""
    horizon = spec.inner.horizon or USUAL_INNER_HORIZON
    values = {"inner.horizon": horizon, "inner.first_horizon": spec.inner.first_horizon or horizon}
    if spec.anneal:
        values["anneal.horizon"] = spec.anneal.horizon or spec.outer.horizon / 2
    return spec.changed(values)


@dataclass(frozen=True)
class Schedule:
    spec: Spec
    epochs: int
    first_steps: int
    later_steps: int
    inner_step: float
    outer_step: float

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """`spec` has its horizons filled in, and no `auto`."""
        if spec.anneal and spec.get("anneal.horizon") > spec.outer.horizon:
            raise SettingError("anneal.horizon", "is past outer.horizon: the run would end hot")
        later_steps = _steps(spec, "inner.horizon", "inner.step")
        return cls(
            spec,
            _steps(spec, "outer.horizon", "outer.step"),
            _steps(spec, "inner.first_horizon", "inner.step"),
            later_steps,
            float(spec.inner.step),
            float(spec.outer.step),
        )

    @property
    def rate(self) -> float:
        """αΔt, the share of the measure that an epoch renews."""
        return self.spec.outer.learning_rate * self.outer_step

    def steps(self, epoch: int) -> int:
        """Sampler steps in an epoch, counted from 0."""
        return self.later_steps if epoch else self.first_steps

    def steps_before(self, epoch: int) -> int:
        return self.first_steps + (epoch - 1) * self.later_steps if epoch else 0

    def temperature(self, epoch: int) -> float:
        anneal, final = self.spec.anneal, self.spec.problem.temperature
        if anneal is None or anneal.horizon is None:
            return final
        time = epoch * self.outer_step
        if time + self.outer_step >= anneal.horizon * (1 - 1e-9):
            return final
        if anneal.schedule == "geometric":
            return float(anneal.start * (final / anneal.start) ** (time / anneal.horizon))
        progress = math.log1p(time) / math.log1p(anneal.horizon)
        return anneal.start / (1 + (anneal.start / final - 1) * progress)
