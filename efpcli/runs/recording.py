"""Which epochs get a row of metrics, and which a snapshot."""

from dataclasses import dataclass
from typing import Self

from efpcli.estimates.entropy import NEIGHBOUR_DIMENSIONS, NEIGHBOUR_PARTICLES
from efpcli.runs.plan import Plan
from efpcli.spec.schedule import Schedule

_FEWEST_ROWS, _MOST_ROWS = 36, 300
_EARLY = frozenset({0} | {round(1.3**power) for power in range(100)})
_NEIGHBOUR_COST = 10**5
"""Of one particle's nearest neighbour, in arithmetic operations."""


def is_snapshot(epoch: int) -> bool:
    """1, 2, 5, 10, 20, 50 and so on."""
    return str(epoch).rstrip("0") in ("1", "2", "5")


@dataclass(frozen=True)
class Recording:
    """Every `stride`-th epoch, and a geometric series, which covers the early ones.

    The stride is a power of 3. So a longer run records a subset of a shorter one's epochs, and
    a loss that flips at every epoch is not hidden.
    """

    stride: int

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """As many rows as cost a quarter of the solving, or under a second."""
        spec, problem = plan.spec, plan.problem
        if not plan.algorithm.scheduled:
            return cls(1)
        schedule = Schedule.of(spec)
        per_row = 2 * spec.particles * (problem.dimension + 4) * problem.model.slowness
        batch = min(spec.inner.batch or problem.rows, problem.rows)
        solving = 2 * per_row * batch * schedule.later_steps * schedule.epochs
        record = per_row * (problem.rows + len(problem.data.validation.z))
        if problem.dimension <= NEIGHBOUR_DIMENSIONS:
            record += _NEIGHBOUR_COST * min(spec.particles, NEIGHBOUR_PARTICLES)
        rows = min(max(max(solving / 4, 3e10) / record, _FEWEST_ROWS), _MOST_ROWS)
        stride = 1
        while schedule.epochs > stride * rows:
            stride *= 3
        return cls(stride)

    def __contains__(self, epoch: int) -> bool:
        return epoch % self.stride == 0 or epoch in _EARLY
