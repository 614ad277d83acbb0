"""F* at the temperature 0. Rounds add the dips of δF/δm as atoms, and better all the atoms.

A convex F lies above its tangent, so F(m) − F* ≤ ⟨δF/δm, m⟩ − min δF/δm. The rounds end when that
gap is gone.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite, SettingError
from efpcli.estimates.budget import stopwatch, tick
from efpcli.kernels.threads import ThreadTeam
from efpcli.optimum.atomic.coarse import MOST_ROWS, coarsened
from efpcli.optimum.atomic.dips import Dips, find_dips, grid_around, probes
from efpcli.optimum.atomic.moves import fewer, merged, polished, reweighed
from efpcli.optimum.atomic.terms import Measure, Terms
from efpcli.optimum.pairs import is_convex
from efpcli.optimum.scouts import far_and_near
from efpcli.problems.domains.base import nearest
from efpcli.problems.likelihood import is_mixture
from efpcli.problems.problem import Problem
from efpcli.results.notices import note, warning
from efpcli.results.optimum import Optimum, OptimumFinal

_TIGHT, _WIDE = 1e-7, 1e-4
"""In units of F's scale: gaps that end the search, and that draw a warning."""
_LOOSER, _DEAR = 50, 3e6
"""Where one pass over the rows takes so many nanoseconds, a gap so many times wider will do."""
_FIRST_ATOMS, _MOST_ATOMS, _MOST_ENTRIES = 48, 600, 10**7
"""The last is of atoms times rows: the four such arrays of a Newton's step take 320 MB."""
_MOST_ROUNDS, _PATIENCE = 200, 8
"""The second is of rounds that lower neither F nor the gap."""
_STARTS = 6
"""For an F that is not convex."""
_LOOK, _POLISH = 2e7, 1e8
"""Nanoseconds of a round, for probes and for moving the atoms. The last look takes 8 times more."""
_RUNAWAY = 1e7
"""In widths of the reference and the data."""


class Found(NamedTuple):
    measure: Measure
    dips: Dips
    scale: float
    is_cut: bool

    @property
    def gap(self) -> float:
        return max(-float(self.dips.depths[0]), 0.0)


def check_atomic(problem: Problem) -> None:
    """Refuse an interaction with a pole, which gives every atom an infinite energy."""
    if not (problem.interaction and problem.interaction.stages.singular_self):
        return
    x, way = far_and_near(problem, 16), problem.domain.sample(np.random.default_rng(1), 16)
    with np.errstate(all="ignore"):
        far, near, nearer = (
            problem.interaction.values(x, problem.domain.confined(x + step * (way - x)))
            for step in (1e-2, 1e-4, 1e-6)
        )
    if not np.median(abs(nearer - near)) <= 0.9 * np.median(abs(near - far)):
        raise SettingError(
            "problem.temperature",
            "at 0 the optimum is sought as atoms, and this interaction is infinite for an atom "
            "with itself. Take a small temperature above 0",
        )


def _first(terms: Terms, rng: np.random.Generator, count: int) -> Measure:
    """Return equal masses on some points at which F is finite."""
    problem = terms.problem
    for _ in range(6):
        x = terms.domain.sample(rng, count) * (1 if terms.domain.compact else problem.reference.std)
        if len(terms.peaks):
            x = terms.peaks[rng.integers(len(terms.peaks), size=count)]
        x = np.unique(terms.domain.projected(x), axis=0)
        if math.isfinite((found := terms.follow(x, np.full(len(x), 1 / len(x)))).value):
            return found
        count = min(2 * count, _MOST_ATOMS)
    raise NotFinite("F is not finite at any of the measures that were spread over the domain")


def _escaped(terms: Terms, x: Array) -> Array:
    width = max(terms.problem.reference.std, abs(terms.peaks).max(initial=0) * 1e-3)
    return np.asarray((abs(x).max(axis=1) > _RUNAWAY * width) & (not terms.domain.compact))


def _require_least_value(terms: Terms, measure: Measure, dips: Dips, scale: float) -> None:
    """Refuse an F that still falls as some mass goes very far away."""
    gone = dips.x[_escaped(terms, dips.x) & (dips.depths < -_WIDE * scale)][:1]
    for share in (0.5, 1e-3) * len(gone):
        masses = np.r_[(1 - share) * measure.masses, share]
        if terms.follow(np.vstack([measure.x, gone]), masses).value < measure.value - _WIDE * scale:
            break
    else:
        if measure.value > -math.inf and not _escaped(terms, measure.x).any():
            return
    raise SettingError(
        "problem.model",
        "F has no least value: it goes on falling as an atom runs away. Give it a term that "
        "grows, keep to a box with problem.domain, or take a temperature above 0",
    )


def _unbounded(terms: Terms, x: Array, scale: float) -> str | None:
    """Name a coordinate in which an atom has stopped only because δF/δm has grown flat."""
    for j in range(0 if terms.domain.compact or len(terms.peaks) else min(x.shape[1], 20)):
        factors = np.where(np.arange(x.shape[1]) == j, np.array([[0], [1], [2], [16], [256]]), 1)
        heights, slopes = terms.surface((factors[:, None] * x).reshape(-1, x.shape[1]))
        (inside, here, *beyond), pull = heights.reshape(5, -1), slopes[2 * len(x) : 3 * len(x), j]
        level = np.max(beyond, axis=0) <= here + _TIGHT * scale / 100
        if (level & (inside > here + _WIDE * scale) & (pull * x[:, j] < 0)).any():
            return terms.problem.model.coordinates[j]
    return None


def _distinct(terms: Terms, dips: Dips, enough: float) -> Array:
    """Return the dips that are worth an atom, each once."""
    wanted = (dips.depths < -enough) & ~_escaped(terms, dips.x)
    x, depths = dips.x[wanted], dips.depths[wanted]
    if len(x) < 2:
        return x
    apart, others = nearest(x, 1)
    twins = (abs(depths - depths[others[:, 0]]) < enough) & (apart < 1e-3 * np.ptp(x) + 1e-9)
    twins &= others[:, 0] < np.arange(len(x))
    return np.asarray(x[~twins])


def _steps(terms: Terms, measure: Measure) -> int:
    """Return the steps in which the atoms may move at a time. Too few would gain nothing."""
    steps = min(int(_POLISH / terms.cost(len(measure.x), len(measure.x)) / 2), 200)
    return steps * (steps > 20)


def _descend(
    terms: Terms, measure: Measure, rng: np.random.Generator, work: float, deadline: float
) -> Found:
    """Go round by round from a measure, until the gap is gone or the work is done."""
    problem, work, first = terms.problem, terms.spent + work, measure.value
    most = int(min(_MOST_ATOMS, max(_MOST_ENTRIES / problem.data.train.y.size, 24)))
    count = int(np.clip(_LOOK * 1024 / terms.cost(1024), 128, 2048))
    scale, earlier, best, idle = 1.0, measure.x[:0], (math.inf, math.inf), 0
    is_tidy = False
    if not is_mixture(problem):
        heights = terms.surface(probes(terms, terms.follow(*measure[:2]).x, count, rng)[0])[0]
        scale = float(np.ptp(np.quantile(heights[np.isfinite(heights)], [0.1, 0.6]))) or 1.0
    for number in range(_MOST_ROUNDS + 1):
        tick(f"{len(measure.x)} atoms, in round {number + 1}")
        enough, is_cut = _TIGHT * scale, stopwatch() > deadline
        content = enough * (_LOOSER if terms.cost(1) > _DEAR else 1)
        is_last = is_cut or terms.spent > work or idle == _PATIENCE or number == _MOST_ROUNDS
        dips = find_dips(terms, measure, count, enough / 100, rng, earlier)
        if not (is_last or is_tidy or dips.depths[0] < -content):
            measure, is_tidy = fewer(terms, measure, scale, enough, _steps(terms, measure)), True
        if is_last or not dips.depths[0] < -content:
            earlier = _distinct(terms, dips, enough / 10)
            dips = find_dips(terms, measure, 8 * count, enough / 100, rng, earlier)
            is_last |= (number > 0 or content > enough) and not dips.depths[0] < -content
        _require_least_value(terms, measure, dips, scale)
        if is_last:
            break
        if not is_mixture(problem) and number:
            scale = min(scale, max(dips.relief, 1e-2 * (first - measure.value))) or scale
        gap, earlier = -float(dips.depths[0]), _distinct(terms, dips, enough / 10)
        idle = 0 if measure.value < best[0] - enough / 10 or gap < 0.7 * best[1] else idle + 1
        best = min(best[0], measure.value), min(best[1], gap)
        earlier = earlier[: max(most - len(measure.x), 1)]
        measure = reweighed(terms, measure, earlier, scale, enough / 10)
        measure = merged(terms, measure, scale, 0.0)
        if steps := _steps(terms, measure):
            measure = merged(terms, polished(terms, measure, scale, steps), scale, 0.0)
        measure = reweighed(terms, measure, measure.x[:0], scale, enough / 10)
    return Found(measure, dips, scale, is_cut)


def _has_convex_loss(terms: Terms, measure: Measure, rng: np.random.Generator) -> bool:
    """Test the loss along chords between predictions that measures can give.

    The log determinant of a design is convex only among those.
    """
    problem, y = terms.problem, terms.problem.data.train.y
    if problem.loss.convex:
        return True
    others = _first(terms, rng, 2 * _FIRST_ATOMS + len(measure.x)).x
    features = terms.on(np.vstack([measure.x, others])).nodes.features
    assert features
    count = len(measure.x) + len(others)
    own = np.r_[measure.masses, np.zeros(len(others))]

    def chord(turn: int) -> list[Array]:
        ends = 0.99 * rng.dirichlet(np.full(count, 10 ** rng.uniform(-2, 0)), 2) + 0.01 / count
        a, b = features.mean(ends[0]), features.mean(ends[1] if turn % 3 else own)
        b = a + (b - a) * (1 if turn % 2 else rng.uniform(0.02, 0.3))
        return [a, b, (a + b) / 2]

    turns = np.arange(min(300, 30 + 10**6 // y.size))
    for some in np.array_split(turns, min(len(turns), 1 + len(turns) * y.size // 10**4)):
        f = np.vstack([point for turn in some for point in chord(turn)])
        values = problem.loss.value(f, np.tile(y, (3 * len(some), 1)))
        left, right, middle = values.reshape(len(some), 3, -1).mean(axis=2).T
        if np.any(middle > (left + right) / 2 + 1e-8 * (abs(left) + abs(right))):
            return False
    return True


def _landscape(terms: Terms, measure: Measure) -> dict[str, Array]:
    """Return what the figure shows of δF/δm: a grid in one or two coordinates, or else probes."""
    (x, masses, _), domain = terms.follow(*measure[:2]), terms.domain
    level, count = masses @ terms.surface(x)[0], int(np.clip(2e11 / terms.cost(1024), 400, 10_000))
    if domain.freedom > 2:
        points = probes(terms, x, count // 2, np.random.default_rng(0))[0]
        return {"probes": points, "slope": terms.surface(points)[0] - level}
    axes, points = grid_around(terms, x, min(count, 800**domain.freedom))
    slope = terms.surface(points)[0].reshape([axes.shape[1]] * len(axes)) - level
    return {"slope_axes": axes, "slope": slope, "charted": domain.charted(x)}


def by_atoms(
    problem: Problem, team: ThreadTeam, work: float, deadline: float, seed: int
) -> Optimum:
    """Find the atoms with so many nanoseconds of work, and by the deadline."""
    check_atomic(problem)
    terms, rng = Terms(problem, team), np.random.default_rng(seed)
    start = _first(terms, rng, _FIRST_ATOMS)
    convex = is_convex(problem, start.x, loss=False) and _has_convex_loss(terms, start, rng)
    if is_mixture(problem) and problem.rows > 2 * MOST_ROWS:
        few = Terms(problem.on(coarsened(problem.data.train)), team)
        rough = _descend(few, _first(few, rng, _FIRST_ATOMS), rng, work / 8, deadline).measure
        start = reweighed(terms, terms.follow(*rough[:2]), rough.x[:0], 1.0, _TIGHT / 10)
    found = _descend(terms, start, rng, work / (1 if convex else 3), deadline)
    near = found.measure
    convex = (
        convex and is_convex(problem, near.x, loss=False) and _has_convex_loss(terms, near, rng)
    )
    for number in range(0 if convex else _STARTS - 1):
        start = _first(terms, rng, (1, 2, 4, 12, _FIRST_ATOMS)[number % 5])
        other = _descend(terms, start, rng, work / 8, deadline)
        found = min(found, other, key=lambda one: one.measure.value)
    x, masses, value = terms.follow(*found.measure[:2])
    terms.require_every_row()
    order = np.lexsort(np.round(x / (abs(x).max() or 1), 5).T[::-1])
    arrays = _landscape(terms, Measure(x[order], masses[order], value))
    arrays["unseen"] = np.array(_WIDE * found.scale)  # less than this is not worth drawing
    value, gap = value + terms.offset, found.gap
    bounded = convex and not _escaped(terms, found.dips.x[:1]).any() and math.isfinite(gap)
    rounding = 1e-13 * abs(value) + _TIGHT * found.scale / 50  # a descent stops that short
    final = OptimumFinal(
        free_energy=value, train_loss=value, entropy=math.inf, entropy_method="atoms",
        method="atoms", lower=value - gap - rounding if bounded else None, upper=value,
        upper_basis="F at the atoms" + f", the best from {_STARTS} starts" * (not convex),
        lower_basis="none: " + ("δF/δm falls without end" if convex else "F is not convex"),
    )  # fmt: skip
    best = Optimum(final, arrays, (problem.domain.snapped(x[order]), masses[order]))
    if bounded:
        tested = "" if problem.loss.convex and not problem.coupling else ", as tests find F convex"
        final["lower_basis"] = (
            f"Frank and Wolfe's bound{tested}, if the least δF/δm was met by {found.dips.basis}"
        )
    else:
        text = f"F* has no lower end, as {final['lower_basis'].removeprefix('none: ')}."
        best.notices.append(note("upper_end_only", f"{text} Better atoms may exist."))
    if name := _unbounded(terms, x, found.scale):
        text = (
            f"F has no least value, only a limit: it falls ever more slowly as an atom's {name}"
            " runs away, so that atom's place means little. Keep to a box with problem.domain."
        )
        best.notices.append(warning("no_least_value", text))
    if found.is_cut:
        best.notices.append(note("short_search", "--seconds cut the search short."))
    if gap > _WIDE * found.scale and not _escaped(terms, found.dips.x[:1]).any():
        text = (
            f"The atoms are not yet optimal: δF/δm still dips {gap:.2g} below its mean. Try more"
            " --seconds. If the optimum has a density, take a small temperature above 0."
        )
        best.notices.append(warning("ends_disagree", text))
    return best
