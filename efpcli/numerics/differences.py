"""Derivatives of a function of a few numbers, by central differences."""

from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array


def slopes(function: Callable[[Array], float], x: Array, shifts: Array) -> Array:
    """Return the gradient (d,) at x (d,), from a shift of each coordinate."""
    rises = [function(x + shift) - function(x - shift) for shift in np.diag(shifts)]
    return np.asarray(np.array(rises) / (2 * shifts))


def bends(function: Callable[[Array], float], x: Array, shifts: Array) -> Array:
    """Return the Hessian (d, d), in the same way."""
    rises = [
        slopes(function, x + shift, shifts) - slopes(function, x - shift, shifts)
        for shift in np.diag(shifts)
    ]
    return np.asarray(np.array(rises) / (2 * shifts[:, None]))
