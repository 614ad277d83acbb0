"""The mean of the features under a cloud: f_k = Σ_i w_i φ(x_i, z_k).

A task adds one group of blocks over one chunk of rows into that group's own float64 sums. The
groups depend only on the sizes, and are added in order, so threads never change the result.
"""

from dataclasses import dataclass

import numpy as np

from efpcli.kernels.abi import LANES, Array, Doubles, Ints, Packs, Struct, aligned_zeros
from efpcli.kernels.cloud import PACKS, Cloud
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.primitives import call
from efpcli.kernels.team import Pace, Team
from efpcli.problems.models.base import TILE, Model, Rows

_CHUNK = 5 * TILE
_MOST_GROUPS = 64
_MOST_SUMS = 2**21


@dataclass
class Workspace(Struct):
    """The rows that a model's kernels read, and their working memory."""

    rows: Rows
    window: Ints  # the first row in use, and the one after the last
    scratch: Packs
    scratch_size: int  # for each worker
    kept: Packs
    kept_size: int  # for each block; 0 if features are not kept


def workspace(model: Model, z: Array, precision: str, team: Team) -> Workspace:
    inputs, dimension = np.ascontiguousarray(z, precision), len(model.coordinates)
    rows = Rows(inputs, z.shape[1], model.outputs, dimension, model.parameter)
    scratch = aligned_zeros((team.threads, model.scratch + 1, LANES), precision)
    return Workspace(rows, np.array([0, len(z)]), scratch, model.scratch + 1, None, 0)


@dataclass
class Sums(Struct):
    space: Workspace
    predict: int
    f: Doubles
    size: int  # of f, and of each group's part
    parts: Doubles
    x: Packs
    weights: Packs
    blocks: int
    groups: int


@inline
def task_count(sums: Sums) -> int:
    window = sums.space.window
    return int(sums.groups * ((window[1] - window[0] + _CHUNK - 1) // _CHUNK))


@Kernel
def add_group(sums: Sums, task: int, worker: int) -> None:
    space, rows = sums.space, sums.space.rows
    chunks = task_count(sums) // sums.groups
    group = task // chunks
    first = space.window[0] + task % chunks * _CHUNK
    last = min(first + _CHUNK, space.window[1])
    out = sums.parts + group * sums.size
    for index in range(first * rows.outputs, last * rows.outputs):
        out[index] = 0.0
    for block in range(group * sums.blocks // sums.groups, (group + 1) * sums.blocks // sums.groups):
        call(
            sums.predict, rows, sums.x + block * PACKS * rows.dimension,
            sums.weights + block * PACKS, first, last, out,
            space.scratch + worker * space.scratch_size,
            space.kept + block * space.kept_size, space.kept_size,
        )  # fmt: skip


@Kernel
def add_parts(sums: Sums, task: int, worker: int) -> None:
    window, outputs = sums.space.window, sums.space.rows.outputs
    first, count = window[0] * outputs, (window[1] - window[0]) * outputs
    f = sums.f + first
    for index in range(count):
        f[index] = 0.0
    for group in range(sums.groups):
        part = sums.parts + (group * sums.size + first)
        for index in range(count):
            f[index] += part[index]


class Mean:
    """Predicts at fixed inputs, for any cloud of one precision."""

    def __init__(self, model: Model, z: Array, precision: str, team: Team) -> None:
        self.team = team
        self.add_group = add_group.address(precision)
        self.add_parts = add_parts.address(precision)
        f, space = np.zeros((len(z), model.outputs)), workspace(model, z, precision, team)
        self.sums = Sums(space, model.predict.address(precision), f, f.size, None, None, None, 0, 0)
        self._pace = Pace()

    def aim(self, cloud: Cloud) -> None:
        sums = self.sums
        if cloud.blocks != sums.blocks:
            sums.blocks = cloud.blocks
            sums.groups = max(1, min(cloud.blocks, _MOST_GROUPS, _MOST_SUMS // (sums.size + 1)))
            sums.parts = np.zeros((sums.groups, sums.size))
        sums.x, sums.weights = cloud.packs, cloud.weights

    def update(self, cloud: Cloud) -> None:
        """Set `sums.f` on the rows of the window."""
        self.aim(cloud)
        self.team.run(self.add_group, self.sums, task_count(self.sums), self._pace)
        self.team.launch(self.add_parts, self.sums)

    def __call__(self, cloud: Cloud) -> Array:
        self.update(cloud)
        return np.array(self.sums.f)
