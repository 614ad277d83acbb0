"""F* at the temperature 0. Rounds add the dips of δF/δm as atoms, and better all the atoms.

A convex F lies above its linearisation, so F(m) − F* ≤ ⟨δF/δm, m⟩ − min δF/δm. The rounds end when
that gap is gone.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.atomic.coarse import MOST_ROWS, coarsened
from efpcli.certificates.atomic.dips import Dips, find_dips, grid_around, probes
from efpcli.certificates.atomic.evaluator import Evaluator, Measure
from efpcli.certificates.atomic.moves import fewer, merged, polished, reweighed
from efpcli.certificates.budget import stopwatch
from efpcli.certificates.soundness import require_no_pole
from efpcli.errors import NotFinite, SettingError
from efpcli.functionals.problem import Problem
from efpcli.kernels.threads import ThreadTeam
from efpcli.numerics.points import nearest
from efpcli.numerics.progress import tick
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
    """The atoms at which one search has ended, with the minima that bound their gap."""

    measure: Measure
    dips: Dips
    scale: float
    is_cut: bool

    @property
    def gap(self) -> float:
        return max(-float(self.dips.depths[0]), 0.0)


def _first(evaluator: Evaluator, rng: np.random.Generator, count: int) -> Measure:
    """Return equal masses on some points at which F is finite."""
    problem = evaluator.problem
    for _ in range(6):
        x = problem.domain.spread(problem.domain.sample(rng, count), problem.reference.std)
        if len(evaluator.peaks):
            x = evaluator.peaks[rng.integers(len(evaluator.peaks), size=count)]
        x = np.unique(evaluator.domain.projected(x), axis=0)
        found = evaluator.follow(x, np.full(len(x), 1 / len(x)))
        if math.isfinite(found.value):
            return found
        count = min(2 * count, _MOST_ATOMS)
    raise NotFinite("F is not finite at any of the measures that were spread over the domain")


def _escaped(evaluator: Evaluator, x: Array) -> Array:
    width = max(evaluator.problem.reference.std, abs(evaluator.peaks).max(initial=0) * 1e-3)
    return np.asarray((abs(x).max(axis=1) > _RUNAWAY * width) & (not evaluator.domain.compact))


def _require_least_value(evaluator: Evaluator, measure: Measure, dips: Dips, scale: float) -> None:
    """Refuse an F that still falls as some mass goes very far away."""
    gone = dips.x[_escaped(evaluator, dips.x) & (dips.depths < -_WIDE * scale)][:1]
    for share in (0.5, 1e-3) * len(gone):
        masses = np.r_[(1 - share) * measure.masses, share]
        if (
            evaluator.follow(np.vstack([measure.x, gone]), masses).value
            < measure.value - _WIDE * scale
        ):
            break
    else:
        if measure.value > -math.inf and not _escaped(evaluator, measure.x).any():
            return
    raise SettingError(
        "problem.model",
        "F has no least value: it goes on falling as an atom runs away. Give it a term that "
        "grows, keep to a box with problem.domain, or take a temperature above 0",
    )


def _unbounded(evaluator: Evaluator, x: Array, scale: float) -> str | None:
    """Name a coordinate in which an atom has stopped only because δF/δm has grown flat."""
    for j in range(0 if evaluator.domain.compact or len(evaluator.peaks) else min(x.shape[1], 20)):
        factors = np.where(np.arange(x.shape[1]) == j, np.array([[0], [1], [2], [16], [256]]), 1)
        heights, slopes = evaluator.surface((factors[:, None] * x).reshape(-1, x.shape[1]))
        inside, here, *beyond = heights.reshape(5, -1)
        pull = slopes[2 * len(x) : 3 * len(x), j]
        level = np.max(beyond, axis=0) <= here + _TIGHT * scale / 100
        if (level & (inside > here + _WIDE * scale) & (pull * x[:, j] < 0)).any():
            return evaluator.problem.coordinates[j]
    return None


def _distinct(evaluator: Evaluator, dips: Dips, enough: float) -> Array:
    """Return the dips that are worth an atom, each once."""
    wanted = (dips.depths < -enough) & ~_escaped(evaluator, dips.x)
    x = dips.x[wanted]
    depths = dips.depths[wanted]
    if len(x) < 2:
        return x
    apart, others = nearest(x, 1)
    twins = (abs(depths - depths[others[:, 0]]) < enough) & (apart < 1e-3 * np.ptp(x) + 1e-9)
    twins &= others[:, 0] < np.arange(len(x))
    return np.asarray(x[~twins])


def _steps(evaluator: Evaluator, measure: Measure) -> int:
    """Return the steps in which the atoms may move at a time. Too few would gain nothing."""
    steps = min(int(_POLISH / evaluator.cost(len(measure.x), len(measure.x)) / 2), 200)
    return steps * (steps > 20)


def _descend(
    evaluator: Evaluator, measure: Measure, rng: np.random.Generator, work: float, deadline: float
) -> Found:
    """Go round by round from a measure, until the gap is gone or the work is done."""
    problem = evaluator.problem
    work = evaluator.spent + work
    first = measure.value
    most = int(min(_MOST_ATOMS, max(_MOST_ENTRIES / evaluator.entries, 24)))
    count = int(np.clip(_LOOK * 1024 / evaluator.cost(1024), 128, 2048))
    scale = 1.0
    earlier = measure.x[:0]
    best = (math.inf, math.inf)
    idle = 0
    is_tidy = False
    if not problem.is_mixture:
        heights = evaluator.surface(
            probes(evaluator, evaluator.follow(*measure[:2]).x, count, rng)[0]
        )[0]
        scale = float(np.ptp(np.quantile(heights[np.isfinite(heights)], [0.1, 0.6]))) or 1.0
    for number in range(_MOST_ROUNDS + 1):
        tick(f"{len(measure.x)} atoms, in round {number + 1}")
        enough = _TIGHT * scale
        is_cut = stopwatch() > deadline
        content = enough * (_LOOSER if evaluator.cost(1) > _DEAR else 1)
        is_last = is_cut or evaluator.spent > work or idle == _PATIENCE or number == _MOST_ROUNDS
        dips = find_dips(evaluator, measure, count, enough / 100, rng, earlier)
        if not (is_last or is_tidy or dips.depths[0] < -content):
            measure = fewer(evaluator, measure, scale, enough, _steps(evaluator, measure))
            is_tidy = True
        if is_last or not dips.depths[0] < -content:
            earlier = _distinct(evaluator, dips, enough / 10)
            dips = find_dips(evaluator, measure, 8 * count, enough / 100, rng, earlier)
            is_last |= (number > 0 or content > enough) and not dips.depths[0] < -content
        _require_least_value(evaluator, measure, dips, scale)
        if is_last:
            break
        if not problem.is_mixture and number:
            scale = min(scale, max(dips.relief, 1e-2 * (first - measure.value))) or scale
        gap = -float(dips.depths[0])
        earlier = _distinct(evaluator, dips, enough / 10)
        idle = 0 if measure.value < best[0] - enough / 10 or gap < 0.7 * best[1] else idle + 1
        best = min(best[0], measure.value), min(best[1], gap)
        earlier = earlier[: max(most - len(measure.x), 1)]
        measure = reweighed(evaluator, measure, earlier, scale, enough / 10)
        measure = merged(evaluator, measure, scale, 0.0)
        steps = _steps(evaluator, measure)
        if steps:
            measure = merged(evaluator, polished(evaluator, measure, scale, steps), scale, 0.0)
        measure = reweighed(evaluator, measure, measure.x[:0], scale, enough / 10)
    return Found(measure, dips, scale, is_cut)


def _landscape(evaluator: Evaluator, measure: Measure) -> dict[str, Array]:
    """Return what the figure shows of δF/δm: a grid in one or two coordinates, or else probes."""
    x, masses, _ = evaluator.follow(*measure[:2])
    domain = evaluator.domain
    level = masses @ evaluator.surface(x)[0]
    count = int(np.clip(2e11 / evaluator.cost(1024), 400, 10_000))
    if domain.freedom > 2:
        points = probes(evaluator, x, count // 2, np.random.default_rng(0))[0]
        return {"probes": points, "slope": evaluator.surface(points)[0] - level}
    axes, points = grid_around(evaluator, x, min(count, 800**domain.freedom))
    slope = evaluator.surface(points)[0].reshape([axes.shape[1]] * len(axes)) - level
    return {"slope_axes": axes, "slope": slope, "charted": domain.charted(x)}


def by_atoms(
    problem: Problem, team: ThreadTeam, work: float, deadline: float, seed: int
) -> Optimum:
    """Find the atoms with so many nanoseconds of work, and by the deadline."""
    require_no_pole(problem)
    evaluator = Evaluator(problem, team)
    rng = np.random.default_rng(seed)
    start = _first(evaluator, rng, _FIRST_ATOMS)
    convex = problem.curves_up(start.x)
    if problem.is_mixture and problem.rows > 2 * MOST_ROWS:
        few = Evaluator(problem.on(coarsened(problem.data.train)), team)
        rough = _descend(few, _first(few, rng, _FIRST_ATOMS), rng, work / 8, deadline).measure
        start = reweighed(evaluator, evaluator.follow(*rough[:2]), rough.x[:0], 1.0, _TIGHT / 10)
    found = _descend(evaluator, start, rng, work / (1 if convex else 3), deadline)
    convex = convex and problem.curves_up(found.measure.x)
    for number in range(0 if convex else _STARTS - 1):
        start = _first(evaluator, rng, (1, 2, 4, 12, _FIRST_ATOMS)[number % 5])
        other = _descend(evaluator, start, rng, work / 8, deadline)
        found = min(found, other, key=lambda one: one.measure.value)
    x, masses, value = evaluator.follow(*found.measure[:2])
    evaluator.require_every_row()
    order = np.lexsort(np.round(x / (abs(x).max() or 1), 5).T[::-1])
    arrays = _landscape(evaluator, Measure(x[order], masses[order], value))
    arrays["unseen"] = np.array(_WIDE * found.scale)  # less than this is not worth drawing
    value = value + evaluator.offset
    gap = found.gap
    bounded = convex and not _escaped(evaluator, found.dips.x[:1]).any() and math.isfinite(gap)
    rounding = 1e-13 * abs(value) + _TIGHT * found.scale / 50  # a descent stops that short
    final = OptimumFinal(
        free_energy=value, train_loss=value, entropy=math.inf, entropy_method="atoms",
        method="atoms", lower=value - gap - rounding if bounded else None, upper=value,
        upper_basis="F at the atoms" if convex else f"F at the best atoms from {_STARTS} starts",
        lower_basis="none: " + ("δF/δm falls without end" if convex else "F is not convex"),
    )  # fmt: skip
    best = Optimum(final, arrays, (problem.domain.snapped(x[order]), masses[order]))
    if bounded:
        tested = "" if problem.is_convex else ", as tests find F convex"
        final["lower_basis"] = (
            f"Frank and Wolfe's bound{tested}, if the least δF/δm was met by {found.dips.basis}"
        )
    else:
        text = f"F* has no lower bound, as {final['lower_basis'].removeprefix('none: ')}."
        best.notices.append(note("upper_end_only", f"{text} Better atoms may exist."))
    name = _unbounded(evaluator, x, found.scale)
    if name:
        text = (
            f"F has no least value, only a limit: it falls ever more slowly as an atom's {name}"
            " runs away, so that atom's place means little. Keep to a box with problem.domain."
        )
        best.notices.append(warning("no_least_value", text))
    if found.is_cut:
        best.notices.append(note("short_search", "--seconds cut the search short."))
    if gap > _WIDE * found.scale and not _escaped(evaluator, found.dips.x[:1]).any():
        text = (
            f"The atoms are not yet optimal: δF/δm still falls {gap:.2g} below its mean. Try more"
            " --seconds. If the optimum has a density, take a small temperature above 0."
        )
        best.notices.append(warning("ends_disagree", text))
    return best
