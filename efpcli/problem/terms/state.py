"""Where a system stands: the cloud of each measure, and the numbers that its formulas read."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.tracing.live import Live
from efpcli.numerics.weights import systematic


class State:
    """Each measure's problem reads the others here. One solver at a time owns it: see `lent`."""

    def __init__(self, live: Live) -> None:
        self.live = live
        self.clouds: list[Cloud] = []
        self.anchors: list[Array] | None = None
        """Masses by which partners are drawn, if those must stay put while the masses change."""
        self.lasting_draws = 16
        """Of several partners, for a potential that stays as it is. So few serve a run's probes."""

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """Let the enclosed work change the state, and put it back afterwards."""
        clouds = self.clouds
        anchors = self.anchors
        lasting_draws = self.lasting_draws
        values = self.live.values
        try:
            yield
        finally:
            self.clouds = clouds
            self.anchors = anchors
            self.lasting_draws = lasting_draws
            self.live.set(values)

    def draws(
        self, measures: Sequence[int], count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return rows that each hold an independent draw of every measure, with their masses.

        Each measure's draws are stratified, as in a Latin hypercube. So the error of a mean comes
        only from the part of a function that is no sum of functions of one draw.
        """
        columns = []
        weights = np.ones(count)
        for place in measures:
            points = self.clouds[place].points()
            masses = self.clouds[place].masses()
            anchor = masses if self.anchors is None else self.anchors[place]
            order = np.argsort(points[:, 0], kind="stable")
            chosen = rng.permutation(order[systematic(anchor[order], count, rng)])
            columns.append(points[chosen])
            weights *= masses[chosen] / anchor[chosen]
        return np.hstack(columns), weights / weights.sum()
