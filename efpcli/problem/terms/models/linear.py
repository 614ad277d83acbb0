"""The linear model: φ_c(x, z) = w_c·z + b_c, with x = (w_1, ..., w_C, b)."""

from efpcli.data.tables.table import numbered
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import scalars, splat, total
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.matmul import fill
from efpcli.problem.terms.models.base import GradientBlock, MeanBlock, Model, Rows
from efpcli.spec.schema import ModelSpec


@Kernel
def gradient(rows: Rows, block: GradientBlock) -> None:
    """Set a block's energies and gradients.

    The gradient is the same for every particle, so a block pays for the rows once.
    """
    inputs = rows.inputs
    outputs = rows.outputs
    dimension = rows.dimension
    fill(block.scratch, dimension, 0.0)
    shared = scalars(block.scratch)
    for k in range(block.first, block.last):
        z = rows.z + k * inputs
        for output in range(outputs):
            r = block.residual[k * outputs + output]
            by_weight = shared + output * inputs
            for j in range(inputs):
                by_weight[j] += r * z[j]
            shared[outputs * inputs + output] += r
    for pack in range(PACKS):
        value = splat(0.0, block.x[0])
        for j in range(dimension):
            block.gradient[pack * dimension + j] = shared[j]
            value += block.x[pack * dimension + j] * shared[j]
        block.energy[pack] = value


@Kernel
def predict(rows: Rows, block: MeanBlock) -> None:
    inputs = rows.inputs
    outputs = rows.outputs
    dimension = rows.dimension
    mean = scalars(block.scratch)
    for j in range(dimension):
        part = splat(0.0, block.x[0])
        for pack in range(PACKS):
            part += block.weights[pack] * block.x[pack * dimension + j]
        mean[j] = total(part)
    for k in range(block.first, block.last):
        for output in range(outputs):
            value = 0.0
            for j in range(inputs):
                value += mean[output * inputs + j] * rows.z[k * inputs + j]
            block.out[k * outputs + output] += value + mean[outputs * inputs + output]


class LinearModel(Model):
    """A particle is one set of regression coefficients."""

    gradient = gradient
    predict = predict
    affine = True

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        super().__init__(settings, inputs, outputs)
        weights = numbered("weight", inputs * outputs, " ")
        self.coordinates = [*weights, *numbered("intercept", outputs, " ")]
        self.scratch = len(self.coordinates)
