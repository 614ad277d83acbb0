"""Measuring the run of a system: all its measures, its constraints and what it has learned."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.series import series_mean
from efpcli.problem.terms.joint.constraints import Bounds
from efpcli.results.notices import Notice, warning
from efpcli.results.report import Joint, prefix_of
from efpcli.runs.measurement import Measurement
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts import series
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.algorithms.joint.together import Together

_ERRORS, _MET = 4.0, 2e-3
"""A mean meets its bound within so many standard errors, and this share of its deviation."""


def _labels(bounds: Bounds) -> Iterator[str]:
    """Name each entry, as `constraint.2` or, in an array, `constraint.2.0`."""
    for place, number in enumerate(bounds.numbers):
        own = np.flatnonzero(bounds.numbers == number)
        yield f"constraint.{number + 1}" + (f".{place - own[0]}" if len(own) > 1 else "")


class JointMeasurement(Measurement):
    """That of the first measure, with the figures of the whole system."""

    algorithm: Together

    def __init__(self, plan: Plan, algorithm: Together, team: ThreadTeam) -> None:
        super().__init__(plan, algorithm, team)
        self.system = algorithm.system
        pairs = zip(plan.members(), algorithm.members, strict=True)
        self.members = [Measurement(*pair, team) for pair in pairs]

    def losses(self) -> tuple[float, float]:
        """Return F, and the same with the first fit on its validation rows."""
        loss = self.algorithm.value()
        if not len(self.plan.problem.data.validation.z):
            return loss, math.nan
        train, validation = super().losses()
        return loss, loss + self.system.members[0].sign * (validation - train)

    def measure(self) -> tuple[Any, Any]:
        if len(self.members) == 1:
            return super().measure()
        names = [member.name for member in self.system.members]
        points, weights = zip(*(member.measure() for member in self.members), strict=True)
        return dict(zip(names, points, strict=True)), dict(zip(names, weights, strict=True))

    def readings(self, epoch: int) -> dict[str, float]:
        """Return the members' readings as one: the mean virial, and each spread as an axis."""
        found = self._numbers()
        parts = [member.readings(epoch) for member in self.members]
        for place, part in enumerate(parts[1:], 1):
            found[f"_spread_axis{100 * place}"] = part["_spread"]
            found[f"_spread_axis{100 * place}_error"] = part["_spread_error"]
        virials = [part["_virial"] for part in parts if "_virial" in part]
        return found | parts[0] | ({"_virial": float(np.mean(virials))} if virials else {})

    def _numbers(self) -> dict[str, float]:
        state = self.system.state
        values = state.live.values
        found = {}
        for name in self.system.learned:
            for index, value in enumerate(values[name].flat):
                found[f"learned.{name}" + (f".{index}" if values[name].ndim else "")] = float(value)
        for constraints in self.system.constraints:
            bounds = constraints.bounds
            means, variances = constraints.moments(state.clouds[bounds.place])
            for place, label in enumerate(_labels(bounds)):
                found[f"{label}.value"] = float(means[place])
                found[f"{label}.multiplier"] = float(values[bounds.multipliers][place])
                found[f"_{label}.deviation"] = math.sqrt(variances[place])
        return found

    def _late(self, rows: Rows, bounds: Bounds, form: str) -> Array:
        """Return the late mean and its error (2, entries), of some columns."""
        late = series.late_rows(self.plan.spec, rows)
        columns = (series.column(late, form.format(label)) for label in _labels(bounds))
        return np.array([series_mean(column) for column in columns]).T

    def joint(self, rows: Rows) -> Joint:
        found = Joint()
        if self.system.learned:
            found["learned"] = self.system.learned_values()
        every = [constraints.bounds for constraints in self.system.constraints]
        if every:
            found["constraints"] = self.system.constraint_records(
                [self._late(rows, bounds, "{}.value")[0] for bounds in every],
                [self._late(rows, bounds, "{}.multiplier")[0] for bounds in every],
            )
        return found

    def notices(self, rows: Rows) -> list[Notice]:
        """Warn of constraints that the late epochs break, beyond their noise."""
        found = []
        for bounds, _ in self.system.constraints:
            means, errors = self._late(rows, bounds, "{}.value")
            # At the temperature 0 the cloud shrinks to atoms, and only its start has a scale.
            scaled = rows if self.plan.problem.temperature else rows[:1]
            deviations = self._late(scaled, bounds, "_{}.deviation")[0]
            allowed = _ERRORS * np.where(np.isfinite(errors), errors, 0) + _MET * deviations
            for place in np.flatnonzero(~(bounds.violation(means) <= allowed))[:1]:
                text = (
                    f"Constraint {bounds.numbers[place] + 1} is not met: its mean is "
                    f"{means[place]:.4g}, and its bound {bounds.bounds[place]:g}. Raise "
                    "outer.horizon. If its multiplier goes on growing, the bound leaves no room."
                )
                found.append(warning("constraint_broken", text))
        return found

    def arrays(self) -> dict[str, Array]:
        members = enumerate(self.members)
        return {prefix_of(j) + key: one for j, m in members for key, one in m.arrays().items()}

    def snapshot(self, epoch: int, whole: bool = False) -> dict[str, Any]:
        parts = enumerate(member.snapshot(epoch, whole) for member in self.members)
        return {prefix_of(j) + key: one for j, part in parts for key, one in part.items()}
