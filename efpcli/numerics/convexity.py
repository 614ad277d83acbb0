"""Evidence that a function is convex, from its curvature and along chords. Neither is a proof."""

import numpy as np

from efpcli.aliases import Array

_ROUNDING = 1e-8
"""Of a value: what a chord's test puts down to rounding."""


def curves_up(matrix: Array, noise: float = 1e-6) -> bool:
    """Whether a Hessian (n, n) in n masses has no negative eigenvalue at a fixed total mass.

    `noise` is the share of the largest eigenvalue that the matrix may be off by.
    """
    centred = matrix - matrix.mean(axis=0) - matrix.mean(axis=1, keepdims=True) + matrix.mean()
    if not np.isfinite(centred).all():
        return False
    bends = np.linalg.eigvalsh((centred + centred.T) / 2)
    return bool(bends[0] >= -noise * (abs(bends).max() + 1e-3 * abs(matrix).max()))


def sags(left: Array, right: Array, middle: Array) -> bool:
    """Whether no value at a chord's middle lies above the mean of those at its ends."""
    with np.errstate(all="ignore"):
        allowed = _ROUNDING * (abs(left) + abs(right))
        return not np.any(middle > (left + right) / 2 + allowed)
