"""The user's `loss(f, y)` of one row, or `loss(f)`."""

import functools
import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.checks.faithful import Formula
from efpcli.frontend.files.file import UserFile
from efpcli.frontend.formulas import CASES, require_faithful, traced_call, tracing
from efpcli.functionals.losses.traced import TracedLoss
from efpcli.functionals.moment import padded
from efpcli.numerics.convexity import sags
from efpcli.spec.schema import ProblemSpec
from efpcli.tracing.graph import Graph, reached
from efpcli.tracing.symbols import nodes_of

_CONVEXITY_PROBES = 2000
"""A dent that a hundredth of the chords would cross is then not missed."""
_LONG = 300
"""Operations, at about a microsecond each."""


class UserLoss(TracedLoss):
    """A traced loss. Whether it is convex or steep is found on random predictions."""

    _checked: Formula | None = None

    def __init__(
        self, settings: ProblemSpec, file: UserFile, shape: tuple[int, ...], y: Array
    ) -> None:
        """Trace the loss.

        `shape` is the feature's. Targets that are fewer than its outputs are padded later.
        """
        self.file = file
        self.shape = shape
        self._count = file.takes("loss", 2)
        self.width = math.prod(shape)
        self.targets = y.shape[1]
        rng = np.random.default_rng(0)
        y = padded(y[rng.integers(len(y), size=_CONVEXITY_PROBES)], self.width)
        f = rng.normal(size=y.shape) * 10 ** rng.uniform(-2, 1.5, (len(y), 1))
        with tracing(file, "loss", *self._arguments(abs(f[0]), y[0].copy())):
            super().__init__(settings)
        formula = Formula(
            file, "loss", self._arguments, lambda f, y: self._at([self.root], f, y),
            lambda f, y: self._at(self._slopes, f, y), np.ones(1), len(reached([self.root])),
        )  # fmt: skip
        require_faithful(formula, abs(f[:CASES]), y[:CASES])
        self._probes = (f, y)
        self._checked = formula
        file.formulas["loss"] = formula

    def _arguments(self, f: Any, y: Any) -> tuple[Any, ...]:
        scalar = self.targets == 1 and self.shape != (1,)
        return (f.reshape(self.shape)[()], y[0] if scalar else y[: self.targets])[: self._count]

    def value(self, f: Array, y: Array) -> Array:
        """For one long `loss(f)`, such as a determinant, NumPy is far faster than the formula."""
        formula = self._checked
        if formula and self._count == len(f) == 1 and formula.size > _LONG:
            with np.errstate(all="ignore"):
                found = formula.direct(f[0].astype(float), y[0])
                if found is not None:
                    return found
        return super().value(f, y)

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        value = traced_call(self.file, "loss", graph, *self._arguments(f, y))
        nodes = nodes_of(graph, value)
        if nodes.size != 1:
            raise self.file.error(
                "loss", f"must return one number, not shape {nodes.shape}. Use np.sum"
            )
        return value

    @functools.cached_property
    def convex(self) -> bool:  # type: ignore[override]
        """Whether it is convex, as far as random chords can tell."""
        f, y = self._probes
        return all(
            sags(self.value(f, y), self.value(other, y), self.value((f + other) / 2, y))
            for other in (f[::-1], 0.7 * f)
        )

    @functools.cached_property
    def steep(self) -> bool:  # type: ignore[override]
        """Whether it bends more along long chords than anywhere near 0, or is not finite.

        Without a target, nothing says on what scale the predictions stay.
        """
        if self._count == 1 or not self.convex:
            return True
        f, y = self._probes

        def bends(centres: Array, reach: Array) -> Array:
            ends = self.value(centres + reach, y) + self.value(centres - reach, y)
            return np.asarray((ends - 2 * self.value(centres, y)) / np.sum(reach**2, axis=1))

        with np.errstate(all="ignore"):
            ways = f[::-1] / np.linalg.norm(f[::-1], axis=1, keepdims=True)
            usual = np.quantile(bends(np.clip(f, -1, 1), 1e-4 * ways), 0.99)  # kinks aside
            return not bends(f, f[::-1]).max() <= 2 * usual

    def signature(self) -> Array:
        f, y = self._probes
        return self.value(abs(f[:CASES]), y[:CASES])
