"""The mean of the features under a cloud: f_k = Σ_i w_i φ(x_i, z_k).

A task adds one group of blocks over one chunk of rows into that group's own float64 sums. The
groups depend only on the sizes, and are added in order, so threads never change the result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import call, on_stack
from efpcli.jit.compiler.signature import LANES, Doubles, Ints, Packs, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import PACKS, Cloud
from efpcli.jit.kernels.matmul import fill
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam, TimeSlicer
from efpcli.problem.terms.models.base import TILE, Model, Rows
from efpcli.problem.terms.models.in_numpy import NumpyModel

_CHUNK = 5 * TILE
_MOST_GROUPS = 64
"""Enough tasks for the cores of a large machine."""
_MOST_SUMS = 2**21
"""16 MB of partial sums, past which adding them up would outweigh the threads' gain."""


@dataclass
class Workspace(Struct):
    """The rows that a model's kernels read, and their working memory."""

    rows: Rows
    window: Ints  # the first row in use, and the one after the last
    scratch: Packs = None
    scratch_size: int = 0  # for each worker
    kept: Packs = None
    kept_size: int = 0  # for each block; 0 if features are not kept


def workspace(
    model: Model, z: Array, precision: str, team: ThreadTeam, extra: int = 1
) -> Workspace:
    rows = model.rows(z, precision)
    scratch = aligned_zeros((team.threads, model.scratch + extra, LANES), precision)
    return Workspace(
        rows=rows, window=np.array([0, len(z)]), scratch=scratch, scratch_size=model.scratch + extra
    )


@dataclass
class Sums(Struct):
    """The job of `add_group` and `add_parts`."""

    space: Workspace
    predict: int
    f: Doubles
    expand: int  # a shortcut's, or 0
    whole: Doubles  # the sum of the parts: f itself, or a shortcut's table
    size: int  # of that, and of each group's part
    parts: Doubles = None
    x: Packs = None
    weights: Packs = None
    blocks: int = 0
    groups: int = 0


@inline
def task_count(sums: Sums) -> int:
    window = sums.space.window
    chunks = 1 if sums.expand else (window[1] - window[0] + _CHUNK - 1) // _CHUNK
    return int(sums.groups * chunks)


@inline
def _entries(sums: Sums, first: int, last: int) -> tuple[int, int]:
    """Return where some rows' entries start in a part, and how many there are."""
    outputs = sums.space.rows.outputs
    return (0, sums.size) if sums.expand else (first * outputs, (last - first) * outputs)


@Kernel
def add_group(sums: Sums, task: int, worker: int) -> None:
    space = sums.space
    rows = sums.space.rows
    chunks = task_count(sums) // sums.groups
    group = task // chunks
    if group >= sums.groups:  # a program has tasks for the widest window
        return
    first = space.window[0] + task % chunks * _CHUNK
    last = min(first + _CHUNK, space.window[1])
    out = sums.parts + group * sums.size
    start, count = _entries(sums, first, last)
    fill(out + start, count, 0.0)
    for block in range(
        group * sums.blocks // sums.groups, (group + 1) * sums.blocks // sums.groups
    ):
        x = sums.x + block * PACKS * rows.dimension
        weights = sums.weights + block * PACKS
        scratch = space.scratch + worker * space.scratch_size
        kept = space.kept + block * space.kept_size
        task_fields = x, first, last, scratch, kept, space.kept_size, weights, out
        call(sums.predict, rows, on_stack(task_fields))


@Kernel
def add_parts(sums: Sums, task: int, worker: int) -> None:
    start, count = _entries(sums, sums.space.window[0], sums.space.window[1])
    whole = sums.whole + start
    fill(whole, count, 0.0)
    for group in range(sums.groups):
        part = sums.parts + (group * sums.size + start)
        for index in range(count):
            whole[index] += part[index]
    if sums.expand:
        call(sums.expand, sums.space.rows, whole, sums.f)


class FeatureMean:
    """Predicts at fixed inputs, for any cloud of one precision."""

    def __init__(
        self,
        model: Model,
        z: Array,
        precision: str,
        team: ThreadTeam,
        batched: bool = False,
        out: Array | None = None,
    ) -> None:
        self.team = team
        self.add_group = add_group.address(precision)
        self.add_parts = add_parts.address(precision)
        f = np.zeros((len(z), model.outputs)) if out is None else out
        space = workspace(model, z, precision, team)
        self.shortcut = None if batched else model.shortcut(z, precision)
        expand = 0
        whole = f.ravel()
        if self.shortcut:
            space.rows = self.shortcut.rows
            expand = self.shortcut.expand.address(precision)
            whole = np.zeros(self.shortcut.size)
        predict = (self.shortcut or model).predict.address(precision)
        self.sums = Sums(
            space=space, predict=predict, f=f, expand=expand, whole=whole, size=whole.size
        )
        self._slicer = TimeSlicer()

    def aim(self, cloud: Cloud) -> None:
        sums = self.sums
        if cloud.blocks != sums.blocks:
            sums.blocks = cloud.blocks
            # A shortcut's blocks are so quick that adding up their parts would cost as much.
            wanted = cloud.blocks // 4 if self.shortcut else cloud.blocks
            sums.groups = max(1, min(wanted, _MOST_GROUPS, _MOST_SUMS // (sums.size + 1)))
            shape = sums.groups, sums.size
            sums.parts = self.team.rooms.setdefault(shape, np.zeros(shape))
        sums.x = cloud.packs
        sums.weights = cloud.weights

    def update(self, cloud: Cloud) -> None:
        """Set `sums.f` on the rows of the window."""
        self.aim(cloud)
        self.team.run(self.add_group, self.sums, task_count(self.sums), self._slicer)
        self.team.launch(self.add_parts, self.sums)

    def stages(self, cloud: Cloud, widest: int) -> list[Stage]:
        """List the stages of `update`, for a window of at most so many rows."""
        self.aim(cloud)
        tasks = self.sums.groups * (1 if self.shortcut else -(-widest // _CHUNK))

        def stepwise(number: int) -> None:
            self.team.run(self.add_group, self.sums, task_count(self.sums), self._slicer)

        return [Stage(self.add_group, self.sums, tasks, stepwise), Stage(self.add_parts, self.sums)]

    def __call__(self, cloud: Cloud) -> Array:
        self.update(cloud)
        return np.array(self.sums.f)


def mean_of(model: Model, z: Array, precision: str, team: ThreadTeam) -> Callable[[Cloud], Array]:
    """Return the predictions at fixed inputs, as a function of a cloud, for any model."""
    if isinstance(model, NumpyModel):
        return lambda cloud: model.mean(cloud.points(), cloud.masses(), z)
    return FeatureMean(model, z, precision, team)
