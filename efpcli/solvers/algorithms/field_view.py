"""`field`, as the user's algorithm sees it. Its public names are promised: see the manual."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.jit.kernels.program import Program, Stage
from efpcli.problem.field.field import NO_REFERENCE, Field
from efpcli.problem.field.target import part
from efpcli.problem.objective import Objective
from efpcli.spec.schedule import Schedule


class FieldView:
    """The clock, F and its derivative, for the user's `step`."""

    def __init__(
        self, field: Field, schedule: Schedule, cloud: Cloud, tallying: Sequence[Stage]
    ) -> None:
        self._field = field
        self._schedule = schedule
        self._tallying = Program(tallying, field.team)
        self._followed: tuple[Array, Array, Cloud] | None = None
        self._objective: Objective | None = None
        field.keep_features(cloud)
        self._blocks = cloud.blocks
        self._kept = field.space.kept_size
        self.evaluations = 0.0
        self.learned: dict[str, Any] = {}
        self.step = schedule.inner_step
        self.outer_step = schedule.outer_step
        self.rate = schedule.rate
        self.begin(0, 0)

    def begin(self, epoch: int, turn: int) -> None:
        """Set the clock and the batch for a step, which is number `turn` of its epoch."""
        schedule = self._schedule
        field = self._field
        self.epoch = epoch
        self.iteration = schedule.steps_before(epoch) + turn
        self.time = epoch * schedule.outer_step
        self.temperature = schedule.temperature(epoch)
        self.ends_epoch = turn == schedule.steps(epoch) - 1
        field.space.window[:] = part(0, field.problem.rows, field.target.batch, self.iteration)
        if not turn or field.target.batch < field.problem.rows:
            self._followed = None

    def _points(self, name: str, values: Any) -> Array:
        points = np.asarray(values, self._field.precision)
        width = self._field.problem.dimension
        if points.ndim != 2 or points.shape[1] != width or not len(points):
            raise InputError(f"{name} must have shape (count, {width}), not {points.shape}")
        return points

    def _measure(self, particles: Any, weights: Any) -> tuple[Array, Array]:
        points = self._points("the particles", particles)
        masses = np.ones(len(points)) if weights is None else np.asarray(weights, float)
        if masses.shape != (len(points),):
            raise InputError(f"the weights must have shape {(len(points),)}, not {masses.shape}")
        return points, masses / masses.sum()

    def derivative(
        self, particles: Any, weights: Any = None, *, at: Any = None
    ) -> tuple[Array, Array]:
        """Return δF/δm (m, ·) and its gradient, at the particles of m or at other points."""
        field = self._field
        points, masses = self._measure(particles, weights)
        last = self._followed
        if (
            last
            and np.array_equal(last[0][0], points[0])
            and np.array_equal(last[0], points)
            and np.array_equal(last[1], masses)
        ):
            cloud = last[2]
            field.space.kept_size = 0
        else:
            cloud = Cloud.of(points, field.precision, masses)
            field.space.kept_size = self._kept if at is None and cloud.blocks == self._blocks else 0
            field.follow(cloud)
            self._tallying.run(0, 1)
            self._followed = points.copy(), masses, cloud
        if at is not None:
            cloud = Cloud.of(self._points("at", at), field.precision)
        self.evaluations += cloud.count * field.share()
        energy, slope = field.potential(cloud, **NO_REFERENCE)
        return from_packs(energy, cloud.count)[:, 0], from_packs(slope, cloud.count)

    def reference(self, x: Any) -> tuple[Array, Array]:
        """Return U and its gradient, where g = e^(−U)."""
        points = self._points("x", x)
        reference = self._field.problem.reference
        return reference.potential(points), reference.slopes(points)

    def objective(self, particles: Any, weights: Any = None) -> float:
        """Return F(m), on all the training rows."""
        field = self._field
        points, masses = self._measure(particles, weights)
        if self._objective is None:
            self._objective = Objective(field.problem, field.precision, field.team)
        return self._objective(Cloud.of(points, field.precision, masses))

    def confine(self, x: Any) -> Array:
        """Return the points, put back on the domain."""
        points = self._points("x", x)
        return self._field.problem.domain.confined(points).astype(points.dtype, copy=False)
