"""V* by the best means that a problem allows, with an interval and what each end rests on.

The effort is counted, in nanoseconds of a model of the cost, so that one seed gives one result on
any machine. A route that fails its checks gives place to the next.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from efpcli.errors import NotFinite, SettingError
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.cost import gradient_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.finite_rank import wholly_separated
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.results.notices import note, warning
from efpcli.results.optimum import Solution, ends_of, is_warned
from efpcli.solvers.algorithms.newton import DualNewton
from efpcli.solvers.diagnostics.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.solvers.diagnostics.precision import holds_energies
from efpcli.solvers.gibbs.tilts import MOST_MEANS
from efpcli.solvers.optimum import exact
from efpcli.solvers.optimum.atomic.solve import AtomSearch
from efpcli.solvers.optimum.bounds import doubts, figures, of_cloud, wide
from efpcli.solvers.optimum.budget import OutOfTime, capped, stopwatch
from efpcli.solvers.optimum.integration import by_integration
from efpcli.solvers.optimum.listed import by_sum
from efpcli.solvers.optimum.means import by_means
from efpcli.solvers.optimum.soundness import require_numbers
from efpcli.spec.schema import Spec

USUAL_SECONDS = 14.0
"""What the usual effort is worth: two cores take about half as long."""
_NEWTON_PARTICLES, _NEWTON_SEEDS = 4096, 4
"""So many bring one run within about 0.4% of V*, and four seeds give a spread."""
_NEWTON_STEPS = 5000
"""About what each of a run's particles takes."""
_ERRORS = 3.0
"""Times the doubt of a grid, or the spread of those runs, is added to each end."""
_GLANCE = 1 / 12
"""Of the work: what is done first where the clock may cut the search short."""

Route = Callable[[], Solution | None]


def _on_grid(problem: MeasureProblem, team: ThreadTeam) -> Solution | None:
    try:
        best = exact.solve(problem, team)
    except exact.GridLost:
        return None
    value = best.final["free_energy"]
    method = best.final["entropy_method"]
    loss = best.final["train_loss"]
    temperature = problem.temperature
    margin = _ERRORS * best.final["error_estimate"] + 1e-9 * abs(value)
    basis = "the closed form"
    if method != "closed_form":
        # At a pole or a jump the changes shrink slowly, and the edges cut off a little mass.
        margin += min(3 * margin, 3e-4 * temperature) + 1e-6 * temperature
        basis = "the change at the last refinements of a grid, with a margin"
    best.final = figures(problem, method, value, loss, margin, basis)
    if best.phases:
        best.final["lower_basis"] += ", if its starts led to every phase, as F is not convex"
    elif problem.coupling:
        best.final["lower_basis"] += ", as tests at sampled points find F convex"
    return best


def _by_newton(problem: MeasureProblem, team: ThreadTeam, seed: int) -> Solution | None:
    """Find V* by several runs of `newton`, if they draw no warning."""
    spec = Spec(
        problem=problem.settings, algorithm="newton", particles=_NEWTON_PARTICLES,
        precision="float32",
    )  # fmt: skip
    try:
        DualNewton.check(spec, problem)
    except SettingError:
        return None
    objective = Objective(problem, spec.precision, team)
    values = []
    for number in range(_NEWTON_SEEDS):
        run = DualNewton(spec.changed({"seed": (8 * seed + number) % 2**64}), problem, team)
        for epoch in itertools.count():
            if run.done(epoch):
                break
            tick(f"newton, seed {number + 1}")
            run.epoch(epoch)
        if run.notices():
            return None
        loss = objective(run.cloud)
        values.append(loss + problem.temperature * run.entropy().value)
    # Each run has a bias of the order of its noise, so more runs do not narrow the margin.
    margin = _ERRORS * float(np.std(values, ddof=1))
    basis = f"three standard deviations of {len(values)} runs of newton, if they missed no mode"
    final = figures(problem, "newton", float(np.mean(values)), loss, margin, basis)
    return of_cloud(final, run.cloud.points(), run.cloud.masses())


def _precision(problem: MeasureProblem, team: ThreadTeam) -> str:
    """Choose float32, which is three times as fast, where it holds the energies of draws from g.

    Means that are steep or that cancel can lose their digits later, when no one looks.
    """
    if problem.has_bounded_curvature:
        return "float32"
    has_plain_means = all(term.reads_rows for term in problem.means.terms)
    if problem.has_unbounded_residual or not (problem.is_compiled and has_plain_means):
        return "float64"
    points = problem.reference.sample(np.random.default_rng(0), 256)
    return "float32" if holds_energies(Field(problem, "float32", team), points) else "float64"


def _routes(problem: MeasureProblem, team: ThreadTeam, work: float, seed: int) -> Iterator[Route]:
    """List the routes that use particles, in the order in which they are tried."""
    rng = np.random.default_rng(seed)
    cost = _NEWTON_SEEDS * _NEWTON_PARTICLES * _NEWTON_STEPS * gradient_nanoseconds(problem)
    plain = wholly_separated(problem)
    # A convex fit to rows is too stiff for the means of a few thousand particles to settle.
    is_stiff = plain.feature and plain.rows > 1 and plain.is_convex
    has_few_means = not (is_stiff or plain.coupled) and plain.means.size <= MOST_MEANS
    suits_newton = problem.feature and problem.dimension <= NEIGHBOUR_DIMENSIONS and cost < work
    if suits_newton and not has_few_means:
        yield lambda: _by_newton(problem, team, seed)
    if has_few_means:
        # In few coordinates a step is cheap, and a given width a coordinate is harder to reach.
        effort = work * (2 if problem.dimension <= 20 else 1)
        yield lambda: by_means(Field(plain, "float64", team), effort, rng)
    else:
        kinetic = plain.has_bounded_curvature and not plain.domain.compact
        yield lambda: by_integration(
            Field(plain, _precision(plain, team), team), work, rng, kinetic
        )


def _width(found: Solution) -> float:
    lower, upper = ends_of(found.final)
    return upper - lower


def _better(one: Solution | None, other: Solution, margin: float) -> Solution:
    """Choose between two findings: one that is clearly lower, or sound, or narrower."""
    if one is None:
        return other
    for low, high in ((one, other), (other, one)):
        if ends_of(low.final)[1] + margin < ends_of(high.final)[0]:
            return low
    return min(one, other, key=lambda found: (is_warned(found), _width(found)))


def search(
    problem: MeasureProblem,
    team: ThreadTeam,
    seconds: float | None,
    seed: int,
    points: int | None = None,
) -> Solution:
    """Search with the effort of so many seconds, and within them. The usual effort has no cap.

    With `points`, the result is the best measure found of so many equal masses.
    """
    require_numbers(problem)
    work = 1e9 * (seconds or USUAL_SECONDS)
    best = None
    deadline = stopwatch() + (seconds or math.inf)
    if problem.temperature == 0:
        atoms = AtomSearch(problem, team, work, deadline, seed)
        return atoms.equal_masses(points, work) if points else atoms.optimum()
    if problem.domain.points is not None:
        return by_sum(problem, team, seed)

    def attempt(routes: Iterable[Route]) -> None:
        nonlocal best
        for route in routes:
            with capped(math.inf if best is None else deadline), np.errstate(all="ignore"):
                found = route()
            if found and math.isfinite(found.final["free_energy"] + (found.final["upper"] or 0)):
                if not is_warned(found):
                    found.notices += doubts(problem, found.final)
                best = _better(best, found, wide(problem))
                if not is_warned(best):
                    return

    try:
        if exact.reaches(problem):
            attempt([lambda: _on_grid(problem, team)])
        if best is None or is_warned(best):
            if seconds and best is None:
                attempt(_routes(problem, team, _GLANCE * work, seed))
            attempt(_routes(problem, team, work, seed))
    except OutOfTime:
        assert best
        text = f"--seconds {seconds:g} cut the search short, so this is its first, rough result."
        level = warning if is_warned(best) or not math.isfinite(_width(best)) else note
        best.notices.append(level("short_search", f"{text} Give it more time."))
    if best is None:
        raise NotFinite("the search diverged, so there is no estimate of V*. Is F bounded below?")
    return best
