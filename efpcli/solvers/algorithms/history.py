"""What a run keeps of its last windows: the mean field over each, and its last cloud."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.gibbs.walkers import MOST_COORDINATES
from efpcli.spec.schedule import window_of

_WINDOWS = 11
"""They cover the second half of a run."""
_MOST_MEANS, _MOST_VALUES = 50_000, 2**17
"""In a window, and in its cloud. A checkpoint so grows by at most some 20 MB."""
POOL = 4096
"""Points that stand for a run's measure. Their noise adds about 0.003 λ to its gap."""


def why_no_gap(problem: MeasureProblem) -> str:
    """Say why a run cannot measure its duality gap, if it cannot."""
    if not problem.temperature:
        return "the temperature is 0"
    if problem.dimension > MOST_COORDINATES:
        return f"a particle has over {MOST_COORDINATES} coordinates"
    return f"F has over {_MOST_MEANS:,} predictions" if problem.means.size > _MOST_MEANS else ""


class MeanMeasure(NamedTuple):
    """A run's measure, averaged over some windows."""

    points: Array
    """The first halves of some clouds, and then their second halves. No particle is in both."""
    means: Array | None
    """Of the predictions f and of their residuals r, as two rows, if they are known over time."""


class History:
    """The last windows of one measure, newest first."""

    def __init__(self, problem: MeasureProblem, particles: int) -> None:
        size = problem.means.size
        self.kept = min(particles, POOL, _MOST_VALUES // problem.dimension) // 2 * 2
        self.tally = np.zeros((size, 3))
        """Of the present window: see `Tally`."""
        self.ends = np.zeros(_WINDOWS, np.int64)
        self.means = np.zeros((_WINDOWS, 2, size))
        self.clouds = np.zeros((_WINDOWS, self.kept, problem.dimension))

    def state(self) -> dict[str, Array]:
        arrays = {
            "tally": self.tally,
            "ends": self.ends,
            "means": self.means,
            "clouds": self.clouds,
        }
        return {f"window_{name}": array for name, array in arrays.items()}

    def tallied(self) -> Array:
        """Return the means of f and of r over the present window, with NaN for a row not met."""
        *sums, weights = self.tally.T
        return np.asarray(np.where(weights > 0, sums, np.nan) / np.maximum(weights, 1e-300))

    def close(self, epoch: int, points: Array, means: Array) -> None:
        """End a window, with its means of f and of r."""
        for array, newest in (
            (self.ends, epoch),
            (self.means, means),
            (self.clouds, points[: self.kept]),
        ):
            array[1:] = array[:-1]
            array[0] = newest
        self.tally[:] = 0

    def since(self, epoch: float, points: Array) -> MeanMeasure:
        """Return the mean over the windows that end after an epoch, or else the present points."""
        ends = self.ends[self.ends > epoch]
        if not len(ends):
            return MeanMeasure(points[: self.kept], None)
        lengths = [end - window_of(end - 1)[0] for end in ends.tolist()]
        means = np.average(self.means[: len(ends)], axis=0, weights=lengths)
        count = min(len(ends), max(POOL // self.kept, 1))
        chosen = ((np.arange(count) + 0.5) * len(ends) / count).astype(int)
        first, second = np.split(self.clouds[chosen], 2, axis=1)
        is_known = np.isfinite(means).all()
        return MeanMeasure(np.vstack([*first, *second]), means if is_known else None)
