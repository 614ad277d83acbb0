"""The mean field: how a measure becomes the target that samplers move toward."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import LANES, Packs, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import BLOCK, PACKS, Cloud, from_packs
from efpcli.jit.kernels.program import Program, Stage
from efpcli.jit.kernels.threads import ThreadTeam, TimeSlicer
from efpcli.problem.field.interpreted import InterpretedTerms, add_answer
from efpcli.problem.field.moments import MomentSums
from efpcli.problem.field.response import Tally, Window, choose_rows, tally
from efpcli.problem.field.target import (
    OF_F,
    OF_MEANS,
    OF_REFERENCE,
    WEIGHED,
    Target,
    part_count,
    potential,
)
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.mean import Workspace
from efpcli.problem.terms.models.base import Rows
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.term import TermKernel

NO_REFERENCE: dict[str, Any] = {"stiffness": 0.0, "reference_weight": 0.0}
_KEPT_BYTES = 2**24
"""Features are kept between a prediction and the gradient if they fit in a usual last cache."""
_COSTLY, _KEPT_IF_COSTLY = 24, 2**27
"""With so many coordinates a feature costs more than a trip to memory, so more are kept."""


@dataclass
class _Probe(Struct):
    target: Target
    x: Packs
    gradient: Packs
    energy: Packs


@Kernel
def probe(job: _Probe, block: int, worker: int) -> None:
    start = block * PACKS * job.target.space.rows.dimension
    x = job.x + start
    gradient = job.gradient + start
    potential(job.target, x, block, 0, worker, gradient, job.energy + block * PACKS)


class Field:
    """The target of a problem, which follows a measure: its linearisation, in compiled form.

    `f` holds the means of the followed measure, and `r` the residual that the target has.
    """

    def __init__(
        self, problem: MeasureProblem, precision: str, team: ThreadTeam, batch: int = 0
    ) -> None:
        if not any(term.is_compiled for term in problem.terms):
            team = ThreadTeam(1)  # idle helpers would only take the cores from the user's library
        self.problem = problem
        self.precision = precision
        self.team = team
        self.evaluations = 0
        """The gradients that `potential` has taken."""
        self._slicer = TimeSlicer()
        self.f, self.r = np.zeros((2, problem.means.size))
        self._kernels: list[tuple[TermKernel, int]] = []
        self._gather_moments(batch)
        self._gather_terms()
        self.target = self._target(batch)

    def _gather_moments(self, batch: int) -> None:
        """Make their sums. The first that has the problem's rows leads, and so takes batches."""
        problem = self.problem
        self.lead: MomentSums | None = None
        self.moments: dict[Moment, MomentSums] = {}
        self._in_numpy = []
        parts = zip(problem.means.split(self.f), problem.means.split(self.r), strict=True)
        for (term, f), (_, r) in parts:
            if isinstance(term.model, NumpyModel):
                self._in_numpy.append((term, term.model, f, r))
                continue
            leads = not self.lead and (term.reads_rows or len(f) == problem.rows == 1)
            sums = MomentSums(term, f, r, self.precision, self.team, batch if leads else None)
            self.moments[term] = sums
            if sums.kernel:
                self._kernels.append((sums.kernel, OF_MEANS))
            else:
                self.lead = sums

    def _gather_terms(self) -> None:
        """Make the kernels of the other terms. Python's all share one."""
        problem = self.problem
        terms = [(term, OF_F) for term in problem.terms if not isinstance(term, Moment)]
        if problem.reference_term:
            terms.append((problem.reference_term, OF_REFERENCE))

        uncompiled = []
        for term, kind in terms:
            kernel = term.kernel(self.precision, self.team)
            if kernel:
                self._kernels.append((kernel, kind))
            else:
                uncompiled.append((term, kind))
        self.interpreted = InterpretedTerms(uncompiled, problem.dimension) if uncompiled else None

    def _term_table(self) -> Array:
        table = [(kernel.address, kernel.job_address, kind) for kernel, kind in self._kernels]
        if self.interpreted:
            answers = self.interpreted.answers
            table.append((add_answer.address(self.precision), answers.address, WEIGHED))
        return np.array(table, np.int64)

    def _target(self, batch: int) -> Target:
        problem = self.problem
        domain = problem.domain
        terms = self._term_table()
        lead = self.lead
        rows = Rows(z=None, inputs=0, outputs=0, dimension=problem.dimension)
        self.space = lead.space if lead else Workspace(rows, np.array([0, problem.rows]))

        def address(kernel: Kernel | None) -> int:
            return kernel.address(self.precision) if kernel else 0

        return Target(
            space=self.space,
            gradient=lead.gradient if lead else 0,
            residual=lead.residual if lead else None,
            batch=batch or problem.rows,
            temperature=problem.temperature,
            stiffness=problem.reference.std**-2 if problem.reference.gaussian else 0.0,
            confine=address(domain.confine),
            bounds=domain.bounds,
            terms=terms,
            term_count=len(terms),
            glide=address(domain.glide),
            tangent=address(domain.tangent),
        )

    def predict(self, cloud: Cloud) -> Array:
        """Return the means of a cloud, whose weights may have any sign."""
        for sums in self.moments.values():
            sums.mean.update(cloud)
        for term, model, f, _ in self._in_numpy:
            f[:] = model.mean(cloud.points(), cloud.signed_masses(), term.rows.z)
        return self.f.copy()

    def follow(self, cloud: Cloud) -> None:
        """Aim at the best response to this measure."""
        for sums in self.moments.values():
            sums.follow(cloud)
        for term, model, f, r in self._in_numpy:
            f[:] = model.mean(cloud.points(), cloud.signed_masses(), term.rows.z)
            r[:] = term.residual(f)
        stages = self._following_particles(cloud)
        if stages:
            Program(stages, self.team).run(0, 1)

    def responding(self, f: Array) -> list[Stage]:
        """List the stages that aim at the residual of some means, as they then are."""
        return [self.moments[term].responding(part) for term, part in self.problem.means.split(f)]

    def aiming(self, r: Array) -> list[Stage]:
        """List the stages that aim at a residual, as it then is."""
        return [self.moments[term].aiming(part) for term, part in self.problem.means.split(r)]

    def aim_at(self, f: Array, r: Array) -> None:
        """Take up some means, and a residual that goes with them."""
        self.f[:] = f
        self.set_residual(r)

    def skip_own_pairs(self, skip: bool = True) -> None:
        """Let no particle feel the one of its own index, where pairs can be singular.

        That is its own former self, which would hold it in place or fling it away.
        """
        for kernel, _ in self._kernels:
            kernel.skip_own_pairs(skip)

    def _following_particles(self, cloud: Cloud) -> list[Stage]:
        stages = [stage for kernel, _ in self._kernels for stage in kernel.following(cloud)]
        interpreted = self.interpreted
        if interpreted:
            stages.append(Stage(stepwise=lambda number: interpreted.follow(cloud)))
        return stages

    def predicting(self, cloud: Cloud, widest: int) -> list[Stage]:
        """List the stages that set `f`, for a window of at most so many of the problem's rows."""
        stages = []
        for term, sums in self.moments.items():
            stages += sums.mean.stages(cloud, widest if sums is self.lead else term.shape[0])
        return stages

    def following(self, cloud: Cloud, batches: int = 0) -> list[Stage]:
        """List the stages of `follow`, for a field that follows no other cloud.

        With `batches`, each round takes its turn with the rows of so many.
        """
        rows = self.problem.rows
        widest = min(rows, batches * self.target.batch) or rows
        stages = []
        if widest < rows:
            stages.append(Stage(choose_rows.address(), Window(self.space.window, rows, widest)))
        stages += [*self.predicting(cloud, widest), *self.responding(self.f)]
        return stages + self._following_particles(cloud)

    def tallying(self, sums: Array, span: Array) -> list[Stage]:
        """List stages that add each round's means to `sums[mean]`, as `Tally` says."""
        stages = []
        means = self.problem.means
        for (term, f), (_, r) in zip(means.split(self.f), means.split(self.r), strict=True):
            own, sums = np.split(sums, [f.size])
            job = Tally(own, f, r, self.moments[term].space.window, term.shape[1], span)
            stages.append(Stage(tally.address(), job))
        return stages

    def set_residual(self, r: Array) -> None:
        self.r[:] = r
        for sums in self.moments.values():
            sums.aim()

    def share(self) -> float:
        """Return the fraction of the training set in one gradient."""
        first, last = self.space.window.tolist()
        rows: int = last - first
        return rows / part_count(rows, self.target.batch) / self.problem.rows

    def potential(self, cloud: Cloud, values: bool = True, **changes: Any) -> tuple[Array, Array]:
        """Return W and its gradient at each particle, as packs, with `changes` to the target."""
        target = replace(self.target, **changes) if changes else self.target
        self.evaluations += cloud.count
        job = _Probe(target, cloud.packs, cloud.zeros(cloud.dimension), cloud.zeros(1))

        def work() -> None:
            self.team.run(probe.address(self.precision), job, cloud.blocks, self._slicer)

        if self.interpreted:
            self.interpreted.during(work, target, cloud, values)
        else:
            work()
        return job.energy, job.gradient

    def gradients(self, cloud: Cloud) -> Array:
        """Return the gradient of W, with a row for each particle."""
        return from_packs(self.potential(cloud, False)[1], cloud.count).astype(float)

    def energies(self, cloud: Cloud, **changes: Any) -> Array:
        """Return W without the reference, a number for each particle."""
        energies = np.zeros(cloud.count)
        if self.has_kernels:
            energy, _ = self.potential(cloud, **NO_REFERENCE | changes)
            energies += from_packs(energy, cloud.count)[:, 0]
        if self._in_numpy and changes.get("means_weight", 1):
            energies += self.by_numpy(cloud.points(), with_gradient=False)[0]
        return energies

    @property
    def has_kernels(self) -> bool:
        return len(self._in_numpy) < len(self.problem.terms)

    def by_numpy(self, x: Array, with_gradient: bool) -> tuple[Array, Array]:
        """Return the share of δF/δm and of its gradient that no kernel has. Only atoms have one."""
        energies = np.zeros(len(x))
        gradients = np.zeros(x.shape)
        for term, model, _, r in self._in_numpy:
            energies += model.energies(x, term.rows.z, r)
            if with_gradient:
                gradients += model.forces(x, term.rows.z, r)
        return energies, gradients

    def linear_terms(self, cloud: Cloud) -> Array:
        """Return their sum at each particle. No term may be coupled."""
        if not any(term.is_linear for term in self.problem.terms):
            return np.zeros(cloud.count)
        return self.energies(cloud, means_weight=0.0, term_weight=1.0)

    def tilt(self, cloud: Cloud) -> Array:
        """Return the linear terms over λ, which count as a part of U."""
        return self.linear_terms(cloud) / self.problem.temperature

    def keep_features(self, cloud: Cloud) -> None:
        """Let predictions leave their features behind.

        That is for a caller whose every gradient is taken where the last prediction was.
        """
        rows = self.problem.rows
        if not (self.lead and self.lead.term.model.keeps) or self.lead.mean.shortcut:
            return
        size = cloud.blocks * BLOCK * rows * cloud.packs.itemsize
        room = _KEPT_IF_COSTLY if self.problem.dimension >= _COSTLY else _KEPT_BYTES
        if size <= room and self.target.batch == rows:
            self.space.kept = aligned_zeros((cloud.blocks, rows * PACKS, LANES), self.precision)
            self.space.kept_size = rows * PACKS

    def drawing(self, cloud: Cloud, seed: int) -> list[Stage]:
        """List the stages that draw a cloud's partners. The field then serves that cloud alone."""
        return [stage for kernel, _ in self._kernels for stage in kernel.draw_afresh(cloud, seed)]

    def serve_only(self, cloud: Cloud) -> None:
        """Hear from a caller who wants only the forces on the followed cloud, and no energies."""
        for kernel, _ in self._kernels:
            kernel.serve_only(cloud)
        self.target.terms[:] = self._term_table()


def make_field(
    problem: MeasureProblem, precision: str, team: ThreadTeam, batch: int | None = None
) -> Field:
    if batch is None or batch >= problem.rows:
        return Field(problem, precision, team)
    # Batches are runs of rows, so a file sorted by its target must be shuffled first.
    return Field(
        problem.on(problem.data.train.take(batch_order(problem.rows))), precision, team, batch
    )


def batch_order(rows: int) -> Array:
    return np.random.default_rng(0).permutation(rows)
