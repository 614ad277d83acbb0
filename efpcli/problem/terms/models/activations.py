"""Activations. Each slope is found from the value, so that kept values serve the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import inline
from efpcli.jit.compiler.primitives import (
    bits,
    from_bits,
    is_double,
    maximum,
    minimum,
    splat,
    where,
)
from efpcli.jit.compiler.signature import Vector
from efpcli.jit.kernels.maths import clip, exp, log1p

CEILING = 5.0
"""The paper's."""


class Activation(NamedTuple):
    """A function in the forms that kernels and NumPy need."""

    value: Callable[[Vector], Vector]
    slope: Callable[[Vector, Vector], Vector]
    """Of the value and a factor: the slope times that factor."""
    on_arrays: Callable[[Array], Array]


@inline
def clipped_relu(t: Vector) -> Vector:
    if is_double(t):
        return clip(t, 0.0, CEILING)
    # Positive floats are ordered like their bits, and the integer units are otherwise idle.
    return from_bits(minimum(maximum(bits(t), 0), bits(splat(CEILING, t))))


@inline
def clipped_relu_slope(value: Vector, factor: Vector) -> Vector:
    return where((bits(value) > 0) & (bits(value) < bits(splat(CEILING, value))), factor, 0.0)


@inline
def tanh(t: Vector) -> Vector:
    return 1.0 - 2.0 / (exp(t + t) + 1.0)


@inline
def tanh_slope(value: Vector, factor: Vector) -> Vector:
    return (1.0 - value * value) * factor


@inline
def sigmoid(t: Vector) -> Vector:
    return 1.0 / (exp(-t) + 1.0)


@inline
def sigmoid_slope(value: Vector, factor: Vector) -> Vector:
    return (value - value * value) * factor


@inline
def relu(t: Vector) -> Vector:
    return maximum(t, 0.0)


@inline
def relu_slope(value: Vector, factor: Vector) -> Vector:
    return where(value > 0.0, factor, 0.0)


@inline
def softplus(t: Vector) -> Vector:
    return maximum(t, 0.0) + log1p(exp(-abs(t)))


@inline
def softplus_slope(value: Vector, factor: Vector) -> Vector:
    return (1.0 - exp(-value)) * factor


RELU = Activation(relu, relu_slope, lambda t: np.maximum(t, 0))
SOFTPLUS = Activation(softplus, softplus_slope, lambda t: np.logaddexp(t, 0))
CLIPPED_RELU = Activation(clipped_relu, clipped_relu_slope, lambda t: np.clip(t, 0, CEILING))
TANH = Activation(tanh, tanh_slope, np.tanh)
SIGMOID = Activation(sigmoid, sigmoid_slope, lambda t: (1 + np.tanh(t / 2)) / 2)
