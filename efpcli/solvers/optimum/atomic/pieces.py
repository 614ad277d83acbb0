"""Where a formula jumps or has a kink. Between such edges δF/δm may dip too narrowly for a grid.

The graph knows its comparisons. Between two points at which they differ, bisection finds the edges.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import gradient
from efpcli.jit.tracing.graph import PARTICLE, Node, reached, tabulate
from efpcli.numerics.points import mesh
from efpcli.numerics.progress import tick
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.term import RowFormula

_STATIONS, _CASES = 33, 2**17
"""On each row's line, between which edges are sought; and on all the lines of one block."""
_MOST_SEGMENTS = 2**20
"""That are bisected at once. A formula with more edges has too many to list."""
_HAIR = 2e-14
"""Of the coordinate's range: how far beside an edge a point is safe from rounding."""
_FAR = 1e6
"""Hairs, over which a continuous formula changes far more than over one."""
_BREAK = 1e-6
"""Of a formula's size, or its gradient's: a change across an edge that is no rounding."""
_LINES = 512
"""In more than one coordinate: the lines along each axis, over all rows, that look for edges."""


class Pieces(NamedTuple):
    """Points on both sides of each edge, which δF/δm is searched at."""

    points: Array
    ranks: Array
    """Which of several points on one level is the safest for an atom: the lowest."""
    has_jumps: bool = False
    is_listed: bool = True
    """Whether the points cover all of the jumps."""
    is_flat: bool = False
    """Whether they are known to meet every piece, and δF/δm is constant on each."""

    def let_atoms_move(self, domain: Domain) -> bool:
        """Whether gradients tell where an atom should go."""
        return domain.points is None and not self.has_jumps


def _switches(formula: list[Node]) -> Iterator[Node]:
    """Yield what changes where the formula takes another branch, as the particle moves."""
    for node in reached(formula):
        if not node.depends & PARTICLE:
            continue
        if node.op in ("less", "less_equal", "floor", "rint"):
            yield node
        elif node.op in ("larger", "smaller", "equal"):
            yield node.args[0] < node.args[1]
        elif node.op == "absolute":
            yield node.args[0] < 0


def _ordered(values: Array) -> Array:
    """Turn floats into integers in the same order, in which neighbours differ by 1; and back."""
    bits = values.view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _is_zero(nodes: list[Node]) -> bool:
    return all(node.op == "constant" and node.label == 0 for node in nodes)


class _Lines:
    """Lines along one axis, each through a point and with a row of data."""

    def __init__(self, x: Array, z: Array, axis: int) -> None:
        self.x = x
        self.z = z
        self.axis = axis

    def at(self, nodes: list[Node], lines: Array, places: Array) -> Array:
        x = self.x[lines]
        x[:, self.axis] = places
        return np.nan_to_num(tabulate(nodes, len(x), x=x, z=self.z[lines]))

    def edges(self, switches: list[Node], stations: Array) -> tuple[Array, Array] | None:
        """Return each edge's line, and the last float before it; or None if there are too many."""
        count, each = stations.shape
        signs = self.at(switches, np.repeat(np.arange(count), each), stations.ravel())
        signs = signs.reshape(count, each, -1)
        lines, cells = np.nonzero((signs[:, 1:] != signs[:, :-1]).any(axis=2))
        left, right = (_ordered(stations[lines, cells + end]) for end in (0, 1))
        before, after = (signs[lines, cells + end] for end in (0, 1))
        while (left + 1 < right).any():
            if len(lines) > _MOST_SEGMENTS:
                return None
            middle = (left >> 1) + (right >> 1) + (left & right & 1)
            there = self.at(switches, lines, _ordered(middle).view(float))
            first, second = (np.flatnonzero((there != end).any(axis=1)) for end in (before, after))
            lines = np.r_[lines[first], lines[second]]
            left = np.r_[left[first], middle[second]]
            right = np.r_[middle[first], right[second]]
            before = np.vstack([before[first], there[second]])
            after = np.vstack([there[first], after[second]])
        return lines, _ordered(left).view(float)

    def breaks(self, nodes: list[Node], lines: Array, around: Array) -> Array:
        """Tell of each edge whether some nodes jump there.

        `around` has places from far before the edge to far after it. What is continuous changes
        little between the inner ones, even where it starts steeply from 0.
        """
        values = np.array([self.at(nodes, lines, places) for places in around])
        change = np.ptp(values[1:-1], axis=0)
        is_sudden = change > np.ptp(values, axis=0) / 4
        return np.asarray((is_sudden & (change > _BREAK * abs(values).max(axis=0))).any(axis=1))


def _around(edges: Array, hair: float) -> Array:
    """Return the two floats at each edge, between a safe point on either side."""
    following = np.nextafter(edges, np.inf)
    margin = np.maximum(hair, _HAIR * abs(edges))
    return np.array([edges - margin, edges, following, following + margin])


class _Survey:
    """The edges of one formula, along each axis."""

    def __init__(self, formula: list[Node], leaves: list[Node], z: Array, bounds: Array) -> None:
        formula[0].graph.limit = math.inf
        self.formula = formula
        self.leaves = leaves
        self.z = z
        self.bounds = bounds
        self.switches = list(dict.fromkeys(_switches(formula)))
        self.has_jumps = False
        self.is_listed = True

    def _stations(self, z: Array, axis: int) -> Array:
        """Return each line's stations: even ones, and the row's values, near which windows lie."""
        low, high = self.bounds[axis]
        even = np.tile(np.linspace(low, high, _STATIONS), (len(z), 1))
        return np.sort(np.hstack([even, np.clip(np.nan_to_num(z[:, :_STATIONS]), low, high)]))

    def along(self, axis: int, hair: float) -> Array:
        """Return the edges on an axis at which the formula or its gradient jumps."""
        leaf = self.leaves[axis]
        switches = [switch for switch in self.switches if leaf in reached([switch])]
        if not switches:
            return np.zeros(0)
        gradients = [gradient(root, [leaf])[0] for root in self.formula]
        is_alone = all(len(set(self.leaves) & set(reached([one]))) == 1 for one in switches)
        repeats = 1 if len(self.leaves) == 1 else -(-_LINES // len(self.z))
        rows = np.tile(self.z, (repeats, 1))
        rng = np.random.default_rng(0)
        found = []
        for z in np.array_split(rows, 1 + len(rows) * _STATIONS // _CASES):
            tick()
            lines = _Lines(self._through(z, rng), z, axis)
            edges = lines.edges(switches, self._stations(z, axis))
            if edges is None:
                self.has_jumps = True
                self.is_listed = False
                break
            far = edges[1] + _FAR * hair * np.array([[-1], [1]])
            around = np.vstack([far[0], _around(edges[1], hair), far[1]]).clip(*self.bounds[axis])
            jumps = lines.breaks(self.formula, edges[0], around)
            kinks = lines.breaks(gradients, edges[0], around) & (len(self.leaves) == 1)
            self.has_jumps |= bool(jumps.any())
            self.is_listed &= is_alone or not jumps.any()
            found.append(edges[1][(jumps | kinks) & is_alone])
        return np.unique(np.concatenate([[], *found]))

    def _through(self, z: Array, rng: np.random.Generator) -> Array:
        """Draw a point for each line. Half of its coordinates are the row's, if that has any."""
        x: Array = rng.uniform(self.bounds[:, 0], self.bounds[:, 1], (len(z), len(self.bounds)))
        if z.shape[1] < x.shape[1]:
            return x
        own = np.clip(np.nan_to_num(z[:, : x.shape[1]]), *self.bounds.T)
        return np.where(rng.random(x.shape) < 0.5, own, x)

    @property
    def is_flat(self) -> bool:
        """Whether the formula is constant between edges, and each switch is linear between them."""
        sides = [side for switch in self.switches for side in switch.args]
        gradients = [one for side in sides for one in gradient(side, self.leaves)]
        return all(_is_zero(gradient(node, self.leaves)) for node in [*self.formula, *gradients])


def pieces_of(formulas: list[RowFormula], bounds: Array, most: int) -> Pieces:
    """List the pieces of some formulas, within the ends of each coordinate.

    In several coordinates they can be listed if each edge lies along the axes.
    """
    surveys = [_Survey(*formula, bounds) for formula in formulas]
    axes = []
    ranks = []
    for axis, (low, high) in enumerate(bounds):
        hair = _HAIR * (high - low)
        edges = np.concatenate([[], *(survey.along(axis, hair) for survey in surveys)])
        around = _around(edges, hair)
        is_given = np.isin(around, np.concatenate([[], *(z.ravel() for *_, z in formulas)]))
        places, firsts = np.unique(np.clip(around, low, high), return_index=True)
        axes.append(places if len(places) else np.linspace(low, high, _STATIONS))
        rank = np.where(is_given, 0, np.array([[1], [2], [2], [1]])).ravel()[firsts]
        ranks.append(rank if len(places) else np.zeros(_STATIONS))
    has_edges = any(rank.any() for rank in ranks)
    has_jumps = any(survey.has_jumps for survey in surveys)
    is_few = math.prod(map(len, axes)) <= most
    is_listed = (is_few or not has_jumps) and all(survey.is_listed for survey in surveys)
    if not (has_edges and is_few):
        return Pieces(np.zeros((0, len(bounds))), np.zeros(0), has_jumps, is_listed)
    is_flat = is_listed and len(bounds) == 1 and all(survey.is_flat for survey in surveys)
    return Pieces(mesh(axes), mesh(ranks).sum(axis=1), has_jumps, is_listed, is_flat)
