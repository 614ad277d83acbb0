"""Laplace's approximation: a Gaussian law at each minimum of an energy."""

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.atlas import Atlas
from efpcli.numerics.descent import Open, Surface, minima
from efpcli.numerics.mixture import Landmarks

_LOG_LENGTHS, _BISECTIONS = 24.0, 8
"""The width of a well is sought within e^±24 of the last guess, and found to a fifth."""
_PASSES = 2
"""Of Laplace's approximation. The second measures along the axes that the first has found."""
_FLATTEST = 1e-9
"""Of a curvature against those along the axes: what finite differences still resolve."""


def laplace(surface: Surface, centres: Array) -> Array:
    """Return a root (m, k, k) of the inverse curvature at each of some minima (m, k).

    The differences are taken over the lengths at which the surface has risen by a half. So a kink,
    a flat floor or a curved valley gets the width that its mass has.
    """
    count, size = centres.shape
    owners = np.repeat(np.arange(count), size)
    floors = surface(centres, np.arange(count))[0][owners]
    roots = np.tile(np.eye(size), (count, 1, 1))
    for _ in range(_PASSES):
        axes = roots.swapaxes(1, 2).reshape(-1, size)
        logs = np.zeros(len(axes))
        for halving in range(_BISECTIONS + 1):
            steps = np.exp(logs)[:, None] * axes
            ahead, up = surface(centres[owners] + steps, owners)
            behind, down = surface(centres[owners] - steps, owners)
            rises = (ahead + behind) / 2 - floors
            logs += np.where(rises < 0.5, 1, -1) * _LOG_LENGTHS / 2 ** (halving + 1)
        steps = steps.reshape(count, size, size)
        change = np.nan_to_num(up - down, posinf=0, neginf=0).reshape(count, size, size) / 2
        hessian = np.clip(change @ steps.swapaxes(1, 2), -1e6, 1e6)
        hessian = (hessian + hessian.swapaxes(1, 2)) / 2
        # At a jump no gradient tells of the rise, which the chosen lengths make about a half.
        lacking = np.einsum("kii->ki", hessian) < 0.25
        hessian += lacking[:, :, None] * np.eye(size)
        values, turns = np.linalg.eigh(hessian)
        roots = steps.swapaxes(1, 2) @ turns / np.sqrt(np.maximum(abs(values), _FLATTEST))[:, None]
    return roots


def laws_at(surface: Surface, atlas: Atlas, origin: Array, modes: Array) -> Landmarks:
    """Put a law at each of some minima (m, d) of an energy, shaped by its curvature."""

    def charted(u: Array, owners: Array) -> tuple[Array, Array]:
        heights, gradients = surface(atlas.points(u, origin), owners)
        return heights - atlas.log_stretch(u), atlas.pulled(u, origin, gradients)

    if not len(modes):
        return Landmarks.none(atlas, origin)

    # A mode on a wall lies far out in a map. The stretch draws it in until the energy holds it.
    starts = atlas.coordinates(modes, origin)
    while True:
        outward = atlas.pulled(starts, origin, np.zeros_like(modes))
        is_drawn = charted(starts, np.arange(len(modes)))[1] * outward > 0.5
        is_drawn &= abs(starts) > 2
        if not is_drawn.any():
            break
        starts = starts - is_drawn * np.sign(starts)
    centres = minima(charted, Open(starts.shape[1]), starts, np.full(len(modes), 0.1), 0.01)[0]
    return Landmarks(atlas, origin, centres, laplace(charted, centres))
