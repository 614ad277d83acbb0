"""A local minimum of a function whose variables have unknown scales, and may have edges.

L-BFGS-B needs to be told both, and rests at any stationary point. So between its runs each variable
is polled: stepped both ways, by lengths that grow or shrink until the function answers. That finds
its scale and its edges, leaves a maximum, and shows a fall without end.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array

_FACTOR, _TRIES = 4.0, 30
"""By which a poll's step grows or shrinks, and how often at most."""
_BISECTIONS = 40
_ENDLESS = 1e15
"""Times a variable's first size: a descent that has come so far has run away."""


class Endless(Exception):
    """The function falls without end. The arguments are a variable, and the value that it nears."""


class Surface(NamedTuple):
    """A function, of which a rise by 1 matters. It is not finite where it is unknown."""

    value: Callable[[Array], float]
    gradients: Callable[[], Array]
    """At the point of the last value."""


class Ranges(NamedTuple):
    """What the polls have found of each variable. They change it in place."""

    sizes: Array
    low: Array
    high: Array

    @classmethod
    def unknown(cls, x: Array) -> "Ranges":
        return cls(
            np.where(x == 0, 1, abs(x) / 2), np.full(len(x), -np.inf), np.full(len(x), np.inf)
        )


class Descent:
    """Keeps the best point so far in `x`. A gain below `tolerance` counts as none."""

    def __init__(self, surface: Surface, x: Array, ranges: Ranges, tolerance: float) -> None:
        self.surface = surface
        self.ranges = ranges
        self.tolerance = tolerance
        self.x = self._start = x
        self.value = math.inf
        self.first = self._try(x)

    def _try(self, x: Array) -> float:
        x = np.clip(x, self.ranges.low, self.ranges.high)
        value = self.surface.value(x)
        travelled = abs(x - self._start) / np.maximum(abs(self._start), 1)
        if value < self.value and (value == -math.inf or travelled.max() > _ENDLESS):
            index = int((travelled * (x != self.x)).argmax())
            away = math.copysign(math.inf, (x - self._start)[index])
            raise Endless(index, away if x[index] else 0.0)
        if value < self.value:
            self.x, self.value = x, value
        return value if math.isfinite(value) else math.inf

    def _is_on_edge(self) -> Array:
        return np.asarray((self.x <= self.ranges.low) | (self.x >= self.ranges.high))

    def slide(self, steps: int) -> None:
        """Follow the gradients. A variable on an edge stays there, as its own may be infinite."""
        from scipy.optimize import minimize

        origin, level = self.x, self.value
        sizes, low, high = self.ranges
        is_free = ~self._is_on_edge()

        def scaled(u: Array) -> tuple[float, Array]:
            rise = self._try(origin + sizes * u) - level
            if not math.isfinite(rise):  # the line search then backs off
                return 1.0, 0 * u
            return rise, np.nan_to_num(sizes * self.surface.gradients(), posinf=0, neginf=0)

        bounds = np.where(is_free, [(low - origin) / sizes, (high - origin) / sizes], 0).T
        options = {
            "gtol": math.sqrt(self.tolerance),
            "ftol": 0,
            "maxfun": steps,
            "maxls": 8,
            "maxcor": 30,
        }
        if math.isfinite(level) and is_free.any():
            minimize(
                scaled, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )

    def _find_edge(self, index: int, outside: float, is_defined: Callable[[Array], bool]) -> None:
        x = self.x.copy()
        inside = x[index]
        bounds = self.ranges.low if outside < inside else self.ranges.high
        hair = (inside - outside) / 2**_BISECTIONS
        for _ in range(_BISECTIONS):
            x[index] = (inside + outside) / 2
            inside, outside = (x[index], outside) if is_defined(x) else (inside, x[index])
        x[index] = inside + _FACTOR**8 * hair
        near = self._try(x)
        x = x.copy()
        x[index] = inside if abs(inside) > 2 * abs(hair) else 0  # where most edges lie
        x[index] = bounds[index] = x[index] if is_defined(x) else inside + hair
        if self._try(x) < near - 1 < math.inf and self.x[index] == bounds[index]:
            raise Endless(index, round(inside, 9) + 0.0)

    def _rise(self, start: Array, step: Array, is_defined: Callable[[Array], bool]) -> float:
        value = self._try(start + step)
        index, *others = np.flatnonzero(step)
        x = np.clip(start + step, self.ranges.low, self.ranges.high)
        if value == math.inf and not others and not is_defined(x):
            self._find_edge(int(index), x[index], is_defined)
        return value

    def _poll(self, direction: Array, is_defined: Callable[[Array], bool]) -> None:
        is_on_edge = self._is_on_edge()[direction != 0].all()
        length = _FACTOR**-3 if is_on_edge else 1.0
        start, level = self.x, self.value
        trend = 0
        for _ in range(_TRIES):
            step = length * direction * self.ranges.sizes
            rises = [self._rise(start, sign * step, is_defined) - level for sign in (1, -1)]
            if self.value < level - self.tolerance:
                break
            change = -1 if min(rises) > _FACTOR else int(max(rises) < _FACTOR**-2)
            if change in (0, -trend):
                break
            trend = change
            length *= _FACTOR**change
        else:
            return  # the function does not depend on it

        while self.value < level - self.tolerance:
            level = self.value
            self._rise(start, _FACTOR * (self.x - start), is_defined)
        if not is_on_edge:
            self.ranges.sizes[direction != 0] *= length

    def poll(self, blocks: Sequence[slice], is_defined: Callable[[Array], bool]) -> bool:
        """Poll each block of variables along its gradients. Returns whether that has gained."""
        before = self.value
        for block in blocks:
            direction = np.zeros(len(self.x))
            direction[block] = 1
            if direction.sum() > 1 and math.isfinite(self._try(self.x)):
                gradients = np.nan_to_num(direction * self.surface.gradients(), posinf=0, neginf=0)
                direction = gradients / np.linalg.norm(gradients) if gradients.any() else direction
            self._poll(direction, is_defined)
        return self.value < before - self.tolerance
