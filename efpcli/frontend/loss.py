"""The user's `loss(f, y)` of one row, or `loss(f)`."""

import functools
import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.checks.faithful import Formula
from efpcli.frontend.files.function import UserFunction, tracing_into
from efpcli.frontend.formulas import CASES, NotTraced, require_faithful, tracing
from efpcli.jit.tracing.graph import MOST_NODES, PARTICLE, ROW, Graph, Node, reached
from efpcli.jit.tracing.symbols import nodes_of, symbols
from efpcli.jit.tracing.whole import WholeFormula, WholeGraph
from efpcli.numerics.convexity import sags
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.losses.matrix import MatrixLoss
from efpcli.problem.terms.losses.negative_log import FLOOR
from efpcli.problem.terms.losses.traced import TracedLoss
from efpcli.problem.terms.moment import padded
from efpcli.spec.schema import ProblemSpec

_CONVEXITY_PROBES = 2000
"""A dent that a hundredth of the chords would cross is then not missed."""
_MOST_UNROLLED = 2500
"""Operations of a loss with matrix functions, whose kernel then compiles in about a second."""


class WrittenLoss:
    """The loss of a model file, traced and checked. Solvers get its `loss`."""

    def __init__(
        self, settings: ProblemSpec, function: UserFunction, shape: tuple[int, ...], y: Array
    ) -> None:
        """Trace a function of f and y.

        `shape` is the feature's. Targets that are fewer than its outputs are padded later.
        """
        self.settings = settings
        self.function = function
        self.shape = shape
        self.width = math.prod(shape)
        self.targets = y.shape[1]
        rng = np.random.default_rng(0)
        y = padded(y[rng.integers(len(y), size=_CONVEXITY_PROBES)], self.width)
        f = rng.normal(size=y.shape) * 10 ** rng.uniform(-2, 1.5, (len(y), 1))
        self.probes = f, y
        self._tracing = functools.partial(
            tracing, function, *self._arguments(abs(f[0]), y[0].copy())
        )
        with self._tracing():
            whole = self._whole() if settings.data.kind == "none" else None
            self.loss = whole or UserLoss(self)
        self.roots = self.loss.roots
        self.check = Formula(
            function, "loss", self._arguments, lambda f, y: self.loss.value(f, y)[:, None],
            self.loss.gradients, np.ones(1), len(reached(self.roots)),
        )  # fmt: skip
        require_faithful(self.check, abs(f[:CASES]), y[:CASES])

    def _arguments(self, f: Any, y: Any) -> tuple[Any, ...]:
        scalar = self.targets == 1 and self.shape != (1,)
        return f.reshape(self.shape)[()], y[0] if scalar else y[: self.targets]

    def traced(self, graph: Graph, f: Any, y: Any) -> Node:
        with tracing_into(graph):
            root: Node = nodes_of(graph, self.function(*self._arguments(f, y))).item()
        return root

    def _whole(self) -> MatrixLoss | None:
        """Return the loss with its matrix functions kept whole, if it has any."""
        graph = WholeGraph()
        f = graph.leaves("f", self.width, PARTICLE)
        y = graph.leaves("y", self.width, ROW)
        root = self.traced(graph, symbols(f), symbols(y))
        if not graph.calls:
            return None
        graph.limit = math.inf
        return MatrixLoss(WholeFormula(root, list(graph.calls.values())), self._unrolled)

    def _unrolled(self) -> Loss | None:
        try:
            with self._tracing():
                return UserLoss(self, _MOST_UNROLLED)
        except NotTraced:
            return None

    def as_negative_log(self) -> tuple[float, float] | None:
        """Return c > 0 and b, if the loss is b − c log f over all the range of a likelihood."""
        if self.width > 1:
            return None
        logs = np.linspace(math.log(FLOOR), -math.log(FLOOR), 2 * CASES + 1)
        with np.errstate(all="ignore"):
            values = self.loss.value(np.exp(logs)[:, None], self.probes[1][: len(logs)])
            offset = values[CASES]
            factor = (values[-1] - offset) / logs[0]
            is_linear = np.allclose(values - offset, -factor * logs, 1e-9, 1e-9 * abs(offset))
        return (float(f"{factor:.12g}"), offset) if is_linear and factor > 0 else None

    def signature(self) -> Array:
        f, y = self.probes
        return self.loss.value(abs(f[:CASES]), y[:CASES])


class UserLoss(TracedLoss):
    """A written loss with a kernel. Random predictions tell whether it is convex or unbounded."""

    def __init__(self, written: WrittenLoss, most_operations: int = MOST_NODES) -> None:
        self.written = written
        self.width = written.width
        self._most_operations = most_operations
        super().__init__(written.settings)
        self.roots = [self.root]

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        graph.limit = self._most_operations
        return self.written.traced(graph, f, y)

    def gradients(self, f: Array, y: Array) -> Array:
        """Return the residual by NumPy, which needs no compiling."""
        return self._at(self._gradients, f, y)

    @functools.cached_property
    def convex(self) -> bool:  # type: ignore[override]
        """Whether it is convex everywhere, as far as random chords can tell."""
        f, y = self.written.probes
        return all(
            sags(self.value(f, y), self.value(other, y), self.value((f + other) / 2, y))
            for other in (f[::-1], 0.7 * f)
        )

    @functools.cached_property
    def unbounded(self) -> bool:  # type: ignore[override]
        """Whether it curves more along long chords than along unit ones near 0, or is not finite.

        Without a target, nothing says on what scale the predictions stay.
        """
        if not (self.root.depends & ROW and self.convex):
            return True
        f, y = self.written.probes

        def curvature(centres: Array, reach: Array) -> float:
            ends = self.value(centres + reach, y) + self.value(centres - reach, y)
            return float(np.max((ends - 2 * self.value(centres, y)) / np.sum(reach**2, axis=1)))

        with np.errstate(all="ignore"):
            units = f[::-1] / np.linalg.norm(f[::-1], axis=1, keepdims=True)
            return not curvature(f, units + f[::-1]) <= 2 * curvature(np.clip(f, -1, 1), units)
