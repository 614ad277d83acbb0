"""The mean field: how a measure becomes the target that samplers move toward."""

from dataclasses import dataclass, replace

import numpy as np

from efpcli.compiler.kernel import Kernel, Native
from efpcli.compiler.primitives import call
from efpcli.compiler.signature import LANES, Array, Doubles, Packs, Struct, aligned_zeros
from efpcli.fields.mean import FeatureMean, Workspace, workspace
from efpcli.fields.target import Target, part, part_count, potential
from efpcli.kernels.cloud import BLOCK, PACKS, Cloud
from efpcli.kernels.threads import ThreadTeam, TimeSlicer
from efpcli.problems.models.base import Functional
from efpcli.problems.problem import Problem

_KEPT_BYTES = 2**21
"""Features are kept between a prediction and the gradient if they fit in this much cache."""


@dataclass
class Response(Struct):
    target: Target
    derivative: int
    parameter: float
    f: Doubles
    y: Doubles
    r: Doubles
    condense: int  # a shortcut's, or 0


GIVEN, DERIVED = 0, 1


@Kernel
def respond(job: Response, task: int, worker: int) -> None:
    """Aim the target at r, on the rows of the window. As the task `DERIVED`, r is first ∂ℓ/∂f."""
    window, outputs = job.target.space.window, job.target.space.rows.outputs
    start, rows = window[0] * outputs, window[1] - window[0]
    r, residual = job.r + start, job.target.residual + start
    if task == DERIVED:
        call(job.derivative, job.f + start, job.y + start, r, rows, outputs, job.parameter)
    if job.condense:
        call(job.condense, job.target.space.rows, r, residual)
    else:
        for index in range(rows * outputs):
            residual[index] = r[index]


@dataclass
class _Probe(Struct):
    target: Target
    x: Packs
    slope: Packs
    energy: Packs


@Kernel
def _probe(job: _Probe, block: int, worker: int) -> None:
    start = block * PACKS * job.target.space.rows.dimension
    x, slope = job.x + start, job.slope + start
    potential(job.target, x, block, 0, worker, slope, job.energy + block * PACKS)


class Field:
    """The target of a problem. Subclasses say how it follows a measure."""

    def __init__(
        self, problem: Problem, space: Workspace, gradient: Native, precision: str, team: ThreadTeam
    ) -> None:
        self.problem = problem
        self.precision = precision
        self.team = team
        self.space = space
        reference = problem.reference
        self.target = Target(
            space,
            gradient.address(precision),
            np.zeros((problem.rows, problem.model.outputs), precision),
            problem.rows,
            problem.settings.temperature,
            reference.std**-2 if reference.gaussian else 0.0,
            reference.callback(precision),
            1.0,
        )
        self._slicer = TimeSlicer()

    def follow(self, cloud: Cloud) -> None:
        """Aim at the best response to this measure."""
        raise NotImplementedError

    def choose_rows(self, batches: int, turn: int) -> None:
        """Use only as many rows as so many batches take, and others on the next turn."""
        if self.target.batch < self.problem.rows:
            self.space.window[:] = part(0, self.problem.rows, batches * self.target.batch, turn)

    def share(self) -> float:
        """The fraction of the training set in one gradient."""
        first, last = self.space.window.tolist()
        rows: int = last - first
        return rows / part_count(rows, self.target.batch) / self.problem.rows

    def potential(self, cloud: Cloud, reference: bool = True) -> tuple[Array, Array]:
        """W and its gradient at each particle, as packs; without the reference, DF alone."""
        target = self.target if reference else replace(self.target, stiffness=0.0, reference=0)
        job = _Probe(target, cloud.packs, cloud.zeros(cloud.dimension), cloud.zeros(1))
        self.team.run(_probe.address(self.precision), job, cloud.blocks, self._slicer)
        self.problem.model.raise_pending()
        return job.energy, job.slope


class SumField(Field):
    """For a finite sum, all that the target needs of a measure is the residual r."""

    def __init__(self, problem: Problem, precision: str, team: ThreadTeam, batch: int = 0) -> None:
        z, y = problem.data.train
        self.mean = FeatureMean(problem.model, z, precision, team, batched=batch > 0)
        shortcut = self.mean.shortcut
        gradient = (shortcut or problem.model).gradient
        super().__init__(problem, self.mean.sums.space, gradient, precision, team)
        self.target.batch = batch or problem.rows
        if shortcut:
            self.target.residual = np.zeros(shortcut.size, precision)
        loss, f = problem.loss, self.mean.sums.f
        self.response = Response(
            self.target, loss.derivative.address(), loss.parameter,
            f, np.ascontiguousarray(y), np.zeros_like(f),
            shortcut.condense.address(precision) if shortcut else 0,
        )  # fmt: skip
        self.respond = respond.address(precision)

    def follow(self, cloud: Cloud) -> None:
        self.mean.update(cloud)
        self.team.launch(self.respond, self.response, DERIVED, DERIVED + 1)

    def set_residual(self, r: Array) -> None:
        self.response.r[:] = r
        self.team.launch(self.respond, self.response, GIVEN, GIVEN + 1)

    def keep_features(self, cloud: Cloud) -> None:
        """For a caller whose every gradient is taken where the last prediction was."""
        rows, itemsize = self.problem.rows, cloud.packs.itemsize
        fits = cloud.blocks * BLOCK * rows * itemsize <= _KEPT_BYTES
        if (
            self.problem.model.keeps
            and fits
            and self.target.batch == rows
            and not self.mean.shortcut
        ):
            self.space.kept = aligned_zeros((cloud.blocks, rows * PACKS, LANES), self.precision)
            self.space.kept_size = rows * PACKS


class FunctionalField(Field):
    """The user's own functional, which is handed the whole measure."""

    def follow(self, cloud: Cloud) -> None:
        assert isinstance(self.problem.model, Functional)
        self.problem.model.follow(cloud, self.problem.data.train)


def make_field(
    problem: Problem, precision: str, team: ThreadTeam, batch: int | None = None
) -> Field:
    if isinstance(problem.model, Functional):
        space = workspace(problem.model, problem.data.train.z, precision, team)
        return FunctionalField(problem, space, problem.model.gradient, precision, team)
    if batch is None or batch >= problem.rows:
        return SumField(problem, precision, team)
    # Batches are runs of rows, so a file sorted by its target must be shuffled first.
    shuffled = problem.data.train.take(np.random.default_rng(0).permutation(problem.rows))
    return SumField(problem.on(shuffled), precision, team, batch)
