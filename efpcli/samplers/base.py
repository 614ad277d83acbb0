"""What a sampler provides: a kernel `(chains, block, worker)` that moves one block of particles.

Every sampler takes the step h of the overdamped equation dx = −∇W ds + √(2λ) dB. Those with a
momentum use the leapfrog step √(2h), so that h has the same limit of stability for all.
"""

from dataclasses import dataclass
from typing import NamedTuple

from efpcli.compiler.kernel import Kernel, inline
from efpcli.compiler.signature import LANES, Array, Packs, Streams, Struct, aligned_zeros
from efpcli.fields.field import Field
from efpcli.fields.target import Target
from efpcli.kernels.cloud import PACKS, Cloud
from efpcli.kernels.noise import WORDS
from efpcli.kernels.threads import TimeSlicer
from efpcli.spec.schema import InnerSpec


@dataclass
class Chains(Struct):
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
def block_of(chains: Chains, block: int, worker: int) -> tuple[int, Packs, Streams, Packs]:
    """The dimension, a block's particles and streams, and the worker's working memory."""
    dimension = chains.target.space.rows.dimension
    x, streams = chains.x + block * PACKS * dimension, chains.streams + block * PACKS * WORDS
    return dimension, x, streams, chains.work + worker * chains.work_size


class StepInfo(NamedTuple):
    evaluations: float
    acceptance: float | None = None


class Sampler:
    kernel: Kernel
    chains_class = Chains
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
        self.chains = self.chains_class(
            field.target, cloud.packs, streams, memory, work, work_size, 0.0, self.parameter()
        )
        self._steps, self._blocks = TimeSlicer(), TimeSlicer()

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
        return {"particles": self.chains.x, "streams": self.chains.streams}

    def effort(self, steps: int) -> StepInfo:
        return StepInfo(steps * self.cloud.count * self.field.share())

    def move(self, start: int, steps: int) -> StepInfo:
        """Take the run's steps from number `start` on, toward the field's present target."""
        chains, blocks = self.chains, self.cloud.blocks
        chains.start = start
        for first, last in self._steps.slices(steps):
            chains.first, chains.last = start + first, start + last
            self.field.team.run(self.address, chains, blocks, self._blocks, last - first)
        return self.effort(steps)
