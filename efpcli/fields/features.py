"""The matrix Φ of the features of fixed points, with a column for each row and output of data."""

from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.kernel import Kernel
from efpcli.compiler.primitives import call, on_stack
from efpcli.compiler.signature import Packs, Reals, Struct
from efpcli.fields.field import Field
from efpcli.functionals.mean import Workspace, workspace
from efpcli.kernels.cloud import PACKS, Cloud, from_packs
from efpcli.kernels.threads import TimeSlicer

MOST_COLUMNS = 400
"""Past this, solving with the matrix costs more than conjugate gradients without it."""
_MOST_ENTRIES = 3 * 10**7
"""240 MB in float64."""


@dataclass
class _Table(Struct):
    space: Workspace
    gradient: int
    x: Packs
    identity: Reals
    slope: Packs
    energy: Packs
    out: Packs


@Kernel
def _tabulate(job: _Table, block: int, worker: int) -> None:
    """Fill in the features of one block.

    A feature is the energy of a residual that is 1 in one place.
    """
    space = job.space
    rows = job.space.rows
    start = block * PACKS * rows.dimension
    count = space.window[1]
    energy = job.energy + block * PACKS
    scratch = space.scratch + worker * space.scratch_size
    for k in range(count):
        for output in range(rows.outputs):
            unit = job.identity + (output - k) * rows.outputs
            x = job.x + start
            slope = job.slope + start
            task = x, k, k + 1, scratch, space.kept, 0, unit, slope, energy
            call(job.gradient, rows, on_stack(task))
            for pack in range(PACKS):
                job.out[((block * PACKS + pack) * count + k) * rows.outputs + output] = energy[pack]


class FeatureMatrix:
    """The features Φ of a cloud.

    Small, or if told to `hold`, Φ is held as `matrix`. Otherwise kernels apply it, and `passes`
    counts the times.
    """

    def __init__(self, field: Field, cloud: Cloud, hold: bool | None = None) -> None:
        self.field = field
        self.cloud = cloud
        self.shape = field.f.shape
        self.matrix: Array | None = None
        self.passes = 0
        columns = field.f.size
        moment = field.problem.moment
        is_small = columns <= MOST_COLUMNS and columns * cloud.count <= _MOST_ENTRIES
        if moment is None:
            self.matrix = np.zeros((cloud.count, 0))
        elif is_small if hold is None else hold:
            job = _Table(
                space=workspace(moment.model, moment.rows.z, field.precision, field.team),
                gradient=moment.model.gradient.address(field.precision),
                x=cloud.packs,
                identity=np.eye(self.shape[1], dtype=field.precision),
                slope=cloud.zeros(cloud.dimension),
                energy=cloud.zeros(1),
                out=cloud.zeros(columns),
            )
            field.team.run(_tabulate.address(field.precision), job, cloud.blocks, TimeSlicer())
            self.matrix = from_packs(job.out, cloud.count).astype(float, copy=False)
            self.passes = 1

    def energies(self, theta: Array) -> Array:
        """Return Φθ / rows, for each point."""
        if self.matrix is not None:
            return np.asarray(self.matrix @ theta.ravel() / len(theta))
        self.passes += 1
        self.field.set_residual(theta)
        return self.field.energies(self.cloud, term_weight=0.0)

    def mean(self, weights: Array) -> Array:
        """Return Φᵀw, with the shape of the targets."""
        if self.matrix is not None:
            return np.asarray(weights @ self.matrix).reshape(self.shape)
        self.passes += 1
        # Subnormal weights would slow the kernel a hundredfold.
        weights = np.where(np.abs(weights) > 1e-25 * np.abs(weights).max(), weights, 0)
        return self.field.predict(self.cloud.reweighted(weights))
