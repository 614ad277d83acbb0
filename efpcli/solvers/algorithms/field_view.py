"""`field`, as the user's algorithm sees it. Its public names are promised: see the manual."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError, suggest
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.jit.kernels.program import Program, Stage
from efpcli.problem.field.field import NO_REFERENCE, Field, batch_order
from efpcli.problem.field.target import part
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.spec.schedule import Schedule


class FieldView:
    """The clock, F and its derivative, for the user's `step`."""

    def __init__(
        self,
        problem: MeasureProblem,
        field: Field,
        schedule: Schedule,
        cloud: Cloud,
        tallying: Sequence[Stage],
    ) -> None:
        self._problem = problem
        self._field = field
        self._schedule = schedule
        self._tallying = Program(tallying, field.team)
        self._followed: tuple[Array, Array, Cloud] | None = None
        self._objective: Objective | None = None
        field.keep_features(cloud)
        self._blocks = cloud.blocks
        self._kept = field.space.kept_size
        self._on_rows: dict[str, tuple[bytes, Field]] = {}
        """The fields over all the rows in their own order, and over the last chosen ones."""
        self.of_measures: dict[str, FieldView] = {}
        self.rows = field.problem.rows
        self.evaluations = 0.0
        self.learned: dict[str, Any] = {}
        self.step = schedule.inner_step
        self.outer_step = schedule.outer_step
        self.rate = schedule.rate
        self.begin(0, 0)

    def __getitem__(self, name: str) -> "FieldView":
        if name not in self.of_measures:
            raise InputError(
                f"there is no measure {name!r}; {suggest(str(name), self.of_measures)}"
            )
        return self.of_measures[name]

    def begin(self, epoch: int, turn: int, others_move: bool = False) -> None:
        """Set the clock and the batch for a step, which is number `turn` of its epoch."""
        schedule = self._schedule
        field = self._field
        self.epoch = epoch
        self.iteration = schedule.steps_before(epoch) + turn
        self.time = epoch * schedule.outer_step
        self.temperature = schedule.temperature(epoch)
        self.ends_epoch = turn == schedule.steps(epoch) - 1
        field.space.window[:] = part(0, field.problem.rows, field.target.batch, self.iteration)
        if others_move or not turn or field.target.batch < field.problem.rows:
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

    def _over(self, rows: Any) -> tuple[Field, Array | slice]:
        """Return a field over some rows, and their places among all."""
        problem = self._problem
        is_all = isinstance(rows, str) and rows == "all"
        places: Any = slice(None)
        if not is_all:
            with contextlib.suppress(IndexError):
                places = np.arange(self.rows)[rows if isinstance(rows, slice) else np.asarray(rows)]
            if np.ndim(places) != 1 or not len(places):
                raise InputError(f"rows must be 'all', or some indices below {self.rows}")
        kind, key = ("all", b"") if is_all else ("some", places.tobytes())
        if kind not in self._on_rows or self._on_rows[kind][0] != key:
            some = problem.on(problem.data.train.take(places))
            self._on_rows[kind] = key, Field(some, self._field.precision, self._field.team)
        return self._on_rows[kind][1], places

    def _fit(self) -> Any:
        """Return the one term that is a loss of some means."""
        fits = [term for term in self._problem.means.terms if term is not self._problem.constraints]
        if len(fits) != 1:
            raise InputError(f"a residual needs one loss of some means, and F has {len(fits)}")
        return fits[0]

    def _shaped(self, name: str, values: Any, places: Array | slice = slice(None)) -> Array:
        """Return an array for all the rows, or for just the chosen ones, as one for those."""
        rows, outputs = self._fit().shape
        chosen = len(np.arange(rows)[places])
        array = np.asarray(values, float)
        if array.size not in (chosen * outputs, rows * outputs):
            raise InputError(f"{name} must have shape {(rows, outputs)}, not {array.shape}")
        array = array.reshape(-1, outputs)
        return array[places] if len(array) == rows else array

    def _follow(self, points: Array, masses: Array, keeps: bool) -> Cloud:
        """Aim the step's own field at a measure, unless it is aimed there already."""
        field = self._field
        last = self._followed
        if (
            last
            and np.array_equal(last[0][0], points[0])
            and np.array_equal(last[0], points)
            and np.array_equal(last[1], masses)
        ):
            field.space.kept_size = 0
            return last[2]
        cloud = Cloud.of(points, field.precision, masses)
        field.space.kept_size = self._kept if keeps and cloud.blocks == self._blocks else 0
        field.follow(cloud)
        self._tallying.run(0, 1)
        self._followed = points.copy(), masses, cloud
        return cloud

    def derivative(
        self, particles: Any, weights: Any = None, *, at: Any = None, rows: Any = None,
        residual: Any = None,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Return δF/δm (m, ·) and its gradient, at the particles of m or at other points."""
        field = self._field
        points, masses = self._measure(particles, weights)
        if rows is None and residual is None:
            cloud = self._follow(points, masses, keeps=at is None)
        else:
            is_batch = rows is None and field.target.batch < self.rows
            batch = batch_order(self.rows)[slice(*field.space.window)] if is_batch else "all"
            field, places = self._over(batch if rows is None else rows)
            cloud = Cloud.of(points, field.precision, masses)
            if residual is None or field.problem.lone_fit is None:
                field.follow(cloud)
            if residual is not None:
                own = self._shaped(
                    "the residual", residual, places if self._fit().reads_rows else slice(None)
                )
                place = self._problem.means.terms.index(self._fit())
                field.problem.means.split(field.r)[place][1][:] = own
                field.set_residual(field.r)
        if at is not None:
            cloud = Cloud.of(self._points("at", at), field.precision)
        self.evaluations += cloud.count * field.share() * field.problem.rows / self.rows
        energy, gradient = field.potential(cloud, **NO_REFERENCE)
        return from_packs(energy, cloud.count)[:, 0], from_packs(gradient, cloud.count)

    def predictions(self, particles: Any, weights: Any = None) -> Array:
        """Return the means f (rows, outputs) of a measure."""
        points, masses = self._measure(particles, weights)
        f = self._over("all")[0].predict(Cloud.of(points, self._field.precision, masses))
        return dict(self._problem.means.split(f))[self._fit()]

    def residual(self, f: Any) -> Array:
        """Return the gradient of the loss at some means, in their shape."""
        return np.asarray(self._fit().residual(self._shaped("f", f)))

    def reference(self, x: Any) -> tuple[Array, Array]:
        """Return U and its gradient, where g = e^(−U)."""
        points = self._points("x", x)
        reference = self._field.problem.reference
        return reference.potential(points), reference.gradients(points)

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
