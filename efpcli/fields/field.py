"""The mean field: how a measure becomes the target that samplers move toward."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.kernel import Kernel
from efpcli.compiler.signature import LANES, Packs, Struct, aligned_zeros
from efpcli.fields.mean import FeatureMean
from efpcli.fields.response import Response, Tally, Window, choose_rows, respond, tally
from efpcli.fields.target import OF_F, OF_REFERENCE, WEIGHED, Target, part_count, potential
from efpcli.fields.terms import InterpretedTerms, add_answer, add_pair_sums, add_traced, traced_term
from efpcli.kernels.cloud import BLOCK, PACKS, Cloud, from_packs
from efpcli.kernels.program import Program, Stage
from efpcli.kernels.threads import ThreadTeam, TimeSlicer
from efpcli.problems.models.symmetric import PairSums, SymmetricForces
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem

NO_REFERENCE: dict[str, Any] = {"stiffness": 0.0, "reference_weight": 0.0}
_MOST_PAIR_BLOCKS, _MOST_PAIR_GROUPS = 1024, 16
"""With more blocks a group's task would keep a signal waiting; each group has forces for all."""
_KEPT_BYTES = 2**21
"""Features are kept between a prediction and the gradient if they fit in this much cache."""


@dataclass
class _Probe(Struct):
    target: Target
    x: Packs
    slope: Packs
    energy: Packs


@Kernel
def probe(job: _Probe, block: int, worker: int) -> None:
    start = block * PACKS * job.target.space.rows.dimension
    x, slope = job.x + start, job.slope + start
    potential(job.target, x, block, 0, worker, slope, job.energy + block * PACKS)


class Field:
    """The target of a problem, which follows a measure."""

    def __init__(self, problem: Problem, precision: str, team: ThreadTeam, batch: int = 0) -> None:
        model, reference, domain = problem.model, problem.reference, problem.domain
        if problem.functional and not (model.predicts or problem.potential or problem.interaction):
            team = ThreadTeam(1)  # idle helpers would only take the cores from the user's library
        self.problem = problem
        self.precision = precision
        self.team = team
        z, y = problem.data.train
        self.mean = FeatureMean(model, z, precision, team, batched=batch > 0)
        self.space, shortcut, self.f = self.mean.sums.space, self.mean.shortcut, self.mean.sums.f
        terms = np.array(self._terms(), np.int64)
        self.target = Target(
            self.space, (shortcut or model).gradient.address(precision) if model.predicts else 0,
            np.zeros(shortcut.size if shortcut else self.f.shape, precision), batch or problem.rows,
            problem.settings.temperature, reference.std**-2 if reference.gaussian else 0.0,
            domain.confine.address(precision) if domain.confine else 0, domain.bounds,
            terms, len(terms),
            glide=domain.glide.address(precision) if domain.glide else 0,
            tangent=domain.tangent.address(precision) if domain.tangent else 0,
        )  # fmt: skip
        self.response = Response(
            self.target, problem.loss.derivative.address(), problem.loss.numbers,
            self.f, table := problem.loss.table(y), table.shape[1], np.zeros_like(self.f),
            shortcut.condense.address(precision) if shortcut else 0,
        )  # fmt: skip
        self._given = replace(self.response, derivative=0)
        self.respond = respond.address(precision)
        self._slicer = TimeSlicer()
        self._once: Stage | None = None

    def _terms(self) -> list[tuple[int, int, int]]:
        problem, no_rows = self.problem, np.zeros((1, 0))
        wanted: dict[str, tuple[TracedModel | None, Any]] = {
            "potential": (
                problem.potential,
                problem.potential and problem.potential_rows(problem.data.train),
            ),
            "interaction": (problem.interaction, np.ones((1, problem.dimension))),
            "reference": (problem.reference.formula, no_rows),
        }
        self._traced = {
            name: traced_term(model, rows, self.precision, self.team)
            for name, (model, rows) in wanted.items()
            if model
        }
        if problem.potential and problem.potential.inputs:
            self._traced["potential"].masses[:] = problem.data.train.shares
        terms = [
            (
                add_traced.address(self.precision),
                term.address,
                OF_REFERENCE if name == "reference" else OF_F,
            )
            for name, term in self._traced.items()
        ]
        self.interpreted = None
        if problem.functional or problem.reference.interpreted:
            self.interpreted = InterpretedTerms(problem)
            terms.append(
                (add_answer.address(self.precision), self.interpreted.answers.address, WEIGHED)
            )
        return terms

    def follow(self, cloud: Cloud) -> None:
        """Aim at the best response to this measure."""
        if self.problem.model.predicts:
            self.mean.update(cloud)
            self.team.launch(self.respond, self.response)
        if stages := self._following_particles(cloud):
            Program(stages, self.team).run(0, 1)

    def skip_own_pairs(self, skip: bool = True) -> None:
        """Let no particle feel the one of its own index, where pairs can be singular.

        That is its own former self, which would hold it in place or fling it away.
        """
        if self.problem.interaction:
            self._traced["interaction"].skips_own = int(skip)

    def _following_particles(self, cloud: Cloud) -> list[Stage]:
        stages = []
        if self._once:
            stages.append(self._once)
        elif model := self.problem.interaction:
            term, job = self._traced["interaction"], model.row_table(cloud)
            term.space.rows.z, term.masses, term.space.window[1] = (
                job.table,
                cloud.weights,
                cloud.count,
            )
            stages.append(Stage(model.tabulate.address(self.precision), job, cloud.blocks))
        if interpreted := self.interpreted:
            stages.append(Stage(stepwise=lambda number: interpreted.follow(cloud)))
        return stages

    def following(self, cloud: Cloud, batches: int = 0) -> list[Stage]:
        """List the stages of `follow`, for a field that follows no other cloud.

        With `batches`, each round takes its turn with the rows of so many.
        """
        rows, stages = self.problem.rows, []
        widest = min(rows, batches * self.target.batch) or rows
        if widest < rows:
            stages.append(Stage(choose_rows.address(), Window(self.space.window, rows, widest)))
        if self.problem.model.predicts:
            stages += [*self.mean.stages(cloud, widest), Stage(self.respond, self.response)]
        return stages + self._following_particles(cloud)

    def tallying(self, sums: Array) -> Stage:
        """Adds each round's predictions to `sums[row, output]`, which is a sum and a count."""
        return Stage(tally.address(), Tally(sums, self.f, self.space.window, self.f.shape[1]))

    def set_residual(self, r: Array) -> None:
        self.response.r[:] = r
        self.team.launch(self.respond, self._given)

    def share(self) -> float:
        """Return the fraction of the training set in one gradient."""
        first, last = self.space.window.tolist()
        rows: int = last - first
        return rows / part_count(rows, self.target.batch) / self.problem.rows

    def potential(self, cloud: Cloud, values: bool = True, **changes: Any) -> tuple[Array, Array]:
        """Return W and its gradient at each particle, as packs, with `changes` to the target."""
        target = replace(self.target, **changes) if changes else self.target
        job = _Probe(target, cloud.packs, cloud.zeros(cloud.dimension), cloud.zeros(1))

        def work() -> None:
            self.team.run(probe.address(self.precision), job, cloud.blocks, self._slicer)

        if self.interpreted:
            self.interpreted.during(work, target, cloud, values)
        else:
            work()
        return job.energy, job.slope

    def slopes(self, cloud: Cloud) -> Array:
        """Return the gradient of W, with a row for each particle."""
        return from_packs(self.potential(cloud, False)[1], cloud.count).astype(float)

    def energies(self, cloud: Cloud, **changes: Any) -> Array:
        """Return W without the reference, a number for each particle."""
        energy, _ = self.potential(cloud, **NO_REFERENCE | changes)
        return from_packs(energy, cloud.count)[:, 0].astype(float)

    def tilt(self, cloud: Cloud) -> Array:
        """Return the user's potential over λ. As it is linear in m, it can count as a part of U."""
        if not self.problem.potential:
            return np.zeros(cloud.count)
        return self.energies(cloud, gradient=0, term_weight=1 / self.problem.settings.temperature)

    def keep_features(self, cloud: Cloud) -> None:
        """Let predictions leave their features behind, for a caller whose every gradient is taken
        where the last prediction was.
        """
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

    def visit_pairs_once(self, cloud: Cloud) -> None:
        """Find both forces of a pair at once, for a caller who wants only this cloud's forces."""
        if not (self.problem.interaction and 4 <= cloud.blocks <= _MOST_PAIR_BLOCKS):
            return
        if (pairs := SymmetricForces(self.problem.interaction)).serves:
            groups = min(cloud.blocks // 2, _MOST_PAIR_GROUPS)
            job = PairSums(
                cloud.packs, cloud.weights, pairs.values(self.precision),
                aligned_zeros((groups, *cloud.packs.shape), self.precision), cloud.blocks, groups,
                cloud.dimension,
            )  # fmt: skip
            self._once = Stage(pairs.kernel.address(self.precision), job, groups)
            place = list(self._traced).index("interaction")
            self.target.terms[place, :2] = add_pair_sums.address(self.precision), job.address


def make_field(
    problem: Problem, precision: str, team: ThreadTeam, batch: int | None = None
) -> Field:
    if batch is None or batch >= problem.rows:
        return Field(problem, precision, team)
    # Batches are runs of rows, so a file sorted by its target must be shuffled first.
    return Field(
        problem.on(problem.data.train.take(batch_order(problem.rows))), precision, team, batch
    )


def batch_order(rows: int) -> Array:
    return np.random.default_rng(0).permutation(rows)
