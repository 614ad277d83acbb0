"""Descents in the learned parameters θ, which every solver shares.

By the envelope theorem, the gradient of V* in θ is that of F while the optimal measures stand
still.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.numerics.polling import Descent, Endless, Ranges, Surface
from efpcli.problem.system import SystemValue

_POLLED_ALONE = 20
"""Up to so many entries are polled one by one. Of more, each array is polled as a whole."""
_ROUNDS, _STEPS = 8, 100
"""Of polling and sliding, and the evaluations of one slide. Both at most."""


class Learning:
    """Lowers functions of θ, and leaves the system at the best θ. `unit` is a rise that matters."""

    def __init__(self, value: SystemValue, unit: float, tolerance: float) -> None:
        """A gain of `tolerance` units counts as none."""
        self.value = value
        self.system = system = value.system
        self.unit = unit
        self.tolerance = tolerance
        self.ranges = Ranges.unknown(system.theta)
        sizes = [system.state.live.values[name].size for name in system.learned]
        self._names = np.repeat(system.learned, sizes)
        ends = np.cumsum([0, *sizes]) if sum(sizes) > _POLLED_ALONE else range(sum(sizes) + 1)
        self._blocks = [slice(*pair) for pair in itertools.pairwise(ends)]

    def state(self) -> dict[str, Array]:
        return {f"learning {name}": array for name, array in self.ranges._asdict().items()}

    def errors(self, doubt: float = 0.0) -> Array:
        """Estimate how far θ may be from a minimum of a function that has some doubt."""
        return self.ranges.sizes * math.sqrt(self.tolerance + doubt / self.unit)

    def _is_defined(self, theta: Array) -> bool:
        self.system.set_theta(theta)
        return not math.isnan(self.value.lagrangian())

    def fit(self, polls: bool = True) -> float:
        """Lower F while the measures stand still, as the EM algorithm does."""
        return self.descend(self.value.lagrangian, polls)

    @np.errstate(all="ignore")
    def descend(self, function: Callable[[], float], polls: bool = True) -> float:
        """Lower a function of the present θ, which may move the measures. Returns the gain."""

        def value(theta: Array) -> float:
            self.system.set_theta(theta)
            return function() / self.unit

        surface = Surface(value, lambda: self.value.theta_gradient(self.ranges.sizes) / self.unit)
        descent = Descent(surface, self.system.theta, self.ranges, self.tolerance)
        try:
            for number in range(_ROUNDS if polls else 1):
                if polls and not descent.poll(self._blocks, self._is_defined) and number:
                    break
                descent.slide(_STEPS)
        except Endless as fall:
            index, end = fall.args
            way = {math.inf: "grows", -math.inf: "falls"}.get(end, f"nears {end:g}")
            reason = f"F falls without end as the learned '{self._names[index]}' {way}"
            advice = "Check its sign, or add a term that holds it"
            raise SettingError("problem.model.learn", f"{reason}. {advice}") from None
        self.system.set_theta(descent.x)
        return descent.first - descent.value
