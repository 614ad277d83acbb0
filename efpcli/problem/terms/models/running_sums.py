"""The shortcut for a `clipped_relu` network with one input and one output.

Along sorted inputs, a neuron is flat, then linear, then flat. So its sum against the residual is
a difference of running sums at its two kinks, and its share of the predictions is a change of
slope at each. Either costs one search, not a pass over the rows, and nothing is approximated.

Inputs are measured as v = (z − origin) / spacing, which runs from 0 to the last row's number.
"""

import math
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import (
    add_pairs,
    gather,
    gather_pairs,
    maximum,
    minimum,
    splat,
    total,
    where,
)
from efpcli.jit.compiler.signature import LANES, Doubles, Ints, Packs, Reals, Vector
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.maths import clip
from efpcli.problem.terms.models.activations import CEILING
from efpcli.problem.terms.models.base import GradientBlock, MeanBlock, Rows, Shortcut

_FEWEST_ROWS, _MOST_ROWS = 16, 2**19
"""Past the most, float32 could not count rows safely."""


@dataclass(kw_only=True)
class SortedRows(Rows):
    """Rows in the order of their one input. `z` holds v, sorted and padded with infinity."""

    limit: float  # of the output weight
    order: Ints
    count: int
    spare: Packs  # the ranks past the last row, one for each lane
    origin: float
    spacing: float
    offset: float  # v + offset is at most the number of rows below v
    stride: int  # and short of it by less than twice this; 0 for evenly spaced rows


@inline
def _rank(line: SortedRows, v: Vector) -> Vector:
    """Return the number of rows below v, plus a fraction that `gather` drops."""
    rank = clip(v + line.offset, 0.0, line.count)
    stride = line.stride
    while stride:
        rank = where(gather(line.z + (stride - 1), rank) < v, rank + stride, rank)
        stride >>= 1
    return rank


@inline
def _neuron(line: SortedRows, point: Packs) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """Return its weight and bias in v, the ranks of its kinks, and whether its ceiling is to the
    right.
    """
    weight = point[1] * line.spacing
    bias = point[2] + point[1] * line.origin
    inverse = 1.0 / weight
    floor = -bias * inverse
    ceiling = (CEILING - bias) * inverse
    low = _rank(line, minimum(floor, ceiling))
    high = _rank(line, maximum(floor, ceiling))
    return weight, bias, low, high, inverse > 0.0


@inline
def _inside(line: SortedRows, rank: Vector) -> Vector:
    """Return the rank if it lies between two rows, and else the lane's spare entry."""
    return where(rank < 1.0, line.spare[0], where(rank < line.count, rank, line.spare[0]))


@Kernel
def condense(line: SortedRows, r: Doubles, table: Reals) -> None:
    """Tabulate the running sums of r and of r v, as pairs."""
    plain = weighted = 0.0
    for rank in range(line.count):
        plain += r[line.order[rank]]
        weighted += r[line.order[rank]] * line.z[rank]
        table[2 * rank + 2] = plain
        table[2 * rank + 3] = weighted


@Kernel
def gradient(line: SortedRows, block: GradientBlock) -> None:
    x = block.x
    table = block.residual
    # All ranks are found first, so that the packs' divisions overlap in the processor.
    for pack in range(PACKS):
        held = block.scratch + 5 * pack
        held[0], held[1], held[2], held[3], rising = _neuron(line, x + 3 * pack)
        held[4] = where(rising, splat(1.0, x[0]), 0.0)
    for pack in range(PACKS):
        point = x + 3 * pack
        out = block.gradient + 3 * pack
        held = block.scratch + 5 * pack
        weight = held[0]
        bias = held[1]
        low = held[2]
        high = held[3]
        rising = held[4] > 0.0
        below, below_v = gather_pairs(table, low)
        above, above_v = gather_pairs(table, high)
        active = above - below
        active_v = above_v - below_v
        clipped = where(rising, table[2 * line.count] - above, below)
        by_amplitude = weight * active_v + bias * active + clipped * CEILING
        amplitude = clip(point[0], -line.limit, line.limit)
        out[0] = where(amplitude == point[0], by_amplitude, 0.0)
        out[1] = amplitude * (active_v * line.spacing + active * line.origin)
        out[2] = amplitude * active
        block.energy[pack] = amplitude * by_amplitude


@Kernel
def predict(line: SortedRows, block: MeanBlock) -> None:
    """Add to the changes of slope and of intercept at each rank."""
    x = block.x
    scratch = block.scratch
    changes = block.out
    first_slope = first_intercept = splat(0.0, x[0])
    for pack in range(PACKS):
        weight, bias, low, high, rising = _neuron(line, x + 3 * pack)
        amplitude = block.weights[pack] * clip(x[3 * pack], -line.limit, line.limit)
        left = where(rising, 0.0, amplitude * CEILING)
        rise = amplitude * weight
        up = amplitude * bias - left
        down = amplitude * (CEILING - bias) - left
        # Most kinks lie outside the rows, and adding them all to one entry would make a queue.
        first_slope += where(high < 1.0, 0.0, where(low < 1.0, rise, 0.0))
        first_intercept += left + where(low < 1.0, up, 0.0) + where(high < 1.0, down, 0.0)
        out = scratch + 6 * pack
        out[0] = _inside(line, low)
        out[1] = rise
        out[2] = up
        out[3] = _inside(line, high)
        out[4] = -rise
        out[5] = down
    for kink in range(0, 6 * PACKS, 3):
        add_pairs(changes, scratch[kink], scratch[kink + 1], scratch[kink + 2])
    changes[0] += total(first_slope)
    changes[1] += total(first_intercept)


@Kernel
def expand(line: SortedRows, changes: Doubles, f: Doubles) -> None:
    gradient = intercept = 0.0
    for rank in range(line.count):
        gradient += changes[2 * rank]
        intercept += changes[2 * rank + 1]
        f[line.order[rank]] = gradient * line.z[rank] + intercept


def shortcut(z: Array, precision: str, limit: float) -> Shortcut | None:
    count = len(z)
    if not (_FEWEST_ROWS <= count <= _MOST_ROWS and 1e-15 < np.ptp(z) < 1e15):
        return None
    order = np.argsort(z, kind="stable")
    origin = z.min()
    scale = (count - 1) / np.ptp(z)
    v = (z[order] - origin) * scale
    lead = np.arange(count) - v
    offset = 1.0
    stride = 0
    if np.ptp(lead) > 1e-12 * count:
        offset = lead.min() - 1
        stride = 2 ** math.floor(math.log2(np.ptp(lead) + 4))
    padded = np.concatenate([v, np.full(2 * stride, np.inf)]).astype(precision)
    spare = (count + np.arange(LANES)).astype(precision)
    line = SortedRows(
        padded, 1, 1, 3, limit=limit, order=order, count=count, spare=spare,
        origin=origin, spacing=1 / scale, offset=offset, stride=stride,
    )  # fmt: skip
    return Shortcut(line, 2 * (count + LANES), condense, gradient, predict, expand)
