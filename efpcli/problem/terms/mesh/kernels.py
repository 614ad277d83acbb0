"""The mesh's three kernels, written straight into LLVM for a given number of coordinates.

A particle touches four nodes along each axis. Those along the last axis lie side by side, and are
one short vector.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from efpcli.jit.compiler.elementary import emit
from efpcli.jit.compiler.lanes import WORD, Function, Lanes, Variable
from efpcli.jit.compiler.signature import LANES, Ints, Packs, Reals, Struct
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.tracing.graph import Node, reached
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.models.traced_kernels import loaders

_NODES = 4


@dataclass
class Lattice(Struct):
    """Cells in the order of their last coordinate. A place in cells is (x − origin) × scale."""

    frame: Reals  # the scale of each axis, and then the origin
    strides: Ints


@dataclass
class MeshGrid(Lattice):
    """The job of `spread`, whose tasks each fill a grid of their own, and of `gather`."""

    values: Reals
    size: int = 0
    x: Packs = None
    weights: Packs = None
    packs: int = 0
    groups: int = 1


@dataclass
class Neighbours(Lattice):
    """The job of `near`: the particles, sorted by cells as wide as the radius."""

    starts: Ints  # of each cell's particles
    columns: Reals  # each coordinate, the weight, and the index in the cloud
    length: int  # of a column
    cap: Reals
    numbers: Reals


class _MeshWriter:
    """What the kernels share: a pack's places in cells, and room to take its lanes one by one."""

    def __init__(self, code: Function, job: Any, dimension: int) -> None:
        self.code = code
        self.dimension = dimension
        frame, strides = (code.field(job, Lattice, name) for name in ("frame", "strides"))
        self.scales = [code.splat(frame, axis) for axis in range(dimension)]
        self._origin = [code.splat(frame, dimension + axis) for axis in range(dimension)]
        self.strides = [code.builder.load(code.at(strides, WORD, k)) for k in range(dimension)]
        self.short = Lanes(code.builder, ir.VectorType(code.real, _NODES)(None))

    def places(self, x: Any, pack: Any) -> list[Lanes]:
        at = self.code.packs(x, (pack, self.dimension))
        return [
            (self.code.load(at, k) - low) * self.scales[k] for k, low in enumerate(self._origin)
        ]

    def room(self, like: Lanes) -> Any:
        """Return the address of a vector on the stack, as that of its numbers."""
        return self.code.builder.ptrtoint(Variable(like).place, WORD)

    def stored(self, vector: Lanes) -> Any:
        room = self.room(vector)
        self.code.builder.store(vector.value, self.code.at(room, vector.value.type, 0))
        return room

    def number(self, room: Any, index: Any) -> Any:
        return self.code.builder.load(self.code.at(room, self.code.real, index))

    def cell(self, corners: Sequence[Any], lane: Any) -> Any:
        """Return the index of a lane's cell, from the rooms of its whole places."""
        builder = self.code.builder
        wholes = (builder.fptosi(self.number(room, lane), WORD) for room in corners)
        return self.code.index(*map(builder.mul, wholes, self.strides))

    def four(self, base: Any, *terms: Any) -> Any:
        """Return the place of four numbers, as that of a short vector."""
        place = self.code.at(base, self.code.real, *terms)
        return self.code.builder.bitcast(place, self.short.value.type.as_pointer())

    def lines(self) -> Iterator[tuple[tuple[int, ...], list[tuple[Any, int]]]]:
        """Yield a particle's nodes along all axes but the last, with their offsets in the grid."""
        for nodes in itertools.product(range(_NODES), repeat=self.dimension - 1):
            yield nodes, list(zip(self.strides, nodes, strict=False))


def _splines(place: Lanes) -> tuple[Lanes, list[Lanes], list[Lanes]]:
    """Return the first of the four nodes, their weights, and the gradients of those."""
    corner = place.intrinsic("floor")
    t = place - corner
    s = 1 - t
    inner = [u * u * (u * 0.5 - 1) + 2 / 3 for u in (t, s)]
    weights = [s * s * s * (1 / 6), *inner, t * t * t * (1 / 6)]
    return corner, weights, [s * s * -0.5, t * (t * 1.5 - 2), s * (2 - s * 1.5), t * t * 0.5]


def write_spread(dimension: int, symbol: str, precision: str) -> Function:
    code = Function(symbol, 3, precision)
    builder = code.builder
    job, group, _ = code.arguments
    writer = _MeshWriter(code, job, dimension)
    values, size, x, masses, packs, groups = (
        code.field(job, MeshGrid, name)
        for name in ("values", "size", "x", "weights", "packs", "groups")
    )
    grid = code.at(values, code.real, builder.mul(group, size))
    ends = (builder.sdiv(builder.mul(code.index(group, k), packs), groups) for k in (0, 1))
    with code.loop(*ends) as pack:
        corners, weights, _ = zip(*map(_splines, writer.places(x, pack)), strict=True)
        rooms = [*map(writer.stored, corners)]
        leading = [[*map(writer.stored, axis)] for axis in weights[:-1]]
        last = Lanes.joined([one * code.load(masses, pack) for one in weights[-1]])
        by_lane = [node * LANES + lane for lane in range(LANES) for node in range(_NODES)]
        along = writer.stored(last.shuffled(last, by_lane))
        with code.loop(0, LANES) as lane:
            cell = writer.cell(rooms, lane)
            mass = writer.short.new(builder.load(writer.four(along, (lane, _NODES)), align=4))
            shares = [[mass.spread(writer.number(one, lane)) for one in axis] for axis in leading]
            for nodes, offsets in writer.lines():
                part = math.prod(map(operator.getitem, shares, nodes), start=mass)
                place = writer.four(grid, cell, *offsets)
                builder.store((mass.new(builder.load(place, align=4)) + part).value, place, align=4)
    return code


def _blended(weights: Sequence[Lanes], values: Sequence[Lanes]) -> Lanes:
    return functools.reduce(operator.add, map(operator.mul, weights, values))  # type: ignore[no-any-return]


def _contracted(
    lines: Sequence[Lanes], axes: Sequence[tuple[list[Lanes], list[Lanes]]]
) -> list[Lanes]:
    """Sum a particle's nodes along some axes. Returns the gradient, and then the value."""
    if not axes:
        return list(lines)
    (weights, gradients), *rest = axes
    size = len(lines) // _NODES
    parts = [_contracted(lines[k * size : (k + 1) * size], rest) for k in range(_NODES)]
    blends = [_blended(weights, column) for column in zip(*parts, strict=True)]
    return [_blended(gradients, [part[-1] for part in parts]), *blends]


def write_gather(dimension: int, symbol: str, precision: str) -> Function:
    """Write `gather(grid, x, out)`, which sets a block's gradients and then its energies."""
    code = Function(symbol, 3, precision)
    builder = code.builder
    job, x, out = code.arguments
    writer = _MeshWriter(code, job, dimension)
    grid = code.field(job, MeshGrid, "values")
    long = Lanes.joined([code.zero] * _NODES)
    sums = [writer.room(long) for _ in range(dimension)]
    with code.loop(0, PACKS) as pack:
        corners, weights, gradients = zip(*map(_splines, writer.places(x, pack)), strict=True)
        rooms = [*map(writer.stored, corners)]
        leading = [
            [*map(writer.stored, (*w, *s))] for w, s in zip(weights[:-1], gradients, strict=False)
        ]
        with code.loop(0, LANES) as lane:
            cell = writer.cell(rooms, lane)
            places = (writer.four(grid, cell, *offsets) for _, offsets in writer.lines())
            lines = [writer.short.new(builder.load(place, align=4)) for place in places]
            own = [[writer.short.spread(writer.number(one, lane)) for one in a] for a in leading]
            found = _contracted(lines, [(axis[:_NODES], axis[_NODES:]) for axis in own])
            for room, four in zip(sums, found, strict=True):
                builder.store(four.value, writer.four(room, (lane, _NODES)), align=4)
        wholes = (long.new(builder.load(code.at(room, long.value.type, 0))) for room in sums)
        *across, values = (
            [whole.shuffled(whole, range(k, _NODES * LANES, _NODES)) for k in range(_NODES)]
            for whole in wholes
        )
        gradient = [
            *(_blended(weights[-1], one) for one in across),
            _blended(gradients[-1], values),
        ]
        for axis, partial in enumerate(gradient):
            code.store(partial * writer.scales[axis], out, (pack, dimension), axis)
        code.store(_blended(weights[-1], values), out, PACKS * dimension, pack)
    return code


def _corrections(
    model: TracedModel, given: dict[Node, Any], offsets: list[Lanes], cap: list[Lanes],
    scale: Lanes, is_other: Lanes,
) -> tuple[Lanes, list[Lanes]]:  # fmt: skip
    """Return which pairs are near, and for them k less the cubic: the gradient, and then the value.

    A particle's pair with itself counts as 0, where it is skipped or is not finite.
    """
    inward = _blended(offsets, offsets) * (scale * scale) - 1
    held = ((cap[3] * inward + cap[2]) * inward + cap[1]) * inward + cap[0]
    pull = ((cap[3] * 3 * inward + cap[2] * 2) * inward + cap[1]) * (scale * scale * 2)
    roots = [*model.partials, *model.formula]
    exact = map(emit(roots, given, inward.like(0)), roots)
    return inward < 0, [
        (is_other & (abs(value) < math.inf)).select(value, 0) - smooth
        for value, smooth in zip(exact, [*(pull * one for one in offsets), held], strict=True)
    ]


def write_near(
    model: TracedModel, numbers: Sequence[Node], symbol: str, precision: str
) -> Function:
    """Write `near(neighbours, x, out, own)`, which adds the corrections to what `gather` set.

    `own` is the index of the block's first particle, or far below 0 if none is to be skipped.
    """
    dimension = model.inputs
    code = Function(symbol, 4, precision)
    builder = code.builder
    job, x, out, own = code.arguments
    writer = _MeshWriter(code, job, dimension)
    starts, columns, length, cap, values = (
        code.field(job, Neighbours, name)
        for name in ("starts", "columns", "length", "cap", "numbers")
    )
    cubic = [code.splat(cap, k) for k in range(4)]
    leaves = [node for node in reached(model.formula) if node.op == "z"]
    lanes = code.zero.new(code.vector([*map(float, range(LANES))]))
    totals = [Variable(code.zero) for _ in range(dimension + 1)]

    def counted(number: Any) -> Lanes:
        return code.zero.spread(builder.sitofp(number, code.real))

    def column(place: int, first: Any) -> Lanes:
        start = code.at(columns, code.real, (length, place), first)
        return code.load(builder.ptrtoint(start, WORD), 0)

    with code.loop(0, PACKS) as pack:
        rooms = [writer.stored(one.intrinsic("floor")) for one in writer.places(x, pack)]
        with code.loop(0, LANES) as lane:
            cell = writer.cell(rooms, lane)
            entries = [
                code.index((pack, dimension * LANES), k * LANES, lane) for k in range(dimension)
            ]
            target = [code.splat(x, entry) for entry in entries]
            itself = counted(code.index(own, (pack, LANES), lane))
            for total in totals:
                total.set(0)
            # Three cells along the last axis are one run of particles.
            with code.loop(0, 3 ** (dimension - 1)) as strip:
                steps = (builder.srem(builder.sdiv(strip, WORD(3**k)), WORD(3)) for k in range(3))
                run = code.index(cell, *map(builder.mul, writer.strides[:-1], steps))
                begin, end = (builder.load(code.at(starts, WORD, run, k)) for k in (0, 3))
                with code.loop(begin, end, LANES) as first:
                    *source, mass, index = (column(k, first) for k in range(dimension + 2))
                    held = [*zip(model.leaves, target, strict=True)]
                    held += [(leaf, source[leaf.label]) for leaf in leaves]
                    given = loaders(numbers, code.splat, values)
                    given |= {leaf: vector.again for leaf, vector in held}
                    offsets = [*map(operator.sub, target, source)]
                    is_other = abs(index - itself) > 0
                    is_near, parts = _corrections(
                        model, given, offsets, cubic, writer.scales[0], is_other
                    )
                    is_near &= lanes < counted(builder.sub(end, first))
                    for total, part in zip(totals, parts, strict=True):
                        total.set(total.get() + is_near.select(mass * part, 0))
            entries.append(code.index(PACKS * dimension * LANES, (pack, LANES), lane))
            for entry, total in zip(entries, totals, strict=True):
                place = code.at(out, code.real, entry)
                added = builder.fptrunc(total.get().total(), code.real)
                builder.store(builder.fadd(builder.load(place), added), place)
    return code
