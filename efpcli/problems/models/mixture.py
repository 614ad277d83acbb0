"""A mixture of Gaussian bumps: φ(x, z) is the density of N(x, bandwidth² I) at z."""

import math

from efpcli.errors import SettingError
from efpcli.kernels.abi import Doubles, Packs, Reals, Vector
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.maths import gaussian
from efpcli.kernels.matmul import fill
from efpcli.kernels.primitives import splat, total
from efpcli.problems.data.table import numbered
from efpcli.problems.models.base import Model, Rows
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
def gradient(
    rows: Rows, x: Packs, residual: Reals, first: int, last: int,
    slope: Packs, energy: Packs, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    inputs, height = rows.inputs, _height(rows)
    fill(slope, PACKS * inputs, 0.0)
    for pack in range(PACKS):
        centre, out = x + pack * inputs, slope + pack * inputs
        value = splat(0.0, x[0])
        for k in range(first, last):
            bump = kept[k * PACKS + pack] if keep else _bump(rows, centre, k)
            term = bump * (residual[k] * height)
            value += term
            for j in range(inputs):
                out[j] += term * (rows.z[k * inputs + j] - centre[j])
        for j in range(inputs):
            out[j] *= 1 / (rows.parameter * rows.parameter)
        energy[pack] = value


@Kernel
def predict(
    rows: Rows, x: Packs, weights: Packs, first: int, last: int,
    out: Doubles, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    height = _height(rows)
    for k in range(first, last):
        part = splat(0.0, x[0])
        for pack in range(PACKS):
            bump = _bump(rows, x + pack * rows.inputs, k)
            if keep:
                kept[k * PACKS + pack] = bump
            part += weights[pack] * bump
        out[k] += height * total(part)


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
