"""The product of a likelihood over a group's rows, as the exponential of a sum.

The long table is sorted by group. A group's own row holds its first row, then the range of its rows
in that table, and last the logarithm of a constant by which the product is divided.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import call, on_stack, total, where
from efpcli.jit.compiler.signature import Doubles, Packs, Reals, Struct
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.maths import EXP_RANGE, exp
from efpcli.jit.kernels.matmul import fill
from efpcli.jit.tracing.graph import Graph, rebuilt
from efpcli.jit.tracing.symbols import nodes_of
from efpcli.problem.terms.likelihood import LogLikelihood
from efpcli.problem.terms.models.base import GradientBlock, MeanBlock, Model, Rows
from efpcli.problem.terms.models.traced import TracedModel

_PAIRS_AT_ONCE = 2**17
"""Of a point and a row of the long table."""


@dataclass
class _LongTable(Struct):
    rows: Rows
    gradient: int  # of the logarithm, summed over a range of those
    ones: Reals
    groups: Doubles


@dataclass(kw_only=True)
class _GroupRows(Rows):
    long: _LongTable


@inline
def _products(rows: _GroupRows, group: int, x: Packs, scratch: Packs) -> Packs:
    """Leave the gradient of a group's log-likelihood in the scratch, and return its likelihoods."""
    long = rows.long
    own = long.groups + ((group + 1) * rows.inputs - 3)
    values = scratch + PACKS * rows.dimension
    task = x, int(own[0]), int(own[1]), values + PACKS, scratch, 0, long.ones, scratch, values
    call(long.gradient, long.rows, on_stack(task))
    for pack in range(PACKS):
        log = values[pack] - own[2]
        root = exp(log / 8)  # for more range, where a group's peak was missed
        root *= root
        root *= root
        values[pack] = where(log < -EXP_RANGE, 0.0, root * root)
    return values


@Kernel
def gradient(rows: _GroupRows, block: GradientBlock) -> None:
    size = rows.dimension
    fill(block.gradient, PACKS * size, 0.0)
    fill(block.energy, PACKS, 0.0)
    for group in range(block.first, block.last):
        values = _products(rows, group, block.x, block.scratch)
        for pack in range(PACKS):
            pull = values[pack] * block.residual[group]
            block.energy[pack] += pull
            for index in range(pack * size, (pack + 1) * size):
                block.gradient[index] += where(
                    values[pack] == 0.0, 0.0, pull * block.scratch[index]
                )


@Kernel
def predict(rows: _GroupRows, block: MeanBlock) -> None:
    for group in range(block.first, block.last):
        values = _products(rows, group, block.x, block.scratch)
        for pack in range(PACKS):
            values[pack] = where(
                block.weights[pack] == 0.0, 0.0, block.weights[pack] * values[pack]
            )
        block.out[group] += total(values[0] + values[1] + values[2] + values[3])


class OfGroup(Model):
    """The model of groups, whose rows are those of `Groups.ranges`."""

    density = True
    gradient = gradient
    predict = predict

    def __init__(self, of_row: Model, table: Array, groups: int) -> None:
        assert isinstance(of_row, TracedModel)
        root = LogLikelihood(of_row).root

        def logarithm(graph: Graph, x: Any, z: Any) -> Any:
            assert root is not None
            graph.limit = math.inf
            return nodes_of(graph, rebuilt([root], graph, {"x": x.nodes, "z": z.nodes}))

        self.of_row = of_row
        self.table = table
        self.outputs = 1
        self.coordinates = of_row.coordinates
        self._log = TracedModel(
            logarithm, len(self.coordinates), table.shape[1], None, of_row.irregular
        )
        self.helpers = [self._log.gradient, *self._log.helpers]
        self.scratch = self._log.scratch + PACKS * (len(self.coordinates) + 1)
        self.slowness = self._log.slowness * math.ceil(len(table) / max(groups, 1))

    def rows(self, z: Array, precision: str) -> Rows:
        long = _LongTable(
            rows=self._log.rows(self.table, precision),
            gradient=self._log.gradient.address(precision),
            ones=np.ones(len(self.table), precision),
            groups=np.ascontiguousarray(z, float),
        )
        return _GroupRows(None, z.shape[1], 1, len(self.coordinates), long=long)

    def logs(self, x: Array, z: Array) -> Array:
        firsts, ends = z[:, -3:-1].astype(int).T
        lengths = ends - firsts
        sums = -z[:, -1]
        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _PAIRS_AT_ONCE)) + 1
        for some in np.split(np.arange(len(z)), cuts):
            owners = np.repeat(some, lengths[some])
            rows = firsts[owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
            each = self._log.values(x[owners], self.table[rows])[:, 0]
            sums[some] += np.bincount(owners - some[:1].sum(), each, len(some))
        return np.asarray(sums)

    def values(self, x: Array, z: Array) -> Array:
        return np.asarray(np.exp(self.logs(x, z)))[:, None]
