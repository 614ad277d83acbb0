"""`outer.jumps`: now and then, a few particles try a Metropolis jump to another mode.

Langevin steps cannot leave a mode that the optimum does not have. The jumps are in turn a wide
independent draw, and the difference of two other particles. They are tested against the running
mean of the residual, as one epoch's is so noisy that far modes would come and go with it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import call, convert, scalars
from efpcli.jit.compiler.signature import LANES, Ints, Packs, Reals, Streams, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import BLOCK, PACKS, Cloud
from efpcli.jit.kernels.maths import log
from efpcli.jit.kernels.noise import WORDS, fill_normal, new_streams, next_below, uniform
from efpcli.jit.kernels.program import Stage
from efpcli.problem.field.field import Field
from efpcli.problem.field.response import Response, respond, running_mean
from efpcli.problem.field.target import Target, potential

FIRST_EPOCH, EVERY, MEMORY = 2000, 10, 1000
"""Jumps begin once the mean residual has had two of its memories to forget the start."""
_WIDTH = 5.0
"""Of the independent draws, in units of the reference's."""


@dataclass
class _Jumps(Struct):
    target: Target
    response: Response
    respond: int
    x: Reals
    particles: int
    tries: int
    width: float
    generator: Ints
    streams: Streams
    chosen: Ints
    work: Packs


@inline
def _place(particle: int, dimension: int) -> int:
    """Return the place of a particle's first coordinate, among packs addressed lane by lane."""
    return particle // LANES * dimension * LANES + particle % LANES


@Kernel
def jump(job: _Jumps, number: int, worker: int) -> None:
    if number < FIRST_EPOCH or number % EVERY:
        return
    call(job.respond, job.response, 0, 0)
    target = job.target
    dimension = target.space.rows.dimension
    hopping = number // EVERY % 2
    size = PACKS * dimension
    here = job.work
    there = job.work + size
    slope = job.work + 2 * size
    before = slope + size
    after = slope + (size + PACKS)
    chance = slope + (size + 2 * PACKS)
    old = scalars(here)
    new = scalars(there)
    for done in range(0, job.tries, BLOCK):
        count = min(BLOCK, job.tries - done)
        fill_normal(job.streams, there, dimension)
        for pack in range(PACKS):
            chance[pack] = convert(log(uniform(job.streams + pack * WORDS)), here[0])
        for slot in range(count):
            job.chosen[slot] = start = _place(next_below(job.generator, job.particles), dimension)
            to = _place(next_below(job.generator, job.particles), dimension)
            away = _place(next_below(job.generator, job.particles), dimension)
            for j in range(0, dimension * LANES, LANES):
                at = _place(slot, dimension) + j
                old[at] = job.x[start + j]
                if hopping:
                    # With itself as one of the two, the proposal would not be symmetric.
                    apart = job.x[to + j] - job.x[away + j] if to != start != away else 0.0
                    new[at] = old[at] + apart
                else:
                    scalars(chance)[slot] -= (new[at] ** 2 - (old[at] / job.width) ** 2) / 2
                    new[at] *= job.width
        potential(target, here, 0, 0, 0, slope, before)
        potential(target, there, 0, 0, 0, slope, after)
        for slot in range(count):
            gain = (scalars(before)[slot] - scalars(after)[slot]) / target.temperature
            if scalars(chance)[slot] < gain:
                for j in range(0, dimension * LANES, LANES):
                    job.x[job.chosen[slot] + j] = new[_place(slot, dimension) + j]


class RareJumps:
    """The stages and the state that `outer.jumps` adds to a run."""

    def __init__(self, field: Field, cloud: Cloud, tries: int, rng: np.random.Generator) -> None:
        self.field = field
        self.target = replace(field.target, residual=np.zeros_like(field.target.residual))
        self.residual = np.zeros_like(field.r)
        assert field.lead
        response = replace(
            field.lead.response, residual=self.target.residual, derivative=0, r=self.residual
        )
        self.job = _Jumps(
            response=response,
            target=self.target,
            respond=respond.address(field.precision),
            x=cloud.packs,
            particles=cloud.count,
            tries=tries,
            width=_WIDTH * field.problem.reference.std,
            generator=rng.integers(2**63, size=1),
            streams=new_streams(rng, BLOCK),
            chosen=np.zeros(BLOCK, np.int64),
            work=aligned_zeros((3 * PACKS * (cloud.dimension + 1), LANES), field.precision),
        )

    def stages(self) -> list[Stage]:
        return [
            running_mean(self.residual, self.field.r, 1, 1 / MEMORY),
            Stage(jump.address(self.field.precision), self.job),
        ]

    def state(self) -> dict[str, Array]:
        job = self.job
        return {
            "jump_residual": self.residual,
            "jump_choices": job.generator,
            "jump_streams": job.streams,
        }

    def evaluations(self, first: int, last: int) -> int:
        """Count the gradients that jumps take in these epochs."""
        return (
            2
            * self.job.tries
            * len(range(EVERY * math.ceil(max(first, FIRST_EPOCH) / EVERY), last, EVERY))
        )
