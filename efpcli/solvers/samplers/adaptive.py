"""Adjusted Langevin steps that tune themselves, for any W: kinks, jumps, funnels, singular pairs.

- A step has the shape of `metric.py`, and its length is tuned to an acceptance rate.
- Each proposal draws its own length, down to a thousandth of the longest, so that narrow places
  get their turn.
- The drift is held to a few noise lengths, so a huge gradient cannot throw a proposal away.
- In a run that jumps, some proposals are long hops along one axis, which cross barriers.

Each is adjusted, so between two tunings the stationary law is exact. The first step at each target
only evaluates it, so that a run takes as many gradients as it would with `ula`.
"""

import math
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import convert
from efpcli.jit.compiler.signature import Doubles, Packs, Reals, Vector
from efpcli.jit.kernels.cloud import PACKS, Cloud, from_packs
from efpcli.jit.kernels.maths import clip, exp
from efpcli.jit.kernels.matmul import add_product, copy, fill
from efpcli.jit.kernels.noise import WORDS, fill_normal, uniform
from efpcli.problem.field.field import Field
from efpcli.problem.field.target import glide, potential, tangent
from efpcli.solvers.samplers import metric
from efpcli.solvers.samplers.base import Chains, StepInfo, block_of
from efpcli.solvers.samplers.metric import Metric
from efpcli.solvers.samplers.metropolis import (
    Adjusted,
    accept,
    half_square,
    proposal_of,
    remember,
    strides_of,
)
from efpcli.spec.schema import InnerSpec

_ACCEPTANCE, _HAMILTONIAN_ACCEPTANCE = 0.65, 0.85
"""Near the 0.57 that is best for one length. The shorter draws are nearly always taken."""
_LOG_STRIDE_RANGE = 1.5 * math.log(10)
"""A stride goes as the root of the step, which so spans three decades."""
_MEAN_SHARE = 0.34
"""The mean of the drawn steps, over the longest."""
_LONGEST_KICK = 1.5
"""In standard deviations of the momentum, which holds the drift to as many noise lengths."""
_MEMORY = 0.8
"""Of the running mean of a particle's acceptance: short, as tunings begin an epoch apart."""
_LONGEST_STEP = 10.0
"""In units of the metric. Where W is flat every step is taken, and longer ones gain nothing."""
_MOST_HOPS, _HOP_REACH = 0.25, 0.3
"""Their share of the proposals; and the step that a hop is worth, in variances of the cloud."""
_HOP_BIAS = 0.002
"""The value of κ/N, in variances of the cloud, past which hops are made rarer."""
_FARTHEST = 8.0
"""The longest hop, in widths of the reference."""
_MOST_FITTED = 2048
"""Particles that give the metric to a few per cent."""
_TURNS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1, math.sqrt(7) - 2
"""Irrational numbers, whose multiples spread the hops evenly over steps, blocks and axes."""
STEP, HOP_SHARE, IS_FULL = range(3)


@dataclass
class AdaptiveChains(Chains):
    """The chains of `Adaptive`, with what has been tuned."""

    tuning: Doubles = None  # at `STEP`, `HOP_SHARE` and `IS_FULL`
    root: Reals = None  # the metric's, by rows
    hops: Doubles = None  # for each axis: the usual hop, and the log of the longest over that


@inline
def _times_root(chains: AdaptiveChains, out: Packs, vectors: Packs, transposed: bool) -> None:
    dimension = chains.target.space.rows.dimension
    down, across = (1, dimension) if transposed else (dimension, 1)
    for start in range(0, PACKS * dimension, dimension):
        if chains.tuning[IS_FULL]:
            fill(out + start, dimension, 0.0)
            add_product(
                out + start, dimension, chains.root, down, across, vectors + start, dimension
            )
        else:
            for j in range(dimension):
                out[start + j] = vectors[start + j] * chains.root[j]


@inline
def _kick(chains: AdaptiveChains, momentum: Packs, gradient: Packs, push: Vector) -> None:
    """Push the momentum, within a limit that grows while the cloud is far wider than its target."""
    for j in range(chains.target.space.rows.dimension):
        limit = max(_LONGEST_KICK, chains.hops[2 * j] * 0.25)
        momentum[j] -= clip(push * gradient[j], -limit, limit)


@inline
def _set_out(chains: AdaptiveChains, block: int, worker: int, velocity: Packs) -> None:
    """Draw each particle's stride and momentum, and give it the first half of its kick."""
    dimension, x, streams, _ = block_of(chains, block, worker)
    _, gradient, _, ratio = proposal_of(chains, block, worker)
    momentum = gradient + PACKS * dimension
    strides = strides_of(chains, block, worker)
    longest = math.sqrt(2 * chains.tuning[STEP])
    push = 0.5 / chains.target.temperature
    fill_normal(streams, momentum, dimension)
    tangent(chains.target, x, momentum)
    for pack in range(PACKS):
        draw = uniform(streams + pack * WORDS)
        own = momentum + pack * dimension
        strides[pack] = convert(exp(draw * draw * -_LOG_STRIDE_RANGE), x[0]) * longest
        ratio[pack] = half_square(own, dimension)
        memory = chains.memory + (block * PACKS + pack) * (dimension + 2)
        _kick(chains, own, memory, strides[pack] * push)
        memory[dimension + 1] *= _MEMORY
    _times_root(chains, velocity, momentum, False)


@inline
def _arrive(chains: AdaptiveChains, block: int, worker: int) -> None:
    """Give the second half of the kick, and complete the Hastings ratio."""
    dimension = chains.target.space.rows.dimension
    y, gradient, _, ratio = proposal_of(chains, block, worker)
    momentum = gradient + PACKS * dimension
    strides = strides_of(chains, block, worker)
    push = 0.5 / chains.target.temperature
    for pack in range(PACKS):
        start = pack * dimension
        _kick(chains, momentum + start, gradient + start, strides[pack] * push)
    tangent(chains.target, y, momentum)
    for pack in range(PACKS):
        ratio[pack] -= half_square(momentum + pack * dimension, dimension)


@inline
def _turn(chains: AdaptiveChains, block: int, worker: int, velocity: Packs) -> None:
    """Give two halves of a kick, between two leaps of a trajectory."""
    dimension = chains.target.space.rows.dimension
    gradient = proposal_of(chains, block, worker)[1]
    momentum = gradient + PACKS * dimension
    strides = strides_of(chains, block, worker)
    push = 0.5 / chains.target.temperature
    for half in range(2 * PACKS):
        start = half // 2 * dimension
        _kick(chains, momentum + start, gradient + start, strides[half // 2] * push)
    _times_root(chains, velocity, momentum, False)


@inline
def _hop(chains: AdaptiveChains, block: int, worker: int, velocity: Packs, axis: int) -> None:
    """Draw a hop that is as likely as its reverse: along an axis, or any way on a surface."""
    dimension, x, streams, _ = block_of(chains, block, worker)
    ratio = proposal_of(chains, block, worker)[3]
    strides = strides_of(chains, block, worker)
    if chains.target.tangent:
        fill_normal(streams, velocity, dimension)
    for pack in range(PACKS):
        share = uniform(streams + pack * WORDS)
        far = uniform(streams + pack * WORDS)
        length = (share * 2.0 - 1.0) * exp(far * far * chains.hops[2 * axis + 1])
        strides[pack] = convert(length, x[0]) * chains.hops[2 * axis]
        ratio[pack] = 0.0
        for j in range(dimension):
            index = pack * dimension + j
            if chains.target.tangent:
                velocity[index] *= chains.root[0]
            elif chains.tuning[IS_FULL]:
                velocity[index] = chains.root[j * dimension + axis]
            else:
                velocity[index] = chains.root[j] * (j == axis)


@Kernel
def steps(chains: AdaptiveChains, block: int, worker: int) -> None:
    dimension, x, _, _ = block_of(chains, block, worker)
    y, gradient, energy, _ = proposal_of(chains, block, worker)
    size = PACKS * dimension
    strides = strides_of(chains, block, worker)
    momentum = gradient + size
    spare = strides + PACKS
    for step in range(chains.clock[1], chains.clock[2]):
        proposes = step != chains.clock[0]
        hops = (step * _TURNS[0] + block * _TURNS[1]) % 1 < chains.tuning[HOP_SHARE]
        copy(y, x, size)
        if proposes and hops:
            axis = int((step * _TURNS[2] + block * _TURNS[3]) % 1 * dimension)
            _hop(chains, block, worker, spare, axis)
        elif proposes:
            _set_out(chains, block, worker, spare)

        for leap in range(int(chains.parameter) if proposes and not hops else 1):
            if leap:
                _turn(chains, block, worker, spare)
            if proposes:
                glide(chains.target, y, spare, strides)
            if (
                proposes and chains.target.glide
            ):  # it has turned the velocity; the metric is diagonal
                for index in range(size):
                    momentum[index] = spare[index] * (1 / chains.root[index % dimension])
            potential(chains.target, y, block, 0, worker, spare, energy)
            tangent(chains.target, y, spare)
            _times_root(chains, gradient, spare, True)

        if not proposes:
            remember(chains, block, worker)
            continue
        if not hops:
            _arrive(chains, block, worker)
        accept(chains, block, worker, 0.0 if hops else 1 - _MEMORY)


class Adaptive(Adjusted):
    """Metropolis-adjusted Langevin steps with a fitted preconditioner."""

    kernel = steps
    chains_class = AdaptiveChains
    chains: AdaptiveChains
    adapts = True
    may_hop = False

    def __init__(self, settings: InnerSpec, field: Field, cloud: Cloud, streams: Array) -> None:
        super().__init__(settings, field, cloud, streams)
        chains = self.chains
        dimension = cloud.dimension
        chains.tuning = np.array([dimension ** (-1 / 3), 0.0, 0.0])
        entries = dimension**2 if dimension <= metric.MOST_DENSE else dimension
        chains.root = np.zeros(entries, field.precision)
        chains.hops = np.zeros((dimension, 2))
        chains.memory[:, -1] = _ACCEPTANCE
        field.skip_own_pairs()

    def parameter(self) -> float:
        """Return the leaps of a trajectory. With one, it is a Langevin step."""
        return 1

    def state(self) -> dict[str, Array]:
        chains = self.chains
        own = {"tuning": chains.tuning, "root": chains.root, "hops": chains.hops}
        return super().state() | own | {"taken": chains.memory[:, -1]}

    def trajectory(self, leaps: int) -> None:
        """Take one Hamiltonian step, and correct the length of a leap by its acceptance rate."""
        chains = self.chains
        chains.parameter = leaps
        chains.tuning[HOP_SHARE] = chains.memory[:, -1] = 0
        self.move(0, 2)
        rate = self.acceptance() / (1 - _MEMORY)
        wanted = chains.tuning[STEP] * math.exp(5 * (rate - _HAMILTONIAN_ACCEPTANCE))
        chains.tuning[STEP] = np.clip(wanted, 1e-12, _LONGEST_STEP)

    def hop(self, count: int, rng: np.random.Generator) -> None:
        self.chains.tuning[HOP_SHARE] = 1
        self.move(int(rng.integers(10**6)), count + 1)

    def acceptance(self) -> float:
        return float(from_packs(self.chains.memory[:, -1:], self.cloud.count).mean(dtype=float))

    def effort(self, steps: int) -> StepInfo:
        return StepInfo(steps * self.cloud.count, self.acceptance())

    def survey(self) -> Metric:
        """Fit a metric to the particles, under the field's present target."""
        problem = self.field.problem
        field = self.field
        points = self.cloud.points()[:_MOST_FITTED].astype(float)
        domain = problem.domain
        with np.errstate(all="ignore"):
            forces = field.gradients(Cloud.of(points, field.precision)) / field.target.temperature
        forces = domain.tangential(points, forces)
        # A cloud that starts at one point must be able to leave it.
        least = max(1e-9 * problem.reference.std, 10 * float(np.spacing(self.cloud.packs.max())))
        return metric.fit(domain.offsets(points, points), forces, least, domain.richest_metric)

    def tune(self, shape: Metric, reach: float, kappa: float = 0.0) -> None:
        """Take up a metric, and correct the step. Its mean, times the stiffness κ, stays in reach.

        A hop's test leaves out what the hop itself does to the field. Hops alone would so inflate
        the variance by about κ/N, and they are made rare enough for the short steps to undo that.
        """
        stable_step = reach / max(kappa, 1e-100)
        variance = shape.widths.max() ** 2
        bias = kappa * variance / self.cloud.count
        stable_share = stable_step / (_HOP_REACH * variance)
        tuning = self.chains.tuning
        wanted = tuning[STEP] * math.exp(5 * (self.acceptance() - _ACCEPTANCE))
        tuning[STEP] = np.clip(wanted, 1e-12, min(_LONGEST_STEP, stable_step / _MEAN_SHARE))
        if self.may_hop:
            tuning[HOP_SHARE] = min(_MOST_HOPS, stable_share) / max(1.0, bias / _HOP_BIAS)
        self.take_up(shape)

    def take_up(self, shape: Metric) -> None:
        """Give the steps and the hops the shape of a metric."""
        chains = self.chains
        tuning = chains.tuning
        tuning[IS_FULL] = shape.root.ndim == 2
        chains.root[: shape.root.size] = shape.root.ravel()
        lengths = np.linalg.norm(np.atleast_2d(shape.root), axis=0)
        chains.hops[:, 0] = usual = 3 * shape.widths
        farthest = _FARTHEST * self.field.problem.reference.std
        chains.hops[:, 1] = np.log(np.maximum(farthest / (usual * lengths), 2))
