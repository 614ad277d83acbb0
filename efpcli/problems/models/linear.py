"""The linear model: φ_c(x, z) = w_c·z + b_c, with x = (w_1, ..., w_C, b)."""

from efpcli.kernels.abi import Doubles, Packs, Reals
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel
from efpcli.kernels.matmul import fill
from efpcli.kernels.primitives import scalars, splat, total
from efpcli.problems.data.table import numbered
from efpcli.problems.models.base import Model, Rows
from efpcli.spec.schema import ModelSpec


@Kernel
def gradient(
    rows: Rows, x: Packs, residual: Reals, first: int, last: int,
    slope: Packs, energy: Packs, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    """The slope is the same for every particle, so a block pays for the rows once."""
    inputs, outputs, dimension = rows.inputs, rows.outputs, rows.dimension
    fill(scratch, dimension, 0.0)
    shared = scalars(scratch)
    for k in range(first, last):
        z = rows.z + k * inputs
        for output in range(outputs):
            r, by_weight = residual[k * outputs + output], shared + output * inputs
            for j in range(inputs):
                by_weight[j] += r * z[j]
            shared[outputs * inputs + output] += r
    for pack in range(PACKS):
        value = splat(0.0, x[0])
        for j in range(dimension):
            slope[pack * dimension + j] = shared[j]
            value += x[pack * dimension + j] * shared[j]
        energy[pack] = value


@Kernel
def predict(
    rows: Rows, x: Packs, weights: Packs, first: int, last: int,
    out: Doubles, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    inputs, outputs, dimension = rows.inputs, rows.outputs, rows.dimension
    mean = scalars(scratch)
    for j in range(dimension):
        part = splat(0.0, x[0])
        for pack in range(PACKS):
            part += weights[pack] * x[pack * dimension + j]
        mean[j] = total(part)
    for k in range(first, last):
        for output in range(outputs):
            value = 0.0
            for j in range(inputs):
                value += mean[output * inputs + j] * rows.z[k * inputs + j]
            out[k * outputs + output] += value + mean[outputs * inputs + output]


class Linear(Model):
    gradient = gradient
    predict = predict
    affine = True

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        super().__init__(settings, inputs, outputs)
        weights = numbered("weight", inputs * outputs, " ")
        self.coordinates = [*weights, *numbered("intercept", outputs, " ")]
        self.scratch = len(self.coordinates)
