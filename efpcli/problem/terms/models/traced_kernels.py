"""The kernels of a traced formula φ(x, z), written straight into LLVM.

Like the network's, they take a tile of rows at a time, and each pack in turn. Up to four rows are
computed side by side, as the operations of one row mostly wait for each other.
"""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from llvmlite import ir

from efpcli.jit.compiler.elementary import emit
from efpcli.jit.compiler.fingerprint import digest, of_sources
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.compiler.lanes import Function, Lanes, Variable
from efpcli.jit.compiler.signature import LANES, Packs, Reals, Struct
from efpcli.jit.compiler.tape import Entry
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.tracing.graph import Node, reached
from efpcli.jit.tracing.staging import Stages
from efpcli.problem.terms.models.base import TILE, Block, GradientBlock, MeanBlock, PairBlock, Rows

_ABREAST = {4: 200, 2: 1500, 1: math.inf}
"""Rows side by side, for a body of fewer operations than this. More would spill the registers."""
_HELD = 64
"""Values that are loaded before the loop over the rows. More would only be copied to the stack."""
Loaders = dict[Node, Callable[[], Lanes]]


def loaders(nodes: Sequence[Node], load: Callable[..., Lanes], base: Any) -> Loaders:
    from_array = functools.partial(load, base)
    return {node: Entry(from_array, place) for place, node in enumerate(nodes)}


def _across(load: Callable[..., Lanes], places: Sequence[Any], *more: Any) -> Callable[[], Lanes]:
    return lambda: Lanes.joined([load(place, *more) for place in places])


def _for_each_row(nodes: Sequence[Node], load: Callable[..., Lanes], bases: list[Any]) -> Loaders:
    """Return the loaders of an array's entries, where each of the rows abreast has its array."""
    return loaders(nodes, lambda _, place: _across(load, bases, place)(), None)


def _store_all(code: Function, nodes: Sequence[Node], given: Loaders, out: Any) -> None:
    """Write the values of some nodes into an array.

    A run of them that only copies another array becomes a loop, as the weights of a neuron do. So
    the code does not grow with their number.
    """

    def source(place: int) -> object:
        entry = given.get(nodes[place])
        return (entry.load, entry.place - place) if isinstance(entry, Entry) else None

    computed = []
    for copied, run in itertools.groupby(range(len(nodes)), source):
        places = list(run)
        if not copied or len(places) < _HELD:
            computed += places
            continue
        entry = cast(Entry, given[nodes[places[0]]])
        with code.loop(0, len(places)) as step:
            code.store(entry.load(code.index(entry.place, step)), out, places[0], step)
    value = emit([nodes[place] for place in computed], given, code.zero)
    for place in computed:
        code.store(value(nodes[place]), out, place)


def scratch_sizes(stages: Stages) -> dict[str, int]:
    width = len(stages.per_particle)
    tiles = TILE * len(stages.products)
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
        self.scratch = {}
        start = 0
        for name, size in scratch_sizes(stages).items():
            self.scratch[name] = code.packs(scratch, start)
            start = start + size
        self.width = len(stages.per_particle)
        size = len(reached(stages.body))
        self.abreast = next(rows for rows, most in _ABREAST.items() if size < most)
        with code.loop(0, PACKS) as pack:
            hoisted = code.packs(self.scratch["hoisted"], (pack, self.width))
            _store_all(code, stages.per_particle, self.of_particle(pack), hoisted)

    def of_particle(self, pack: Any) -> Loaders:
        code = self.code
        stages = self.stages
        x = loaders(stages.x, code.load, code.packs(self.x, (pack, len(stages.x))))
        return x | loaders(stages.numbers, code.splat, self.numbers)

    @contextlib.contextmanager
    def tiles(self) -> Iterator[tuple[Any, Any]]:
        """Loop over the tiles, yielding the first row of each, and how many it has."""
        code = self.code
        builder = self.code.builder
        with code.loop(self.first, self.last, TILE) as start:
            yield start, code.least(builder.sub(self.last, start), code.index(TILE))

    def products(self, start: Any, area: str) -> Iterator[tuple[Node, Any, Any, int, int]]:
        """Yield each product's leaf, tile in an area, first entry, length and first factor."""
        code = self.code
        stages = self.stages
        place = 0
        for index, (leaf, factors, _) in enumerate(stages.products):
            column = stages.first_columns[index]
            matrix = code.at(self.table, code.real, (start, len(stages.per_row)), column)
            yield leaf, code.packs(self.scratch[area], index * TILE), matrix, len(factors), place
            place += len(factors)

    @contextlib.contextmanager
    def rows(
        self, roots: Sequence[Node], pack: Any, start: Any, count: Any, known: Node | None = None
    ) -> Iterator[tuple[list[Any], Loaders]]:
        """Write the loop over a tile: some rows' places in it, and how to load what the roots need.

        Past the end of the tile, the last row stands in.
        """
        code = self.code
        stages = self.stages
        across = len(self.stages.per_row)
        hoisted = code.packs(self.scratch["hoisted"], (pack, self.width))
        needed = set(reached(roots, lambda node: node is known)) - {known}
        tiles = {}
        for leaf, tile, matrix, length, place in self.products(start, "products"):
            if leaf in needed:
                tiles[leaf] = tile
                with code.loop(0, count) as k:
                    code.store(code.zero, tile, k)
                factors = code.packs(hoisted, place)
                code.call(self.product, tile, count, matrix, across, 1, factors, length)
        fixed = loaders(stages.per_particle, code.load, hoisted)
        fixed |= loaders(stages.numbers, code.splat, self.numbers)
        # Loaded before the loop, as LLVM cannot know that no store in it changes them.
        wanted = [node for node in fixed if node in needed]
        loaded = {node: fixed[node]() for node in wanted[:_HELD]}
        with code.loop(0, count, self.abreast) as first:
            ks = [
                first,
                *(
                    code.least(code.index(first, i), code.index(count, -1))
                    for i in range(1, self.abreast)
                ),
            ]
            rows = [code.at(self.table, code.real, (start, across), (k, across)) for k in ks]
            given = _for_each_row(stages.per_row, code.splat, rows)
            given |= _for_each_row(stages.per_particle, code.load, [hoisted] * len(ks))
            given |= _for_each_row(stages.numbers, code.splat, [self.numbers] * len(ks))
            given |= {node: _across(loaded.__getitem__, [node] * len(ks)) for node in loaded}
            given |= {
                leaf: _across(functools.partial(code.load, tile), ks)
                for leaf, tile in tiles.items()
            }
            yield ks, given

    def values(self, roots: Sequence[Node], given: Loaders) -> Callable[[Node], list[Lanes]]:
        """Write the body of that loop. Each node has a vector for each of its rows."""
        value = emit(roots, given, Lanes.joined([self.code.zero] * self.abreast))
        return lambda node: value(node).parts()

    def kept_place(self, pack: Any, start: Any, k: Any) -> Any:
        return self.code.packs(self.kept, (start, PACKS), (k, PACKS), pack)


def _add_tile(writer: _Writer, pack: Any, start: Any, count: Any, known: Node | None) -> None:
    """Add a tile's rows to a pack's sums, and leave the signals of its inner products."""
    code = writer.code
    stages = writer.stages
    outputs = len(writer.stages.outputs)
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
    own = code.field(writer.block, PairBlock, "own") if stages.singular else None
    with writer.rows(stages.body, pack, start, count, known) as (ks, given):
        for output, node in enumerate(stages.residuals):
            parts = []
            for ahead, k in enumerate(ks):
                r = code.splat(code.at(residual, code.real, (start, outputs), (k, outputs)), output)
                if stages.singular:
                    r = code.lane_is(code.index(start, k, (own, -1), (pack, -LANES))).select(0, r)
                real = code.builder.icmp_signed("<", code.index(ks[0], ahead), count)
                parts.append(
                    r.new(code.builder.select(real, r.value, code.zero.value)) if ahead else r
                )
            given[node] = functools.partial(Lanes.joined, parts)
        if known is not None:
            given[known] = _across(code.load, [writer.kept_place(pack, start, k) for k in ks], 0)
        values = writer.values(stages.body, given)
        for place, term in terms.items():
            totals[place].set(functools.reduce(operator.add, values(term), totals[place].get()))
        for index, (leaf, _, _) in enumerate(stages.products):
            signals = (
                values(stages.adjoints[leaf]) if leaf in stages.adjoints else [code.zero] * len(ks)
            )
            for k, signal in reversed(
                [*zip(ks, signals, strict=True)]
            ):  # the real row has the last word
                code.store(signal, writer.scratch["signals"], index * TILE, k)
    sums = code.packs(writer.scratch["sums"], (pack, writer.width + 1))
    for place, total in totals.items():
        code.store(code.load(sums, place) + total.get(), sums, place)


def write_gradient(stages: Stages, symbol: str, precision: str) -> Function:
    writer = _Writer(stages, symbol, precision)
    code = writer.code
    width = writer.width + 1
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
    gradient, energy = (
        code.field(writer.block, GradientBlock, name) for name in ("gradient", "energy")
    )
    with code.loop(0, PACKS) as pack:
        sums = code.packs(writer.scratch["sums"], (pack, width))
        given = writer.of_particle(pack) | loaders(stages.sums, code.load, sums)
        _store_all(code, stages.partials, given, code.packs(gradient, (pack, len(stages.x))))
        code.store(code.load(sums, width - 1), energy, pack)
    return code


def write_predict(stages: Stages, symbol: str, precision: str) -> Function:
    writer = _Writer(stages, symbol, precision)
    code = writer.code
    builder = writer.code.builder
    weights, out = (code.field(writer.block, MeanBlock, name) for name in ("weights", "out"))
    outputs = len(stages.outputs)
    sums = writer.scratch["sums"]
    with writer.tiles() as (start, count):
        with code.loop(0, (count, outputs)) as entry:
            code.store(code.zero, sums, entry)
        with code.loop(0, PACKS) as pack:
            weight = code.load(weights, pack)
            with writer.rows(stages.outputs, pack, start, count) as (ks, given):
                kept = [] if stages.kept is None else [stages.kept]
                values = writer.values([*stages.outputs, *kept], given)
                for index, node in enumerate(stages.outputs):
                    before = [code.load(sums, (k, outputs), index) for k in ks]
                    for k, old, value in zip(ks, before, values(node), strict=True):
                        code.store(
                            weight.equals(0).select(old, old + weight * value),
                            sums,
                            (k, outputs),
                            index,
                        )
                if stages.kept is not None:
                    with builder.if_then(writer.keep):
                        for k, value in zip(ks, values(stages.kept), strict=True):
                            code.store(value, writer.kept_place(pack, start, k), 0)
        with code.loop(0, (count, outputs)) as entry:
            place = code.at(out, ir.DoubleType(), (start, outputs), entry)
            builder.store(builder.fadd(builder.load(place), code.load(sums, entry).total()), place)
    return code


@dataclass
class RowTable(Struct):
    """The job of `TracedModel.tabulate`, whose task is a block of particles."""

    x: Packs
    table: Reals
    numbers: Reals


def write_tabulate(
    stages: Stages, z: Sequence[Node], numbers: Sequence[Node], symbol: str, precision: str
) -> Function:
    code = Function(symbol, 3, precision)
    across = len(stages.per_row)
    job, block, _ = code.arguments
    x, table, values = (code.field(job, RowTable, name) for name in ("x", "table", "numbers"))
    with code.loop((block, PACKS), code.index((block, PACKS), PACKS)) as pack:
        given = loaders(z, code.load, code.packs(x, (pack, len(z)))) | loaders(
            numbers, code.splat, values
        )
        value = emit(stages.per_row, given, code.zero)
        columns = [value(node).value for node in stages.per_row]
        with code.loop(0, LANES) as lane:
            row = code.at(table, code.real, (pack, LANES * across), (lane, across))
            for place, column in enumerate(columns):
                code.builder.store(
                    code.builder.extract_element(column, lane), code.at(row, code.real, place)
                )
    return code


class TracedKernel(Native):
    """A kernel that is written from a graph, and cached under that graph's structure."""

    def __init__(self, name: str, write: Callable[[str, str], Function], structure: object) -> None:
        super().__init__(f"traced.{name}")
        self.write = write
        self.structure = structure

    def content(self) -> str:
        return digest(self.structure, of_sources())

    def assembly(self, precision: str) -> list[str]:
        return [self.write(self.symbol(precision), precision).finish()]
