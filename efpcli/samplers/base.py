"""What a sampler provides: a kernel `(walk, block, worker)` that moves one block of particles.

Every sampler takes the step h of the overdamped equation dx = −∇W ds + √(2λ) dB. Those with a
momentum use the leapfrog step √(2h), so that h has the same limit of stability for all.
"""

from dataclasses import dataclass
from typing import NamedTuple

from efpcli.kernels.abi import LANES, Array, Packs, Streams, Struct, aligned_zeros
from efpcli.kernels.cloud import PACKS, Cloud
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.noise import WORDS
from efpcli.kernels.team import Pace
from efpcli.problems.field import Field
from efpcli.problems.target import Target
from efpcli.spec.schema import InnerSpec


@dataclass
class Walk(Struct):
    target: Target
    x: Packs
    streams: Streams
    memory: Packs  # what each particle carries from step to step
    work: Packs
    work_size: int  # for each worker
    step: float
    parameter: float
    start: int = 0  # the step at which the target last changed
    first: int = 0  # the steps to take now
    last: int = 0


@inline
def block_of(walk: Walk, block: int, worker: int) -> tuple[int, Packs, Streams, Packs]:
    """The dimension, a block's particles and streams, and the worker's working memory."""
    dimension = walk.target.space.rows.dimension
    x, streams = walk.x + block * PACKS * dimension, walk.streams + block * PACKS * WORDS
    return dimension, x, streams, walk.work + worker * walk.work_size


class Effort(NamedTuple):
    evaluations: float
    acceptance: float | None = None


class Sampler:
    kernel: Kernel
    walk_class = Walk
    adjusted = False
    """Whether a Metropolis test follows each step. It needs all rows, and a target at rest."""

    def __init__(self, settings: InnerSpec, field: Field, cloud: Cloud, streams: Array) -> None:
        self.settings = settings
        self.field = field
        self.cloud = cloud
        self.address = self.kernel.address(field.precision)
        work_size = PACKS * 3 * (cloud.dimension + 1)
        work = aligned_zeros((field.team.threads, work_size, LANES), field.precision)
        memory = cloud.zeros(self.memory_width(cloud.dimension))
        self.walk = self.walk_class(
            field.target, cloud.packs, streams, memory, work, work_size, 0.0, self.parameter()
        )
        self._steps, self._blocks = Pace(), Pace()

    def parameter(self) -> float:
        return 0.0

    def memory_width(self, dimension: int) -> int:
        return 0

    @staticmethod
    def reach(settings: InnerSpec, step: float) -> float:
        """How far a step moves under a steady force, as a multiple of a Langevin step."""
        return 1.0

    def state(self) -> dict[str, Array]:
        """The arrays that outlast an epoch."""
        return {"particles": self.walk.x, "streams": self.walk.streams}

    def effort(self, steps: int) -> Effort:
        return Effort(steps * self.cloud.count * self.field.share())

    def move(self, start: int, steps: int) -> Effort:
        """Take the run's steps from number `start` on, toward the field's present target."""
        walk, blocks = self.walk, self.cloud.blocks
        walk.start = start
        for first, last in self._steps.slices(steps):
            walk.first, walk.last = start + first, start + last
            self.field.team.run(self.address, walk, blocks, self._blocks, last - first)
        return self.effort(steps)
