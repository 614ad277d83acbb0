"""A mixture of Gaussian bumps: φ(x, z) is the density of N(x, bandwidth² I) at z."""

import math

from efpcli.compiler.kernel import Kernel, inline
from efpcli.compiler.primitives import splat, total
from efpcli.compiler.signature import Packs, Vector
from efpcli.data.table import numbered
from efpcli.errors import SettingError
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.maths import gaussian
from efpcli.kernels.matmul import fill
from efpcli.problems.models.base import GradientBlock, MeanBlock, Model, Rows
from efpcli.spec.schema import ModelSpec


@inline
def _bump(rows: Rows, centre: Packs, k: int) -> Vector:
    """φ without its normalising factor."""
    square = splat(0.0, centre[0])
    for j in range(rows.inputs):
        gap = centre[j] - rows.z[k * rows.inputs + j]
        square += gap * gap
    return gaussian(square * (1 / (rows.parameter * rows.parameter)))


@inline
def _height(rows: Rows) -> float:
    height = 1.0
    for _ in range(rows.inputs):
        height /= rows.parameter * math.sqrt(2 * math.pi)
    return height


@Kernel
def gradient(rows: Rows, block: GradientBlock) -> None:
    inputs, height = rows.inputs, _height(rows)
    fill(block.slope, PACKS * inputs, 0.0)
    for pack in range(PACKS):
        centre, out = block.x + pack * inputs, block.slope + pack * inputs
        value = splat(0.0, block.x[0])
        for k in range(block.first, block.last):
            bump = block.kept[k * PACKS + pack] if block.keep else _bump(rows, centre, k)
            term = bump * (block.residual[k] * height)
            value += term
            for j in range(inputs):
                out[j] += term * (rows.z[k * inputs + j] - centre[j])
        for j in range(inputs):
            out[j] *= 1 / (rows.parameter * rows.parameter)
        block.energy[pack] = value


@Kernel
def predict(rows: Rows, block: MeanBlock) -> None:
    height = _height(rows)
    for k in range(block.first, block.last):
        part = splat(0.0, block.x[0])
        for pack in range(PACKS):
            bump = _bump(rows, block.x + pack * rows.inputs, k)
            if block.keep:
                block.kept[k * PACKS + pack] = bump
            part += block.weights[pack] * bump
        block.out[k] += height * total(part)


class Mixture(Model):
    gradient = gradient
    predict = predict
    keeps = True
    density = True

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        super().__init__(settings, inputs, outputs)
        if outputs != 1:
            raise SettingError("problem.model.kind", f"a mixture has one output, not {outputs}")
        self.coordinates = numbered("centre", inputs, " ")
        self.parameter = settings.bandwidth
