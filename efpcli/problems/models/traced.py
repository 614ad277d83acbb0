"""A model from a traced formula φ(x, z): its two kernels, written straight into LLVM.

They have the shape of the network's: a tile of rows at a time, which each pack takes in turn.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from efpcli.compiler.derivatives import gradient
from efpcli.compiler.elementary import emit
from efpcli.compiler.fingerprint import digest, of_sources
from efpcli.compiler.graph import PARTICLE, ROW, Graph, Node, reached, tabulate
from efpcli.compiler.kernel import Native
from efpcli.compiler.lanes import Function, Lanes, Variable
from efpcli.compiler.signature import Array
from efpcli.compiler.staging import Stages
from efpcli.compiler.tracing import Traced, nodes_of
from efpcli.data.table import numbered
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.matmul import product
from efpcli.problems.models.base import TILE, Block, GradientBlock, MeanBlock, Model, Rows

Loaders = dict[Node, Callable[[], Lanes]]


def _scratch_sizes(stages: Stages) -> dict[str, int]:
    width, tiles = len(stages.per_particle), TILE * len(stages.products)
    sums = max(PACKS * (width + 1), TILE * len(stages.outputs))
    return {"hoisted": PACKS * width, "sums": sums, "products": tiles, "signals": tiles}


class _Writer:
    """What the two kernels share."""

    def __init__(self, stages: Stages, symbol: str, precision: str) -> None:
        self.stages = stages
        self.code = code = Function(symbol, 2, precision)
        rows, self.block = code.arguments
        self.table, self.numbers, self.product = (
            code.field(rows, Rows, name) for name in ("z", "numbers", "product")
        )
        self.x, self.first, self.last, scratch, self.kept, keep = (
            code.field(self.block, Block, name)
            for name in ("x", "first", "last", "scratch", "kept", "keep")
        )
        self.keep = code.builder.icmp_signed("!=", keep, code.index(0))
        self.scratch, start = {}, 0
        for name, size in _scratch_sizes(stages).items():
            self.scratch[name], start = code.packs(scratch, start), start + size
        self.width = len(stages.per_particle)
        with code.loop(0, PACKS) as pack:
            value = emit(stages.per_particle, self.of_particle(pack), code.zero)
            for place, node in enumerate(stages.per_particle):
                code.store(value(node), self.scratch["hoisted"], (pack, self.width), place)

    def loaders(self, nodes: Sequence[Node], load: Callable[..., Lanes], base: Any) -> Loaders:
        return {node: functools.partial(load, base, place) for place, node in enumerate(nodes)}

    def of_particle(self, pack: Any) -> Loaders:
        code, stages = self.code, self.stages
        x = self.loaders(stages.x, code.load, code.packs(self.x, (pack, len(stages.x))))
        return x | self.loaders(stages.numbers, code.splat, self.numbers)

    @contextlib.contextmanager
    def tiles(self) -> Iterator[tuple[Any, Any]]:
        """The first row of each, and how many it has."""
        code, builder = self.code, self.code.builder
        with code.loop(self.first, self.last, TILE) as start:
            left, most = builder.sub(self.last, start), code.index(TILE)
            yield start, builder.select(builder.icmp_signed("<", left, most), left, most)

    def products(self, start: Any, area: str) -> Iterator[tuple[Node, Any, Any, int, int]]:
        """Each one's leaf, tile in an area, first entry of the table, length and first factor."""
        code, stages, place = self.code, self.stages, 0
        for index, (leaf, factors, _) in enumerate(stages.products):
            column = stages.first_columns[index]
            matrix = code.at(self.table, code.real, (start, len(stages.per_row)), column)
            yield leaf, code.packs(self.scratch[area], index * TILE), matrix, len(factors), place
            place += len(factors)

    @contextlib.contextmanager
    def rows(
        self, roots: Sequence[Node], pack: Any, start: Any, count: Any, known: Node | None = None
    ) -> Iterator[tuple[Any, Loaders]]:
        """The loop over a tile: each row's place in it, and how to load what the roots need."""
        code, stages, across = self.code, self.stages, len(self.stages.per_row)
        hoisted = code.packs(self.scratch["hoisted"], (pack, self.width))
        needed, tiles = set(reached(roots, lambda node: node is known)) - {known}, {}
        for leaf, tile, matrix, length, place in self.products(start, "products"):
            if leaf in needed:
                tiles[leaf] = tile
                with code.loop(0, count) as k:
                    code.store(code.zero, tile, k)
                factors = code.packs(hoisted, place)
                code.call(self.product, tile, count, matrix, across, 1, factors, length)
        fixed = self.loaders(stages.per_particle, code.load, hoisted)
        fixed |= self.loaders(stages.numbers, code.splat, self.numbers)
        # Loaded before the loop, as LLVM cannot know that no store in it changes them.
        loaded = {node: load() for node, load in fixed.items() if node in needed}
        with code.loop(0, count) as k:
            row = code.at(self.table, code.real, (start, across), (k, across))
            given = self.loaders(stages.per_row, code.splat, row)
            given |= {node: functools.partial(loaded.__getitem__, node) for node in loaded}
            given |= {leaf: functools.partial(code.load, tile, k) for leaf, tile in tiles.items()}
            yield k, given

    def kept_place(self, pack: Any, start: Any, k: Any) -> Any:
        return self.code.packs(self.kept, (start, PACKS), (k, PACKS), pack)


def _add_tile(writer: _Writer, pack: Any, start: Any, count: Any, known: Node | None) -> None:
    """Add a tile's rows to a pack's sums, and leave the signals of its inner products."""
    code, stages, outputs = writer.code, writer.stages, len(writer.stages.outputs)
    factors = sum(len(one.of_particle) for one in stages.products)
    terms = {
        place: stages.adjoints[node]
        for place, node in enumerate(stages.per_particle)
        if place >= factors and node in stages.adjoints
    } | {writer.width: stages.energy}
    totals = {place: Variable(code.zero) for place in terms}
    for total in totals.values():
        total.set(0)
    residual = code.field(writer.block, GradientBlock, "residual")
    with writer.rows(stages.body, pack, start, count, known) as (k, given):
        r = code.at(residual, code.real, (start, outputs), (k, outputs))
        given |= writer.loaders(stages.residuals, code.splat, r)
        if known is not None:
            given[known] = functools.partial(code.load, writer.kept_place(pack, start, k), 0)
        value = emit(stages.body, given, code.zero)
        for place, term in terms.items():
            totals[place].set(totals[place].get() + value(term))
        for index, (leaf, _, _) in enumerate(stages.products):
            signal = value(stages.adjoints[leaf]) if leaf in stages.adjoints else code.zero
            code.store(signal, writer.scratch["signals"], index * TILE, k)
    sums = code.packs(writer.scratch["sums"], (pack, writer.width + 1))
    for place, total in totals.items():
        code.store(code.load(sums, place) + total.get(), sums, place)


def _gradient(writer: _Writer) -> None:
    code, stages, width = writer.code, writer.stages, writer.width + 1
    with code.loop(0, PACKS * width) as index:
        code.store(code.zero, writer.scratch["sums"], index)
    with writer.tiles() as (start, count), code.loop(0, PACKS) as pack:
        if stages.kept is None:
            _add_tile(writer, pack, start, count, None)
        else:
            with code.builder.if_else(writer.keep) as branches:
                for branch, known in zip(branches, (stages.kept, None), strict=True):
                    with branch:
                        _add_tile(writer, pack, start, count, known)
        for _, signal, matrix, length, place in writer.products(start, "signals"):
            out = code.packs(writer.scratch["sums"], (pack, width), place)
            code.call(writer.product, out, length, matrix, 1, len(stages.per_row), signal, count)
    slope, energy = (code.field(writer.block, GradientBlock, name) for name in ("slope", "energy"))
    with code.loop(0, PACKS) as pack:
        sums = code.packs(writer.scratch["sums"], (pack, width))
        given = writer.of_particle(pack) | writer.loaders(stages.sums, code.load, sums)
        value, out = emit(stages.slopes, given, code.zero), code.packs(slope, (pack, len(stages.x)))
        for index, node in enumerate(stages.slopes):
            code.store(value(node), out, index)
        code.store(code.load(sums, width - 1), energy, pack)


def _predict(writer: _Writer) -> None:
    code, stages, builder = writer.code, writer.stages, writer.code.builder
    weights, out = (code.field(writer.block, MeanBlock, name) for name in ("weights", "out"))
    outputs, sums = len(stages.outputs), writer.scratch["sums"]
    with writer.tiles() as (start, count):
        with code.loop(0, (count, outputs)) as entry:
            code.store(code.zero, sums, entry)
        with code.loop(0, PACKS) as pack:
            weight = code.load(weights, pack)
            with writer.rows(stages.outputs, pack, start, count) as (k, given):
                value, row = emit(stages.outputs, given, code.zero), code.packs(sums, (k, outputs))
                for index, node in enumerate(stages.outputs):
                    before = code.load(row, index)
                    after = weight.equals(0).select(before, before + weight * value(node))
                    code.store(after, row, index)
                if stages.kept is not None:
                    with builder.if_then(writer.keep):
                        code.store(value(stages.kept), writer.kept_place(pack, start, k), 0)
        with code.loop(0, (count, outputs)) as entry:
            place = code.at(out, ir.DoubleType(), (start, outputs), entry)
            builder.store(builder.fadd(builder.load(place), code.load(sums, entry).total()), place)


class _TracedKernel(Native):
    def __init__(self, write: Callable[[_Writer], None], stages: Stages, structure: str) -> None:
        super().__init__(f"traced.{write.__name__.strip('_')}")
        self.write = write
        self.stages = stages
        self.structure = structure

    def content(self) -> str:
        return digest(self.structure, of_sources())

    def assembly(self, precision: str) -> list[str]:
        writer = _Writer(self.stages, self.symbol(precision), precision)
        self.write(writer)
        return [writer.code.finish()]


class TracedModel(Model):
    """`formula(graph, x, z)` is NumPy code. For a `pair`, z is another particle."""

    def __init__(
        self,
        formula: Callable[[Graph, Traced, Traced], Any],
        dimension: int,
        inputs: int,
        pair: bool = False,
    ) -> None:
        graph = Graph()
        x, z = graph.leaves("x", dimension, PARTICLE), graph.leaves("z", inputs, ROW)
        result = nodes_of(graph, formula(graph, Traced(graph, x), Traced(graph, z)))
        self.shape, self.inputs = result.shape, inputs
        self.formula: list[Node] = list(result.flat)
        self.outputs = len(self.formula)
        self.coordinates = numbered("x", dimension, " ")
        self.stages = stages = Stages(self.formula, x, z if pair else ())
        structure = digest(stages.structure())
        self.gradient = _TracedKernel(_gradient, stages, structure)
        self.predict = _TracedKernel(_predict, stages, structure)
        self.helpers = [product] if stages.products else []
        self.scratch = sum(_scratch_sizes(stages).values())
        self.keeps = stages.kept is not None
        self.slowness = max(1, len(reached(stages.body)) // (8 * (dimension + 4)))

    @functools.cached_property
    def slopes(self) -> list[Node]:
        """Of the first output."""
        return gradient(self.formula[0], self.stages.x)

    def table(self, z: Array, precision: str) -> Array:
        """What the kernels read of each row."""
        return tabulate(self.stages.per_row, len(z), precision, z=z)

    def rows(self, z: Array, precision: str) -> Rows:
        table, numbers = self.table(z, precision), tabulate(self.stages.numbers, 1, precision)
        helper = product.address(precision) if self.helpers else 0
        return Rows(table, table.shape[1], self.outputs, len(self.coordinates), numbers, helper)

    def values(self, x: Array, z: Array) -> Array:
        """The formula in NumPy, at pairs of a row of x and a row of z."""
        return tabulate(self.formula, len(x), x=np.asarray(x, float), z=z)


class NoFeature(TracedModel):
    """The feature 0, which stands in where F has no finite sum."""

    predicts = False

    def __init__(self, dimension: int, outputs: int) -> None:
        super().__init__(lambda graph, x, z: np.zeros(outputs), dimension, 0)
