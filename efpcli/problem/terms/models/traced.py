"""A model from a formula φ(x, z) in NumPy."""

import functools
import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import numbered
from efpcli.jit.compiler.fingerprint import digest
from efpcli.jit.kernels.cloud import BLOCK, Cloud
from efpcli.jit.kernels.matmul import product
from efpcli.jit.tracing.derivatives import gradient
from efpcli.jit.tracing.graph import (
    BOTH,
    PARTICLE,
    ROW,
    Graph,
    Node,
    describe,
    numbers_of,
    reached,
    tabulate,
)
from efpcli.jit.tracing.live import kept_table
from efpcli.jit.tracing.operations import OPERATIONS
from efpcli.jit.tracing.staging import MANY_SQUARES, Stages
from efpcli.jit.tracing.symbols import Traced, nodes_of, symbols
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.models.base import Model, Rows
from efpcli.problem.terms.models.traced_kernels import (
    RowTable,
    TracedKernel,
    scratch_sizes,
    write_gradient,
    write_predict,
    write_tabulate,
)

_CANCELLED = 8
"""The factor by which |x|² + |z|² may exceed a usual |x − z|². It costs one digit."""


class TracedModel(Model):
    """A model that is compiled from its formula.

    `formula(graph, x, z)` is NumPy code. For a pair, z is another particle, and `pair` has some
    points of the domain. With `of_partners`, z holds particles of any measures. The `irregular`
    entries of z may be NaN or infinite, so the gradient keeps them out of a branch that is
    not taken.
    """

    def __init__(
        self,
        formula: Callable[[Graph, Traced, Traced], Any],
        dimension: int,
        inputs: int,
        pair: Array | None = None,
        irregular: Collection[int] = (),
        of_partners: bool = False,
    ) -> None:
        rows_move = of_partners or pair is not None
        graph = Graph(BOTH if rows_move else PARTICLE)
        x = graph.leaves("x", dimension, PARTICLE)
        z = graph.leaves("z", inputs, ROW)
        for leaf in z:
            leaf.finite = leaf.label not in irregular
        self.irregular = irregular
        result = nodes_of(graph, formula(graph, symbols(x), symbols(z)))
        self.shape = result.shape
        self.inputs = inputs
        self.leaves = x
        self.formula = list(result.flat)
        self.outputs = len(self.formula)
        self.coordinates = numbered("x", dimension, " ")
        self._z = z if rows_move else None
        self._stages = functools.partial(Stages, self.formula, x, () if pair is None else z, pair)
        self.as_written = self._stages()
        self.compile_as(self.as_written)

    def compile_as(self, stages: Stages) -> None:
        """Make the kernels of one way to split the formula."""
        self.stages = stages
        structure = digest(stages.structure())
        self.gradient = TracedKernel(
            "gradient", functools.partial(write_gradient, stages), structure
        )
        self.predict = TracedKernel("predict", functools.partial(write_predict, stages), structure)
        if self._z is not None:
            self._row_numbers = numbers_of(stages.per_row)
            write = functools.partial(write_tabulate, stages, self._z, self._row_numbers)
            layout = describe(stages.per_row, set(self._row_numbers)), self.inputs
            self.tabulate = TracedKernel("table", write, layout)
        self.helpers = [product] if stages.products else []
        self.scratch = sum(scratch_sizes(stages).values())
        self.keeps = stages.kept is not None
        self.slowness = max(1, len(reached(stages.body)) // (8 * (len(self.leaves) + 4)))

    def expand_squares(self, x: Array, z: Array) -> None:
        """Compute squared distances as matrix products, if that keeps their digits at x and z.

        A small distance then has the rounding of |x|², so no root or pole may follow.
        """
        inside = (node for node in reached(self.formula) if node.depends == BOTH)
        if len(self.leaves) < MANY_SQUARES or any(OPERATIONS[node.op].singular for node in inside):
            return
        stages = self._stages(expands=True)
        count = min(len(x), len(z), BLOCK)
        x, z = x[:count].astype(float), z[-count:][::-1].astype(float)
        a, b = (tabulate([ends[k] for ends in stages.squares], count, x=x, z=z) for k in (0, 1))
        if stages.squares and np.sum(a**2 + b**2) <= _CANCELLED * np.sum((a - b) ** 2):
            self.compile_as(stages)

    @property
    def is_zero(self) -> bool:
        return all(root.op == "constant" and root.label == 0 for root in self.formula)

    @property
    def is_live(self) -> bool:
        return any(root.is_live for root in self.formula)

    @functools.cached_property
    def partials(self) -> list[Node]:
        """The gradient of the outputs' `blend`."""
        total = functools.reduce(operator.add, map(operator.mul, self.formula, self.blend.tolist()))
        return gradient(total, self.stages.x)

    def gradients(self, x: Array, z: Array) -> Array:
        """Evaluate `partials` in NumPy, at pairs of a row of x and a row of z."""
        return tabulate(self.partials, len(x), x=np.asarray(x, float), z=z)

    def summands(self, x: Array, z: Array) -> Array:
        """Return for each point and each row the outputs' `blend`, and then its gradient."""

        def both(points: Array, rows: Array) -> Array:
            values = self.values(points, rows) @ self.blend
            return np.column_stack([values, self.gradients(points, rows)])

        return on_every_pair(both, x, z)

    def row_table(self, cloud: Cloud) -> RowTable:
        """Make the table of rows for a pair, whose rows are a cloud's particles."""
        dtype = cloud.packs.dtype
        table = np.zeros((cloud.blocks * BLOCK, len(self.stages.per_row)), dtype)
        return RowTable(cloud.packs, table, kept_table(self._row_numbers, 1, dtype))

    def rows(self, z: Array, precision: str) -> Rows:
        table = kept_table(self.stages.per_row, len(z), precision, z=z)
        numbers = kept_table(self.stages.numbers, 1, precision)
        helper = product.address(precision) if self.helpers else 0
        return Rows(table, table.shape[1], self.outputs, len(self.coordinates), numbers, helper)

    def values(self, x: Array, z: Array) -> Array:
        """Evaluate the formula in NumPy, at pairs of a row of x and a row of z."""
        return tabulate(self.formula, len(x), x=np.asarray(x, float), z=z)
