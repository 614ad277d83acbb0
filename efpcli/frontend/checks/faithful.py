"""A formula, held against the function that it was traced from, at real particles and rows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError
from efpcli.frontend.files.function import UserFunction
from efpcli.results.numbers import one_or_more

_TOLERANCE = 1e-4
"""Of a value, and of a usual one. A function may work in float32, as `jax.numpy` does."""
_NUDGE = 1e-9
"""A share of the arguments. What it changes in the formula, the function's rounding may too."""
_WORK, _FEWEST, _MOST, _MOST_GRADIENTS = 12_000, 8, 160, 12
"""Operations of the formula over all the cases, which keeps a check to hundredths of a second; the
fewest and the most cases; and how many of them test the gradient."""

OTHER_VALUES = (
    "That happens if it draws random numbers, keeps a state or tests the type of its arguments, "
    "or past the range of our formula for a library's function. F can be given as a functional"
)


class Formula(NamedTuple):
    """A traced function. `values` and `gradients` take a row of x and of z for each case."""

    function: UserFunction
    role: str
    arguments: Callable[[Any, Any], tuple[Any, ...]]
    values: Callable[[Array, Array], Array]
    gradients: Callable[[Array, Array], Array]
    """Of the outputs' `blend`."""
    blend: Array
    size: int
    """In operations."""

    @property
    def cases(self) -> int:
        return int(np.clip(_WORK / self.size, _FEWEST, _MOST))

    def direct(self, x: Array, z: Array) -> Array | None:
        """Call the function. One that refuses its arguments gives None."""
        try:
            return np.ravel(self.function(*self.arguments(x, z)))
        except (InputError, TypeError, ValueError):
            return None

    def difference(self, x: Array, z: Array, strict: bool = True) -> str | None:
        """Describe a case in which the values differ. If `strict`, NaN on one side only does."""
        found = self.values(x, z)
        with np.errstate(all="ignore"):
            usual = np.median(abs(found[np.isfinite(found)])) if np.isfinite(found).any() else 0
            for point, row, ours in zip(x, z, found, strict=True):
                theirs = self.direct(point, row)
                if theirs is None:
                    continue
                if theirs.shape == ours.shape:
                    wrong = _unlike(ours, theirs, _TOLERANCE * (abs(ours) + usual))
                    wrong &= strict or ~np.isnan(ours + theirs)
                    if not wrong.any() or self._is_unsteady(point, row, theirs)[wrong].all():
                        continue
                    if self.role == "loss" and self._is_all_rounding(point, row):
                        continue
                shown = f"{one_or_more(ours, 6)}, and a call {one_or_more(theirs, 6)}"
                return (
                    f"its formula gives other values than a call does: {shown}, {_at(point, row)}"
                )
        return None

    def _is_unsteady(self, x: Array, z: Array, theirs: Array) -> Array:
        """Whether a nudge of the particle, too small to matter, explains the function's values."""
        factors = 1 + _NUDGE * np.array([[-1], [0], [1]])
        near = self.values(
            factors * x, factors * z if self.role == "interaction" else z + 0 * factors
        )
        reach = np.ptp(near, axis=0)
        return np.asarray(np.isfinite(reach) & (abs(theirs - near[1]) <= 2 * reach))

    def _is_all_rounding(self, f: Array, y: Array) -> bool:
        """Whether nudges change even the leading digits, as they do for a singular matrix."""
        nudges = _NUDGE * np.random.default_rng(0).normal(size=(3, len(f)))
        near = self.values(np.vstack([f, f * (1 + nudges)]), np.tile(y, (4, 1)))[:, 0]
        return bool((abs(near[1:] - near[0]) > 0.01 * abs(near[1:])).all())

    def gradient_difference(self, x: Array, z: Array) -> str | None:
        """Describe a case in which the function is smooth, and the gradient is not its slope."""
        x = x[:_MOST_GRADIENTS]
        z = z[:_MOST_GRADIENTS]
        rng = np.random.default_rng(0)
        directions = rng.normal(size=x.shape) * (abs(x).mean() or 1) * 1e-4
        with np.errstate(all="ignore"):
            ours = np.sum(self.gradients(x, z) * directions, axis=1)
            shifts = np.array([-1, -0.25, 0, 0.25, 1])
            line = self.values(
                (x + shifts[:, None, None] * directions).reshape(-1, x.shape[1]), np.tile(z, (5, 1))
            )
            line = (line @ self.blend).reshape(5, -1)
            pieces = np.diff(line, axis=0) / np.diff(shifts)[:, None]
            gradient = pieces.mean(axis=0)
            noise = 1e-12 * abs(line).max(axis=0)
            smooth = np.ptp(pieces, axis=0) < 0.01 * abs(gradient) - noise
            for k in np.flatnonzero(smooth & ~(abs(ours - gradient) <= 0.05 * abs(gradient))):
                ends = [self.direct(x[k] + sign * directions[k], z[k]) for sign in (1, -1)]
                if ends[0] is not None and ends[1] is not None:
                    theirs = (ends[0] - ends[1]) @ self.blend / 2
                    share = (
                        "not finite"
                        if math.isnan(ours[k])
                        else f"{ours[k] / theirs + 0:.2g} of its own"
                    )
                    return f"is smooth {_at(x[k], z[k])}, but the formula's slope is {share}"
        return None


def _unlike(ours: Array, theirs: Array, allowed: Array) -> Array:
    close = np.isfinite(ours) & (abs(ours - theirs) <= allowed)
    return np.asarray(~(close | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))))


def _at(x: Array, z: Array) -> str:
    return (
        f"at {one_or_more(x, 6)} with {one_or_more(z, 6)}" if len(z) else f"at {one_or_more(x, 6)}"
    )
