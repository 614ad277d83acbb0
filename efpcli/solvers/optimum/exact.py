"""The minimiser of V^σ: by quadrature in few dimensions, and in closed form for `linear`."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite, SettingError
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.finite_rank import wholly_separated
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import warning
from efpcli.results.optimum import OptimumFinal, PhaseRecord, Solution
from efpcli.solvers.optimum.grids.grid import MOST_COORDINATES
from efpcli.solvers.optimum.grids.phases import TOLERANCE, find_phases
from efpcli.solvers.optimum.soundness import require_numbers

MOST_ROWS = 20_000
"""With more, the limit on features leaves too coarse a grid."""
_COARSE = 3e-3
"""Of λ (1 + H): an error that draws a warning."""
_ADVICE = "`efp optimum` and --gap estimate it on any problem"


class GridLost(NotFinite):
    """The measure ran off the grid, or shrank below its rounding."""


def has_closed_form(problem: MeasureProblem) -> bool:
    fit = problem.lone_fit
    return bool(fit and fit.model.affine and not problem.domain.compact)


def check_reach(problem: MeasureProblem, with_flow: bool = False) -> None:
    if problem.domain.points is not None:
        raise SettingError("problem.domain", "a list of points needs no grid. Use efp optimum")
    if problem.temperature == 0:
        raise SettingError(
            "problem.temperature",
            "a grid holds a Gibbs measure, which needs it above 0. `efp optimum` and --gap take 0",
        )
    if with_flow and (problem.coupling or not problem.is_convex):
        fault = "has an interaction or a functional" if problem.coupling else "is not convex"
        reason = f"the exact flow takes a potential and a convex loss of means, and this F {fault}"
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


def reaches(problem: MeasureProblem) -> bool:
    try:
        check_reach(problem)
    except SettingError:
        return False
    return True


def solve(problem: MeasureProblem, team: ThreadTeam, with_flow: bool = False) -> Solution:
    check_reach(problem, with_flow)
    require_numbers(problem)
    if has_closed_form(problem):
        return _closed_form(problem)
    best = _with_phases(wholly_separated(problem), team)
    final = best.final
    temperature = problem.temperature
    error = final["error_estimate"]
    scale = temperature * (1 + abs(final["entropy"]))
    if not error <= _COARSE * scale + temperature * problem.reference.error:
        text = f"The finest grid still moved V* by {error:.2g}. A higher problem.temperature"
        best.notices.append(warning("coarse_grid", f"{text} gives a smoother optimum."))
    return best


def _with_phases(problem: MeasureProblem, team: ThreadTeam) -> Solution:
    phases, convex = find_phases(problem, team)
    best = phases[0]
    if not math.isfinite(best.value):
        raise GridLost("no grid could hold the optimum. Is F bounded below?")
    entropy = (best.value - best.loss) / problem.temperature
    heavy = best.masses > 1e-16
    error = best.error + problem.temperature * problem.reference.error / 3
    found = Solution(
        _final(problem, "quadrature", best.loss, entropy, error),
        best.density(),
        (best.grid.points[heavy], best.signed[heavy]),
    )
    for index, phase in enumerate(() if convex else phases):
        mean, spread = phase.moments()
        mean = np.where(abs(mean) < TOLERANCE * spread, 0, mean).tolist()
        found.phases.append(PhaseRecord(free_energy=phase.value, mean=mean))
        found.arrays |= {f"phase{index}_{key}": one for key, one in phase.density().items()}
    return found


def _closed_form(problem: MeasureProblem) -> Solution:
    """Solve the linear model.

    The optimum is N(x*, s² I), where x* minimises the mean loss plus λ|x|² / 2s².
    """
    from scipy.optimize import minimize

    assert problem.lone_fit
    z, y = problem.lone_fit.rows
    loss = problem.lone_fit.loss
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
        curved = np.einsum("kcd,kd->kc", loss.curvature(forward(x), y), forward(v))
        return backward(curved) + penalty * v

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
    return Solution(final, arrays, (x[None], np.ones(1)))


def _final(
    problem: MeasureProblem, method: str, loss: float, entropy: float, error: float
) -> OptimumFinal:
    """Gather the figures. `error` is V*'s larger change at the last two refinements, or a bound."""
    return OptimumFinal(
        train_loss=loss,
        entropy=entropy,
        entropy_method=method,
        free_energy=loss + problem.temperature * entropy,
        error_estimate=error,
    )
