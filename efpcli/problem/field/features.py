"""The matrix Φ of the features of fixed points, with a column for each mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call, on_stack
from efpcli.jit.compiler.signature import LANES, Packs, Reals, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import PACKS, Cloud, from_packs
from efpcli.jit.kernels.threads import TimeSlicer
from efpcli.numerics.progress import tick
from efpcli.problem.field.field import Field
from efpcli.problem.terms.mean import Workspace, workspace
from efpcli.problem.terms.means import Means
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.moment import Moment

MOST_COLUMNS = 400
"""Past this, solving with the matrix costs more than conjugate gradients without it."""
MOST_ENTRIES = 3 * 10**7
"""240 MB in float64."""
_BLOCK_ENTRIES = 2**18
"""Features in a block of rows, which stays in the cache."""
_CHUNK = 512
"""Rows of one task."""


@dataclass
class _Tabulation(Struct):
    space: Workspace
    kernel: int  # the model's gradient
    x: Packs
    identity: Reals
    gradient: Packs
    energy: Packs
    out: Packs
    first: int
    count: int


@Kernel
def _tabulate(job: _Tabulation, task: int, worker: int) -> None:
    """Fill in the features of one block of points, on one chunk of the rows.

    A feature is the energy of a residual that is 1 in one place.
    """
    space = job.space
    rows = job.space.rows
    chunks = (job.count + _CHUNK - 1) // _CHUNK
    block = task // chunks
    x = job.x + block * PACKS * rows.dimension
    gradient = job.gradient + worker * PACKS * rows.dimension
    energy = job.energy + worker * PACKS
    scratch = space.scratch + worker * space.scratch_size
    start = task % chunks * _CHUNK
    for place in range(start, min(start + _CHUNK, job.count)):
        k = job.first + place
        for output in range(rows.outputs):
            unit = job.identity + (output - k) * rows.outputs
            fields = x, k, k + 1, scratch, space.kept, 0, unit, gradient, energy
            call(job.kernel, rows, on_stack(fields))
            for pack in range(PACKS):
                entry = ((block * PACKS + pack) * job.count + place) * rows.outputs + output
                job.out[entry] = energy[pack]


def feature_table(field: Field, moment: Moment, cloud: Cloud, rows: slice) -> Array:
    """Return the features (points, rows, outputs) of a cloud, on a range of a term's rows."""
    if isinstance(moment.model, NumpyModel):
        return moment.model.table(cloud.points(), moment.rows.z[rows])
    count = rows.stop - rows.start
    outputs = moment.model.outputs
    team = field.team
    sums = field.moments[moment]
    space = sums.space
    if sums.mean.shortcut:
        space = workspace(moment.model, moment.rows.z, field.precision, team)

    job = _Tabulation(
        space=space,
        kernel=moment.model.gradient.address(field.precision),
        x=cloud.packs,
        identity=np.eye(outputs, dtype=field.precision),
        gradient=aligned_zeros((team.threads * PACKS, cloud.dimension, LANES), field.precision),
        energy=aligned_zeros((team.threads * PACKS, 1, LANES), field.precision),
        out=cloud.zeros(count * outputs),
        first=rows.start,
        count=count,
    )
    tasks = cloud.blocks * -(-count // _CHUNK)
    team.run(_tabulate.address(field.precision), job, tasks, TimeSlicer())
    table = from_packs(job.out[: -(-cloud.count // LANES)], cloud.count)
    return table.astype(float, copy=False).reshape(cloud.count, count, outputs)


def blocks_of(means: Means, points: int) -> Iterator[tuple[Moment, slice, slice]]:
    """Cut each term's rows into blocks. Yields the term, the rows, and their place in the means."""
    start = 0
    for term in means.terms:
        rows, outputs = term.shape
        size = max(_BLOCK_ENTRIES // (points * outputs), _CHUNK) if term.is_compiled else rows
        for first in range(0, rows, size):
            tick()
            last = min(first + size, rows)
            yield term, slice(first, last), slice(start + first * outputs, start + last * outputs)
        start += rows * outputs


def features_of(field: Field, cloud: Cloud) -> Array:
    """Return the features (points, means) of a cloud, for all of a field's means."""
    means = field.problem.means
    matrix = np.empty((cloud.count, means.size))
    for term, rows, place in blocks_of(means, cloud.count):
        matrix[:, place] = feature_table(field, term, cloud, rows).reshape(cloud.count, -1)
    return matrix


class FeatureMatrix:
    """The features Φ of a cloud.

    Small, or if told to `hold`, Φ is held as `matrix`. Otherwise kernels apply it.
    """

    def __init__(self, field: Field, cloud: Cloud, hold: bool | None = None) -> None:
        self.field = field
        self.cloud = cloud
        self.means = means = field.problem.means
        self.matrix: Array | None = None

        is_small = means.size <= MOST_COLUMNS and means.size * cloud.count <= MOST_ENTRIES
        if not means.size or (is_small if hold is None else hold) or not field.has_kernels:
            self.matrix = features_of(field, cloud)

    def energies(self, theta: Array) -> Array:
        """Return at each point the share of δF/δm that has the residual θ."""
        if self.matrix is not None:
            return np.asarray(self.matrix @ (self.means.shares * theta))
        self.field.set_residual(theta)
        return self.field.energies(self.cloud, term_weight=0.0)

    def mean(self, weights: Array) -> Array:
        """Return Φᵀw."""
        if self.matrix is not None:
            return np.asarray(weights @ self.matrix)
        # Subnormal weights would slow the kernel a hundredfold.
        weights = np.where(np.abs(weights) > 1e-25 * np.abs(weights).max(), weights, 0)
        return self.field.predict(self.cloud.reweighted(weights))
