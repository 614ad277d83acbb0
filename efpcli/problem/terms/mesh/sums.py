"""The pair term's kernel on a mesh, which follows the cloud as it moves and spreads.

Each mesh is a function of the present cloud alone. Where none is cheaper than all pairs, the sums
are direct. A point beyond the mesh, as a long proposal is, feels a few cells' centres of mass.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call, maximum, minimum, splat, total, where
from efpcli.jit.compiler.signature import LANES, Packs, Reals, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import BLOCK, PACKS, Cloud, from_packs
from efpcli.jit.kernels.matmul import fill
from efpcli.jit.kernels.program import Program, Stage
from efpcli.jit.kernels.threads import ThreadTeam, TimeSlicer
from efpcli.jit.tracing.graph import Node, describe, numbers_of
from efpcli.jit.tracing.live import kept_table
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.mesh.kernels import (
    MeshGrid,
    Neighbours,
    write_gather,
    write_near,
    write_spread,
)
from efpcli.problem.terms.mesh.plan import MeshPlan, OffsetKernel
from efpcli.problem.terms.models.traced_kernels import TracedKernel
from efpcli.problem.terms.term import TermKernel

FEWEST_PARTICLES = 2500
"""For fewer, all pairs cost less than the return to Python that a mesh needs."""
_ALLOWED, _CHECK_EVERY, _CHECKED = 0.1, 100, 256
"""The measured error, as a share of the sums' sampling noise; the meshes between two measurements;
and the partners from which that noise is estimated."""
_REACH = 0.05
"""Of the cloud's width: how far past it the mesh goes, for particles that move while it stands."""
_UNLIKE = 8.0
"""A ratio of the cloud's widths, from which each axis is first tried with its own cell length."""
_FAR_CELLS = 256
_MOST_GROUPS, _GROUP = 8, 128
"""Grids that threads fill side by side, and the fewest blocks for one."""


@dataclass
class MeshSum(Struct):
    """The job of `add_mesh`."""

    direct: int  # the kernel of the direct sums, and its job
    direct_job: int
    dimension: int
    scratch: Packs
    bounds: Reals = None  # the low and the high end of each coordinate
    gather: int = 0  # 0 while there is no mesh
    grid: int = 0
    near: int = 0  # 0 where no pairs are corrected
    neighbours: int = 0
    skips_own: int = 0
    far: int = 0  # the kernel for points beyond the mesh, and its job
    far_job: int = 0


@Kernel
def add_mesh(
    term: MeshSum, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    gradient: Packs, energy: Packs,
) -> None:  # fmt: skip
    if not term.gather:
        call(term.direct, term.direct_job, x, first, last, block, worker, weight, gradient, energy)
        return
    dimension = term.dimension
    size = PACKS * dimension
    within = term.scratch + worker * 3 * (size + PACKS)
    moved = within + size
    own = moved + PACKS
    far = own + (size + PACKS)
    fill(moved, PACKS, 0.0)
    for pack in range(PACKS):
        for axis in range(dimension):
            place = x[pack * dimension + axis]
            nearest = minimum(maximum(place, term.bounds[2 * axis]), term.bounds[2 * axis + 1])
            within[pack * dimension + axis] = nearest
            moved[pack] += (place - nearest) * (place - nearest)
    call(term.gather, term.grid, within, own)
    if term.near:
        row = block * BLOCK if term.skips_own else -2 * BLOCK
        call(term.near, term.neighbours, within, own, row)
    if term.far_job and total(moved[0] + moved[1] + moved[2] + moved[3]) != 0:
        fill(far, size + PACKS, 0.0)
        call(term.far, term.far_job, x, first, last, block, worker, 1.0, far, far + size)
        for pack in range(PACKS):
            is_within = moved[pack] <= 0.0
            own[size + pack] = where(is_within, own[size + pack], far[size + pack])
            for index in range(pack * dimension, (pack + 1) * dimension):
                own[index] = where(is_within, own[index], far[index])
    factor = splat(weight, x[0])
    for index in range(size):
        gradient[index] += factor * own[index]
    for pack in range(PACKS):
        energy[pack] += factor * own[size + pack]


@dataclass
class _Reading(Struct):
    kernel: int
    job: int
    x: Packs
    size: int
    gradient: Packs
    energy: Packs


@Kernel
def _read(job: _Reading, block: int, worker: int) -> None:
    x = job.x + block * job.size
    gradient = job.gradient + block * job.size
    call(job.kernel, job.job, x, 0, 1, block, worker, 1.0, gradient, job.energy + block * PACKS)


def read(kernel: TermKernel, cloud: Cloud, team: ThreadTeam) -> tuple[Array, Array]:
    """Return the energies and the gradients that a kernel gives at some particles."""
    gradient, energy = cloud.zeros(cloud.dimension), cloud.zeros(1)
    size = PACKS * cloud.dimension
    job = _Reading(kernel.address, kernel.job_address, cloud.packs, size, gradient, energy)
    team.run(_read.address(cloud.packs.dtype.name), job, cloud.blocks, TimeSlicer())
    return from_packs(energy, cloud.count)[:, 0], from_packs(gradient, cloud.count)


@functools.cache
def _of_splines(dimension: int) -> tuple[TracedKernel, TracedKernel]:
    spread = TracedKernel("spread", functools.partial(write_spread, dimension), dimension)
    return spread, TracedKernel("gather", functools.partial(write_gather, dimension), dimension)


def _box_of(cloud: Cloud) -> tuple[Array, Array]:
    by_block = cloud.packs.reshape(cloud.blocks, -1)
    low = by_block.min(axis=0).reshape(PACKS, -1, LANES).min(axis=(0, 2)).astype(float)
    high = by_block.max(axis=0).reshape(PACKS, -1, LANES).max(axis=(0, 2)).astype(float)
    return low - _REACH * (high - low), high + _REACH * (high - low)


def plan_for(kernel: OffsetKernel, cloud: Cloud) -> MeshPlan | None:
    """Return the mesh for a cloud, whose sizes are first rounded so that plans can be kept."""
    return _plan_within(kernel, cloud, *_box_of(cloud), strictness=1.0)


def _plan_within(
    kernel: OffsetKernel, cloud: Cloud, low: Array, high: Array, strictness: float
) -> MeshPlan | None:
    some = cloud.packs[: cloud.count // LANES : max(1, cloud.blocks // 8)]
    variances = some.var(axis=(0, 2), dtype=float)
    choices = [np.ones(1)]
    if not kernel.period and variances.max() > _UNLIKE**2 * variances.min() > 0:
        choices.insert(0, 2 ** np.round(np.log2(variances) / 2))
    for units in choices:
        sizes = np.sqrt(np.mean(variances / units**2)), np.max((high - low) / units)
        if all(1e-5 * abs(low / units).max() < size < math.inf for size in sizes):
            spread, width = (2 ** (round(2 * math.log2(size)) / 2) for size in sizes)
            plan = kernel.plan(spread, width, cloud.count, strictness, tuple(units.tolist()))
            if plan:
                return plan
    return None


def _strides(shape: Array | tuple[int, ...]) -> Array:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)


class MeshKernel(TermKernel):
    """Reads W from a mesh, where that is cheaper than the `direct` kernel's sums."""

    def __init__(
        self,
        kernel: OffsetKernel,
        direct: Callable[[], TermKernel],
        precision: str,
        team: ThreadTeam,
    ) -> None:
        self.kernel = kernel
        self.precision = precision
        self.team = team
        self.strictness = 1.0
        """How many times smaller than usual the error must be. A failed measurement raises it."""
        self.error = math.nan
        """The last that was measured, as a share of the noise."""
        self._direct = direct()
        self._far = direct()
        self._new_direct = direct
        self._serves_only = False
        self._meshes = 0
        scratch = aligned_zeros(
            (team.threads, 3 * PACKS * (kernel.dimension + 1), LANES), precision
        )
        self.job = MeshSum(
            self._direct.address, self._direct.job_address, kernel.dimension, scratch
        )
        self.address = add_mesh.address(precision)
        self.job_address = self.job.address

    def skip_own_pairs(self, skip: bool) -> None:
        self._direct.skip_own_pairs(skip)
        self.job.skips_own = int(skip and self.kernel.model.stages.singular)

    def serve_only(self, cloud: Cloud) -> None:
        self._direct.serve_only(cloud)
        self._serves_only = True
        self.job.direct = self._direct.address
        self.job.direct_job = self._direct.job_address

    def following(self, cloud: Cloud) -> list[Stage]:
        stages = self._direct.following(cloud)
        self.job.gather = 0
        if cloud.count < FEWEST_PARTICLES:
            return stages
        directly = Program(stages, self.team)

        def follow(number: int) -> None:
            self._lay(cloud)
            self._meshes += 1
            while self.job.gather and self._meshes % _CHECK_EVERY == 1 and self._is_off(cloud):
                self.strictness *= 4
                self._lay(cloud)
            if not self.job.gather:
                directly.run(number, number + 1)
            elif not (self._serves_only or self.kernel.period):
                self._follow_centres(cloud)

        return [Stage(stepwise=follow)]

    def _follow_centres(self, cloud: Cloud) -> None:
        """Let the cells' centres of mass stand for the cloud, as seen from beyond the mesh."""
        low, high = self.job.bounds.T
        side = round(_FAR_CELLS ** (1 / cloud.dimension))
        places = np.floor((cloud.packs - low[:, None]) * (side / (high - low))[:, None])
        cells = (_strides((side,) * cloud.dimension).astype(low.dtype) @ places).astype(int).ravel()
        masses = np.bincount(cells, cloud.weights.ravel())
        sizes = np.bincount(cells, abs(cloud.weights).ravel())
        moments = [
            np.bincount(cells, one.ravel())
            for one in np.moveaxis(abs(cloud.weights) * cloud.packs, 1, 0)
        ]
        centres = np.transpose(moments)[sizes > 0] / sizes[sizes > 0, None]
        self._centres = Cloud.of(centres, self.precision, masses[sizes > 0])
        Program(self._far.following(self._centres), self.team).run(0, 1)
        self.job.far = self._far.address
        self.job.far_job = self._far.job_address

    def _is_off(self, cloud: Cloud) -> bool:
        """Measure the mesh's forces against direct sums, on a sample, beside those sums' noise."""
        points = cloud.points()
        sample = Cloud.of(points[:BLOCK], self.precision)
        direct = self._new_direct()
        direct.skip_own_pairs(bool(self.job.skips_own))
        Program(direct.following(cloud), self.team).run(0, 1)
        misses = read(self, sample, self.team)[1] - read(direct, sample, self.team)[1]
        others = points[np.linspace(BLOCK, cloud.count - 1, _CHECKED).astype(int)]
        forces = np.nan_to_num(on_every_pair(self.kernel.model.gradients, points[:BLOCK], others))
        noise = math.sqrt(forces.var(axis=1).mean() * np.sum(cloud.masses() ** 2))
        self.error = math.sqrt(np.mean(misses.astype(float) ** 2)) / (noise or math.nan)
        return not self.error <= _ALLOWED

    def _lay(self, cloud: Cloud) -> None:
        """Lay a mesh over the cloud, and put its potential on it."""
        kernel = self.kernel
        job = self.job
        job.gather = job.near = 0
        low, high = _box_of(cloud)
        plan = _plan_within(kernel, cloud, low, high, self.strictness)
        if plan is None:
            return
        if kernel.period:
            low, high = np.zeros(len(low)), np.full(len(low), kernel.period)
        spacing = plan.spacing * np.broadcast_to(plan.units, low.shape)
        cells = tuple(np.round((high - low) / spacing).astype(int).tolist())
        nodes = tuple(count + 5 for count in cells)
        shape = kernel.shape(cells if kernel.period else nodes)
        if shape is None:
            return
        self._grid = self._spread(cloud, low - spacing / 2, spacing, nodes)
        masses = self._grid.values.sum(axis=0).reshape(nodes)
        self._grid.values = self._convolved(masses, plan, shape)
        job.bounds = np.column_stack([low, high]).astype(self.precision)
        job.grid = self._grid.address
        job.gather = _of_splines(kernel.dimension)[1].address(self.precision)
        if plan.radius:
            self._neighbours = self._sorted(cloud, plan, low, high)
            job.neighbours = self._neighbours.address
            job.near = self._near.address(self.precision)

    def _spread(
        self, cloud: Cloud, origin: Array, spacing: Array, nodes: tuple[int, ...]
    ) -> MeshGrid:
        size = math.prod(nodes)
        groups = max(1, min(_MOST_GROUPS, cloud.blocks // _GROUP, 8 * cloud.count // size))
        grid = MeshGrid(
            frame=np.array([*(1 / spacing), *origin], self.precision),
            strides=_strides(nodes),
            values=np.zeros((groups, size), self.precision),
            size=size,
            x=cloud.packs,
            weights=cloud.weights,
            packs=len(cloud.packs),
            groups=groups,
        )
        self.team.launch(_of_splines(len(nodes))[0].address(self.precision), grid, 0, groups)
        return grid

    def _convolved(self, masses: Array, plan: MeshPlan, shape: tuple[int, ...]) -> Array:
        """Return the potential at the nodes. Axis by axis, the padding is never transformed."""
        from scipy import fft

        nodes = masses.shape
        if self.kernel.period:  # The nodes past the seam are those at the start.
            for axis, size in enumerate(shape):
                masses, beyond = np.split(masses, [size], axis)
                np.split(masses, [beyond.shape[axis]], axis)[0] += beyond
        waves = fft.rfft(masses, shape[-1])
        for axis in reversed(range(len(shape) - 1)):
            waves = fft.fft(waves, shape[axis], axis)
        waves *= self.kernel.transform(plan, shape, self.precision)
        for axis in range(len(shape) - 1):
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)
            waves = waves.take(range(nodes[axis]), axis, mode="wrap")
        return np.ascontiguousarray(
            fft.irfft(waves, shape[-1]).take(range(nodes[-1]), -1, mode="wrap")
        )

    @functools.cached_property
    def _numbers(self) -> list[Node]:
        return numbers_of([*self.kernel.model.partials, *self.kernel.model.formula])

    @functools.cached_property
    def _near(self) -> TracedKernel:
        model = self.kernel.model
        structure = describe([*model.partials, *model.formula, *self._numbers], set(self._numbers))
        return TracedKernel("near", functools.partial(write_near, model, self._numbers), structure)

    def _sorted(self, cloud: Cloud, plan: MeshPlan, low: Array, high: Array) -> Neighbours:
        """Sort the particles by cell, with an empty cell on each side; on a torus, with images."""
        dimension = cloud.dimension
        table = np.empty((dimension + 2, len(cloud.packs) * LANES), self.precision)
        table[:dimension] = cloud.packs.transpose(1, 0, 2).reshape(dimension, -1)
        table[dimension] = cloud.weights.ravel()
        table[-1] = np.arange(table.shape[1])
        table = table[:, : cloud.count]
        period = self.kernel.period
        for axis in range(dimension if period else 0):
            images = table[:, abs(table[axis] - period / 2) > period / 2 - plan.radius]
            images[axis] -= np.copysign(period, images[axis] - period / 2)
            table = np.hstack([table, images])
        origin = low - plan.radius / 2
        frame = np.array([*[1 / plan.radius] * dimension, *origin], self.precision)
        shape = np.ceil((high - low) / plan.radius).astype(int) + 4
        strides = _strides(shape)
        places = np.floor((table[:dimension] - frame[dimension:, None]) * frame[0]) + 1
        cells = (strides.astype(self.precision) @ places).astype(np.min_scalar_type(shape.prod()))
        columns = np.zeros((len(table), table.shape[1] + LANES), self.precision)
        columns[:, :-LANES] = table.take(np.argsort(cells, kind="stable"), axis=1)
        return Neighbours(
            frame=frame,
            strides=strides,
            starts=np.r_[0, np.cumsum(np.bincount(cells, minlength=shape.prod()))],
            columns=columns,
            length=columns.shape[1],
            cap=np.array(plan.cap, self.precision),
            numbers=kept_table(self._numbers, 1, self.precision),
        )
