"""The two-layer network: φ_c(x, z) = clip(β_c, ±5) activation(w·z + b), with x = (β, w, b).

A gradient costs about 4 (inputs + outputs) operations for each particle and row.
"""

import functools

from efpcli.aliases import Array
from efpcli.data.tables.table import numbered
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import splat, total, where
from efpcli.jit.compiler.signature import Packs, Reals
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.maths import clip
from efpcli.jit.kernels.matmul import CACHED_LENGTH, add_product, add_two_products, fill
from efpcli.problem.terms.models import running_sums
from efpcli.problem.terms.models.base import TILE, GradientBlock, MeanBlock, Model, Rows, Shortcut
from efpcli.spec.names import ACTIVATIONS, look_up
from efpcli.spec.schema import ModelSpec

OUTPUT_LIMIT = 5.0
"""The paper's."""


class Network(Model):
    """A particle is one neuron."""

    keeps = True

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        super().__init__(settings, inputs, outputs)
        build = _one_input_kernels if inputs == outputs == 1 else _tiled_kernels
        self.gradient, self.predict = build(settings.activation)
        self.coordinates = [
            *numbered("output weight", outputs, " "),
            *numbered("input weight", inputs, " "),
            "bias",
        ]
        self.scratch = PACKS * (TILE + outputs) + TILE
        self.amplitude_limit = OUTPUT_LIMIT if outputs == 1 else None
        self._piecewise_linear = inputs == outputs == 1 and settings.activation == "clipped_relu"

    def shortcut(self, z: Array, precision: str) -> Shortcut | None:
        return (
            running_sums.shortcut(z[:, 0], precision, OUTPUT_LIMIT)
            if self._piecewise_linear
            else None
        )


@inline
def _finish(x: Packs, gradient: Packs, energy: Packs, outputs: int, dimension: int) -> None:
    """Given Σ_k r_k activation in the output weights' gradients, apply their clip.

    A single output weight is a factor of all the other gradients, which arrive without it.
    """
    if outputs == 1:
        for j in range(1, dimension):
            gradient[j] *= clip(x[0], -OUTPUT_LIMIT, OUTPUT_LIMIT)
    value = splat(0.0, x[0])
    for output in range(outputs):
        amplitude = clip(x[output], -OUTPUT_LIMIT, OUTPUT_LIMIT)
        value += amplitude * gradient[output]
        gradient[output] = where(amplitude == x[output], gradient[output], 0.0)
    energy[0] = value


@functools.cache
def _one_input_kernels(name: str) -> tuple[Kernel, Kernel]:
    """Build the kernels for one input and one output: a pack's weights and sums stay in registers
    for all rows.
    """
    activation, activation_slope, _ = look_up(ACTIVATIONS, name)

    def one_input_gradient(rows: Rows, block: GradientBlock) -> None:
        residual = block.residual
        z = rows.z
        for pack in range(PACKS):
            point = block.x + 3 * pack
            out = block.gradient + 3 * pack
            weight = point[1]
            bias = point[2]
            by_amplitude = by_weight = by_bias = splat(0.0, bias)
            if block.keep:
                for k in range(block.first, block.last):
                    hidden = block.kept[k * PACKS + pack]
                    signal = activation_slope(hidden, splat(residual[k], bias))
                    by_amplitude += hidden * residual[k]
                    by_weight += signal * z[k]
                    by_bias += signal
            else:
                for k in range(block.first, block.last):
                    hidden = activation(weight * z[k] + bias)
                    signal = activation_slope(hidden, splat(residual[k], bias))
                    by_amplitude += hidden * residual[k]
                    by_weight += signal * z[k]
                    by_bias += signal
            out[0] = by_amplitude
            out[1] = by_weight
            out[2] = by_bias
            _finish(point, out, block.energy + pack, 1, 3)

    def one_input_predict(rows: Rows, block: MeanBlock) -> None:
        x = block.x
        for pack in range(PACKS):
            block.scratch[pack] = block.weights[pack] * clip(
                x[3 * pack], -OUTPUT_LIMIT, OUTPUT_LIMIT
            )
        for k in range(block.first, block.last):
            z = rows.z[k]
            part = splat(0.0, x[0])
            for pack in range(PACKS):
                hidden = activation(x[3 * pack + 1] * z + x[3 * pack + 2])
                if block.keep:
                    block.kept[k * PACKS + pack] = hidden
                part += block.scratch[pack] * hidden
            block.out[k] += total(part)

    return Kernel(one_input_gradient), Kernel(one_input_predict)


@functools.cache
def _tiled_kernels(name: str) -> tuple[Kernel, Kernel]:
    """Build the kernels for any sizes: matrix products on a tile of rows, which all packs use while
    it is in cache.
    """
    activation, activation_slope, _ = look_up(ACTIVATIONS, name)

    @inline
    def hidden_layer(rows: Rows, points: Packs, start: int, count: int, hidden: Packs) -> None:
        """Set the activations of two packs, one after the other."""
        inputs = rows.inputs
        dimension = rows.dimension
        weights = points + rows.outputs
        z = rows.z + start * inputs
        fill(hidden, count, points[dimension - 1])
        fill(hidden + count, count, points[2 * dimension - 1])
        for j in range(0, inputs, CACHED_LENGTH):
            length = min(CACHED_LENGTH, inputs - j)
            add_two_products(hidden, count, count, z + j, inputs, 1, weights + j, dimension, length)
        for k in range(2 * count):
            hidden[k] = activation(hidden[k])

    @inline
    def send_back(
        rows: Rows, point: Packs, out: Packs, r: Reals, count: int, hidden: Packs, signal: Packs,
        amplitudes: Packs,
    ) -> None:  # fmt: skip
        """Add to the gradients of one pack's output weights and bias, and set its signals."""
        outputs = rows.outputs
        by_bias = splat(0.0, point[0])
        if outputs == 1:
            # Two sums each take turns, so that no addition waits for the one before.
            by_beta = other_beta = other_bias = by_bias
            for k in range(count):
                value = hidden[k]
                factor = splat(r[k], by_bias)
                signal[k] = sent = activation_slope(value, factor)
                by_beta, other_beta = other_beta, by_beta + value * factor
                by_bias, other_bias = other_bias, by_bias + sent
            out[0] += by_beta + other_beta
            by_bias += other_bias
        else:
            for output in range(outputs):
                amplitudes[output] = clip(point[output], -OUTPUT_LIMIT, OUTPUT_LIMIT)
            fill(signal, count, 0.0)
            add_product(signal, count, r, outputs, 1, amplitudes, outputs)
            add_product(out, outputs, r, 1, outputs, hidden, count)
            for k in range(count):
                signal[k] = activation_slope(hidden[k], signal[k])
                by_bias += signal[k]
        out[rows.dimension - 1] += by_bias

    def tiled_gradient(rows: Rows, block: GradientBlock) -> None:
        x = block.x
        gradient = block.gradient
        scratch = block.scratch
        inputs = rows.inputs
        outputs = rows.outputs
        dimension = rows.dimension
        signals = scratch + 2 * TILE
        amplitudes = scratch + 4 * TILE
        fill(gradient, PACKS * dimension, 0.0)
        for start in range(block.first, block.last, TILE):
            count = min(TILE, block.last - start)
            r = block.residual + start * outputs
            z = rows.z + start * inputs
            for pack in range(0, PACKS, 2):
                points = x + pack * dimension
                out = gradient + pack * dimension
                hidden = block.kept + (start * PACKS + pack * count) if block.keep else scratch
                if not block.keep:
                    hidden_layer(rows, points, start, count, hidden)
                for half in range(2):
                    own = half * dimension
                    send_back(
                        rows, points + own, out + own, r, count, hidden + half * count,
                        signals + half * count, amplitudes,
                    )  # fmt: skip
                add_two_products(
                    out + outputs, dimension, inputs, z, 1, inputs, signals, count, count
                )
        for pack in range(PACKS):
            point = x + pack * dimension
            out = gradient + pack * dimension
            _finish(point, out, block.energy + pack, outputs, dimension)

    def predict(rows: Rows, block: MeanBlock) -> None:
        x = block.x
        outputs = rows.outputs
        dimension = rows.dimension
        amplitudes = block.scratch + PACKS * TILE
        for pack in range(PACKS):
            for output in range(outputs):
                amplitude = clip(x[pack * dimension + output], -OUTPUT_LIMIT, OUTPUT_LIMIT)
                amplitudes[output * PACKS + pack] = block.weights[pack] * amplitude
        for start in range(block.first, block.last, TILE):
            count = min(TILE, block.last - start)
            hidden = block.kept + start * PACKS if block.keep else block.scratch
            for pack in range(0, PACKS, 2):
                hidden_layer(rows, x + pack * dimension, start, count, hidden + pack * count)
            for k in range(count):
                for output in range(outputs):
                    part = splat(0.0, x[0])
                    for pack in range(PACKS):
                        part += amplitudes[output * PACKS + pack] * hidden[pack * count + k]
                    block.out[(start + k) * outputs + output] += total(part)

    return Kernel(tiled_gradient), Kernel(predict)
