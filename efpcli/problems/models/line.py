"""The shortcut for a `clipped_relu` network with one input and one output.

Along sorted inputs, a neuron is flat, then linear, then flat. So its sum against the residual is
a difference of running sums at its two kinks, and its share of the predictions is a change of
slope at each. Either costs one search, not a pass over the rows, and nothing is approximated.

Inputs are measured as v = (z − origin) / spacing, which runs from 0 to the last row's number.
"""

import math
from dataclasses import dataclass

import numpy as np

from efpcli.kernels.abi import LANES, Array, Doubles, Ints, Packs, Reals, Vector
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.maths import clip
from efpcli.kernels.primitives import gather, maximum, minimum, scalars, splat, total, where
from efpcli.problems.models.activations import CEILING
from efpcli.problems.models.base import Rows, Shortcut

_FEWEST_ROWS, _MOST_ROWS = 16, 2**19
"""Past the most, float32 could not count rows safely."""


@dataclass
class Line(Rows):
    """`z` holds v, sorted and padded with infinity. `parameter` is the output weight's clip."""

    order: Ints
    count: int
    origin: float
    spacing: float
    offset: float  # v + offset is at most the number of rows below v
    stride: int  # and short of it by less than twice this; 0 for evenly spaced rows


@inline
def _rank(line: Line, v: Vector) -> Vector:
    """The number of rows below v, plus a fraction that `gather` drops."""
    rank = clip(v + line.offset, 0.0, line.count)
    stride = line.stride
    while stride:
        rank = where(gather(line.z + (stride - 1), rank) < v, rank + stride, rank)
        stride >>= 1
    return rank


@inline
def _neuron(line: Line, point: Packs) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """Its weight and bias in v, the ranks of its kinks, and whether its ceiling is to the right."""
    weight, bias = point[1] * line.spacing, point[2] + point[1] * line.origin
    inverse = 1.0 / weight
    floor, ceiling = (0.0 - bias) * inverse, (CEILING - bias) * inverse
    low, high = _rank(line, minimum(floor, ceiling)), _rank(line, maximum(floor, ceiling))
    return weight, bias, low, high, inverse > 0.0


@Kernel
def condense(line: Line, r: Doubles, table: Reals) -> None:
    """The running sums of r, and after them those of r v."""
    plain = weighted = 0.0
    for rank in range(line.count):
        plain += r[line.order[rank]]
        weighted += r[line.order[rank]] * line.z[rank]
        table[rank + 1], table[line.count + rank + 2] = plain, weighted


@Kernel
def gradient(
    line: Line, x: Packs, table: Reals, first: int, last: int,
    slope: Packs, energy: Packs, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    weighted = table + (line.count + 1)
    for pack in range(PACKS):
        point, out = x + 3 * pack, slope + 3 * pack
        weight, bias, low, high, rising = _neuron(line, point)
        below, above = gather(table, low), gather(table, high)
        active, active_v = above - below, gather(weighted, high) - gather(weighted, low)
        clipped = where(rising, table[line.count] - above, below)
        by_amplitude = weight * active_v + bias * active + clipped * CEILING
        amplitude = clip(point[0], -line.parameter, line.parameter)
        out[0] = where(amplitude == point[0], by_amplitude, 0.0)
        out[1] = amplitude * (active_v * line.spacing + active * line.origin)
        out[2] = amplitude * active
        energy[pack] = amplitude * by_amplitude


@Kernel
def predict(
    line: Line, x: Packs, weights: Packs, first: int, last: int,
    changes: Doubles, scratch: Packs, kept: Packs, keep: int,
) -> None:  # fmt: skip
    """Add to the changes of slope and of intercept at each rank."""
    lanes, start = scalars(scratch), splat(0.0, x[0])
    for pack in range(PACKS):
        weight, bias, low, high, rising = _neuron(line, x + 3 * pack)
        amplitude = weights[pack] * clip(x[3 * pack], -line.parameter, line.parameter)
        left = where(rising, 0.0, amplitude * CEILING)
        start += left
        scratch[0], scratch[1], scratch[2] = low, high, amplitude * weight
        scratch[3] = amplitude * bias - left
        scratch[4] = amplitude * (CEILING - bias) - left
        for lane in range(LANES):
            on, off = changes + 2 * int(lanes[lane]), changes + 2 * int(lanes[LANES + lane])
            rise, up, down = (
                lanes[2 * LANES + lane],
                lanes[3 * LANES + lane],
                lanes[4 * LANES + lane],
            )
            on[0], on[1] = on[0] + rise, on[1] + up
            off[0], off[1] = off[0] - rise, off[1] + down
    changes[1] += total(start)


@Kernel
def expand(line: Line, changes: Doubles, f: Doubles) -> None:
    slope = intercept = 0.0
    for rank in range(line.count):
        slope += changes[2 * rank]
        intercept += changes[2 * rank + 1]
        f[line.order[rank]] = slope * line.z[rank] + intercept


def shortcut(z: Array, precision: str, limit: float) -> Shortcut | None:
    count = len(z)
    if not (_FEWEST_ROWS <= count <= _MOST_ROWS and 1e-15 < np.ptp(z) < 1e15):
        return None
    order = np.argsort(z, kind="stable")
    origin, scale = z.min(), (count - 1) / np.ptp(z)
    v = (z[order] - origin) * scale
    lead = np.arange(count) - v
    offset, stride = 1.0, 0
    if np.ptp(lead) > 1e-12 * count:
        offset, stride = lead.min() - 1, 2 ** math.floor(math.log2(np.ptp(lead) + 4))
    padded = np.concatenate([v, np.full(2 * stride, np.inf)]).astype(precision)
    line = Line(padded, 1, 1, 3, limit, order, count, origin, 1 / scale, offset, stride)
    return Shortcut(line, 2 * (count + 1), condense, gradient, predict, expand)
