"""The minimiser of V^σ: by quadrature in few dimensions, and in closed form for `linear`."""

import functools
import math

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.grid import MOST_COORDINATES, Grid, axis_count
from efpcli.certificates.phases import find_phases
from efpcli.certificates.soundness import require_numbers
from efpcli.errors import NotFinite, SettingError
from efpcli.fields.field import Field
from efpcli.functionals.finite_rank import wholly_separated
from efpcli.functionals.problem import Problem
from efpcli.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.results.notices import warning
from efpcli.results.optimum import Optimum, OptimumFinal, PhaseRecord
from efpcli.smc.annealing import aim
from efpcli.smc.dual import Gibbs
from efpcli.smc.modes import search_modes

MOST_ROWS = 20_000
"""With more, the limit on features leaves too coarse a grid."""
TOLERANCE = 3e-4
"""Of λ (1 + H), which for a loss that is never negative is about V* or less."""
_FIRST_COUNT = {1: 256, 2: 80, 3: 24}
_MOST_NODES = 300_000
"""This and the next keep a grid to seconds, and under a gigabyte."""
_MOST_FEATURES = 2 * 10**8
_EDGE_MASS, _CROWDED_EDGE = 1e-7, 1e-3
"""At the first, the edge cannot move V* by the tolerance; at the second, solving is wasted."""
_ADVICE = "`efp optimum` and --gap estimate it on any problem"


class GridLost(NotFinite):
    """The measure ran off the grid, or shrank below its rounding."""


def has_closed_form(problem: Problem) -> bool:
    return (
        bool(problem.is_fit and problem.feature and problem.feature.affine)
        and not problem.domain.compact
    )


def _has_dual(problem: Problem) -> bool:
    """Whether F is a convex loss of its predictions, with only linear terms beside it."""
    return bool(problem.feature) and problem.is_convex and not problem.coupled


def check_reach(problem: Problem, with_flow: bool = False) -> None:
    if problem.temperature == 0:
        raise SettingError(
            "problem.temperature",
            "a grid holds a Gibbs measure, which needs it above 0. `efp optimum` and --gap take 0",
        )
    if with_flow and (problem.coupled or not problem.is_convex):
        reason = f"the exact flow needs a convex finite sum, not {problem.coupling or 'this loss'}"
        raise SettingError("problem.model", reason)
    if has_closed_form(problem) and not with_flow:
        return
    if problem.dimension > MOST_COORDINATES:
        reach = f"a grid reaches {MOST_COORDINATES} coordinates, and a particle here has"
        raise SettingError("problem.model", f"{reach} {problem.dimension}. {_ADVICE}")
    coupling = problem.domain.freedom > 2 and wholly_separated(problem).coupling
    if coupling:
        raise SettingError("problem.model", f"a grid takes {coupling} in 2 coordinates. {_ADVICE}")
    if problem.rows > MOST_ROWS:
        reach = f"a grid reaches {MOST_ROWS:,} rows, and there are {problem.rows:,}"
        raise SettingError("problem.data", f"{reach}. {_ADVICE}")


def reaches(problem: Problem) -> bool:
    try:
        check_reach(problem)
    except SettingError:
        return False
    return True


def solve(problem: Problem, team: ThreadTeam, with_flow: bool = False) -> Optimum:
    check_reach(problem, with_flow)
    require_numbers(problem)
    if has_closed_form(problem):
        return _closed_form(problem)
    if _has_dual(problem) or with_flow:
        best = _quadrature(Field(problem, "float64", team))
    else:
        best = _with_phases(wholly_separated(problem), team)
    final = best.final
    temperature = problem.temperature
    error = final["error_estimate"]
    scale = temperature * (1 + abs(final["entropy"]))
    if not error <= 10 * TOLERANCE * scale:
        text = f"The finest grid still moved V* by {error:.2g}. A higher problem.temperature"
        best.notices.append(warning("coarse_grid", f"{text} gives a smoother optimum."))
    return best


def _with_phases(problem: Problem, team: ThreadTeam) -> Optimum:
    phases, convex = find_phases(problem, team)
    best = phases[0]
    points = phases[0].restriction.points
    if not math.isfinite(best.value):
        raise GridLost("no grid could hold the optimum. Is F bounded below?")
    entropy = (best.value - best.loss) / problem.temperature
    heavy = best.state.masses > 1e-16
    found = Optimum(
        _final(problem, "quadrature", best.loss, entropy, best.error),
        best.density(),
        (points[heavy], best.state.masses[heavy]),
    )
    for index, phase in enumerate(() if convex else phases):
        mean, spread = phase.moments()
        mean = np.where(abs(mean) < 1e-9 * spread, 0, mean).tolist()
        found.phases.append(PhaseRecord(free_energy=phase.value, mean=mean))
        found.arrays |= {f"phase{index}_{key}": one for key, one in phase.density().items()}
    return found


def _scouted_radius(field: Field, gibbs: Gibbs, radius: float) -> float:
    """Return a radius that holds the deepest mode which scouts find, if it could matter."""
    problem = field.problem
    if problem.domain.compact:
        return radius
    aim(field, gibbs.theta)
    ends, depths = search_modes(field, 256, np.random.default_rng(0))
    reach = np.abs(ends[:, -axis_count(problem) :]).max(axis=1)
    inner = depths[reach < radius].min(initial=math.inf)
    return float(1.2 * reach[depths < inner + 5].max(initial=radius / 1.2).clip(radius / 1.2))


def _closed_form(problem: Problem) -> Optimum:
    """Solve the linear model.

    The optimum is N(x*, s² I), where x* minimises the mean loss plus λ|x|² / 2s².
    """
    from scipy.optimize import minimize

    assert problem.moment
    z, y = problem.moment.rows
    loss = problem.moment.loss
    std = problem.reference.std
    outputs = y.shape[1]
    penalty = problem.temperature / std**2

    def forward(x: Array) -> Array:
        return np.asarray(z @ x[:-outputs].reshape(outputs, -1).T + x[-outputs:])

    def backward(r: Array) -> Array:
        return np.append(r.T @ z / len(z), r.mean(axis=0))

    def objective(x: Array) -> tuple[float, Array]:
        f = forward(x)
        value = loss.value(f, y).mean() + penalty * (x @ x) / 2
        return value, backward(loss.residual(f, y)) + penalty * x

    def curve(x: Array, v: Array) -> Array:
        bent = np.einsum("kcd,kd->kc", loss.curvature(forward(x), y), forward(v))
        return backward(bent) + penalty * v

    start = np.zeros(problem.dimension)
    options = {"gtol": 1e-11, "max_trust_radius": 1e30}
    found = minimize(objective, start, jac=True, hessp=curve, method="trust-ncg", options=options)
    x = found.x
    entropy = float(found.x @ found.x) / (2 * std**2)
    offsets = np.linspace(-5, 5, 101)
    bell = np.exp(-(offsets**2) / 2) / (std * math.sqrt(2 * math.pi))
    error = float(found.jac @ found.jac) / (2 * penalty)
    final = _final(problem, "closed_form", float(loss.value(forward(x), y).mean()), entropy, error)
    arrays = {"axes": x[-2:, None] + std * offsets, "density": np.outer(bell, bell)}
    return Optimum(final, arrays | {"stiffness": np.array(1.0)}, (x[None], np.ones(1)))


def _final(
    problem: Problem, method: str, loss: float, entropy: float, error: float
) -> OptimumFinal:
    """Gather the figures. `error` is V*'s larger change at the last two refinements, or a bound."""
    return OptimumFinal(
        train_loss=loss,
        entropy=entropy,
        entropy_method=method,
        free_energy=loss + problem.temperature * entropy,
        error_estimate=error,
    )


def continuation(grid: Grid, temperature: float, most_at_edge: float = math.inf) -> Gibbs:
    """Solve from θ = 0 by way of higher temperatures, where Newton's method has more reach.

    It gives up, unsolved, once the grid's edge holds more mass than `most_at_edge`.
    """
    family = grid.family
    gibbs = family.at(np.zeros_like(family.y))
    hot = family.top_eigenvalue(gibbs)
    while hot > 3 * temperature:
        hot /= 3
        gibbs = family.descend(gibbs, hot, 10, 1e-2).state
        if grid.edge_mass(gibbs.weights) > most_at_edge:
            return gibbs
    return family.descend(gibbs, temperature, 100, 1e-9).state


def _quadrature(field: Field) -> Optimum:
    """Maximise the dual on even grids, which are widened and refined until V* stands still."""
    problem = field.problem
    temperature = problem.temperature
    axes = axis_count(problem)
    radius = 7 * problem.reference.std
    count = _FIRST_COUNT[axes]
    z = problem.data.train.z
    if problem.feature and problem.feature.density and z.size:
        radius = max(radius, 1.2 * float(np.abs(z[np.isfinite(z)]).max()))
    most = min(_MOST_NODES, _MOST_FEATURES / problem.rows)
    grid = Grid.build(field, radius, count)
    gibbs = continuation(grid, temperature, _CROWDED_EDGE)
    changes: list[float] = []
    error = math.inf
    for _ in range(30):
        before = gibbs.free_energy(temperature)
        tick(f"a grid of {count**axes:,} points")
        crowded = grid.edge_mass(gibbs.weights) > _EDGE_MASS
        wanted = (
            1.4 * radius
            if crowded
            else radius
            if changes
            else _scouted_radius(field, gibbs, radius)
        )
        if wanted > 1.001 * radius:
            radius = wanted
            changes = []
            error = math.inf
            grid = Grid.build(field, radius, count)
            gibbs = continuation(grid, temperature, _CROWDED_EDGE)
            continue
        settled = len(changes) > 1 and error <= TOLERANCE * temperature * (1 + gibbs.entropy)
        if settled or (changes and (1.5 * count) ** axes > most):
            break
        count = int(1.5 * count)
        grid = Grid.build(field, radius, count)
        gibbs = grid.family.descend(grid.family.at(gibbs.theta), temperature, 100, 1e-9).state
        # With kinks in the features, two grids can agree by chance.
        changes.append(abs(gibbs.free_energy(temperature) - before))
        error = max(changes[-2:])

    heavy = gibbs.weights > 1e-16
    mass = gibbs.weights.reshape([count] * axes)
    mass = mass.sum(axis=0) if axes == 3 else mass
    tilt = float(gibbs.weights @ grid.tilt)
    shown = grid.axes[-mass.ndim :]
    cells = functools.reduce(np.multiply.outer, np.gradient(shown, axis=1))
    # The fastest rate of the exact flow near the optimum, as a multiple of α.
    stiffness = np.array(1 + grid.family.top_eigenvalue(gibbs) / temperature)
    return Optimum(
        _final(problem, "quadrature", gibbs.loss + temperature * tilt, gibbs.entropy - tilt, error),
        {"axes": shown, "density": mass / cells, "stiffness": stiffness},
        (grid.family.features.cloud.points()[heavy], gibbs.first[heavy]),
    )
