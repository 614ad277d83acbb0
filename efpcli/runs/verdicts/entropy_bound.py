"""Lower bounds on a finished run's entropy, which raise its V^σ where they are the better figure.

They are Donsker and Varadhan's, for the Gibbs measure of the run's late mean predictions or, with
--gap, of the optimum's. Past 6 coordinates they compete with a Gaussian's. In fewer they replace
the nearest neighbours' estimate where that lies clearly below them, as it does on a thin cloud.
One θ serves every row, so the curve has no jump. The effort is counted, and so is reproducible.
"""

import copy
from dataclasses import replace

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import BLOCK
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.cost import gradient_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.linearisation import Linearisation, linearise
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.report import is_bound
from efpcli.results.run import GapParts
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts import series
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.diagnostics.entropy import Entropy, neighbour_bias
from efpcli.solvers.gibbs import bridge
from efpcli.solvers.optimum.normaliser import from_proposal
from efpcli.store.checkpoint import Checkpoint

METHOD = "donsker_varadhan_lower_bound"
_SHARE_OF_RUN = 0.2
"""Of its gradients, so that the bound stays a small part of a long run."""
_NANOSECONDS = 6e8
"""On one core, by the model of cost."""
_FEWEST_STAGES, _MOST_STAGES = 24, 250
"""With fewer the passes' bias hides the bound; more no longer tighten it."""
_MATTERS = 0.1
"""In nats: a bias of the neighbours that is worth a bound, and a bound's doubt that is too much."""
_PILOT_EVALUATIONS = 30_000
"""What the pilot pass of `Bridge` usually takes."""


def _effort(plan: Plan, at: Checkpoint) -> tuple[int, int]:
    """Return the particles, and the stages of each of the two passes."""
    evaluations = max(
        _SHARE_OF_RUN * at.evaluations, _NANOSECONDS / gradient_nanoseconds(plan.problem)
    )
    moves = (evaluations - _PILOT_EVALUATIONS) / bridge.evaluations_per_stage(plan.problem) / 2.1
    count = BLOCK * int(np.clip(moves / _MOST_STAGES / BLOCK, 2, 16))
    return count, int(min(moves / count, _MOST_STAGES))


def _raised(
    problem: MeasureProblem, at: Checkpoint, line: Linearisation | None, bound: float
) -> list[dict[str, float]]:
    """Return the rows, with V^σ raised to a dual bound and the loss's excess over it."""
    rows = []
    for row in at.rows:
        f = at.predictions.get(int(row["epoch"]))
        energy = bound
        if f is not None and line:
            energy += line.excess(f.astype(float))
        entropy = (energy - row["train_loss"]) / problem.temperature
        better = {"entropy": entropy, "free_energy": energy}
        rows.append(row | better if entropy > row["entropy"] else row)
    return rows


def _own_bound(
    plan: Plan, algorithm: Algorithm, at: Checkpoint, team: ThreadTeam
) -> tuple[Linearisation, float, float] | None:
    """Return the linearisation at the run's late predictions, its bound, and its error in λ."""
    f = algorithm.late_predictions()
    count, stages = _effort(plan, at)
    whole = all(row["epoch"] in at.predictions for row in at.rows)
    if f is None or not whole or stages < _FEWEST_STAGES:
        return None
    tick("bounding the entropy")
    problem = plan.problem
    last = at.rows[-1]
    line = linearise(problem, f, team)
    field = Field.of(line, plan.spec.precision, team)
    points = algorithm.cloud.points()
    if not problem.has_bounded_curvature:
        with np.errstate(all="ignore"):
            rng = generator(plan.spec, "proposal")
            direct = from_proposal(field, line.theta, 2 * _NANOSECONDS, rng, points)[1]
        if direct and direct.width < _MATTERS:
            return line, line.bound(direct.middle.value), direct.middle.error
    way = bridge.Bridge(field, line.theta, generator(plan.spec, "entropy"))
    excess = line.excess(at.predictions[int(last["epoch"])].astype(float))
    # A quick pass puts log Z too low, so the bound too high. Often the Gaussian's beats even that.
    rough = copy.copy(way)
    rough.rng = generator(plan.spec, "rough entropy")
    for few in (_FEWEST_STAGES, 3 * _FEWEST_STAGES)[: 1 + (stages > 6 * _FEWEST_STAGES)]:
        least = rough.forward(2 * BLOCK, few)
        gain = line.bound(least.value - least.error) + excess - last["free_energy"]
        if gain <= 0:
            return None
        if gain > 4 * least.error * problem.temperature:
            break
    back = way.backward(points, algorithm.weights(), count, stages)
    passes = way.forward(count, stages), back
    if not np.isfinite(passes).all():
        return None
    return line, line.bound(max(passes).value), max(passes).error


def _optimums_bound(
    plan: Plan, optimum: dict[str, Array], parts: GapParts | None, team: ThreadTeam
) -> tuple[Linearisation | None, float, float] | None:
    """Return the same of the optimum that --gap has put beside the run, if it has a dual bound.

    The last cloud's divergence from the optimum is added. The optimum's predictions can be set
    against each row's only where both are those of the user's feature.
    """
    if "tangent_bound" not in optimum:
        return None
    problem = plan.problem
    f = optimum["tangent"]
    bound, error = optimum["tangent_bound"].tolist()
    shown = parts["in_entropy"] if parts else 0.0
    if f.shape == (problem.means.size,) and not plan.stated.problem.coupling:
        return linearise(problem, f, team), bound + shown, error
    return None, bound + max(shown + min(parts["in_f"] if parts else 0.0, 0), 0), error


def _late_energy(plan: Plan, rows: Rows) -> float:
    return float(series.column(series.late_rows(plan.spec, rows) or rows, "free_energy").mean())


def _may_be_thin(plan: Plan, algorithm: Algorithm) -> bool:
    if not bridge.has_gibbs_bound(plan.problem):
        return False
    points = algorithm.cloud.points()
    return neighbour_bias(points, algorithm.weights(), plan.problem.domain)[1] > _MATTERS


def tightened(
    plan: Plan,
    algorithm: Algorithm,
    at: Checkpoint,
    optimum: dict[str, Array],
    parts: GapParts | None,
) -> tuple[Checkpoint, Entropy | None]:
    """Return the rows with the best bound, and the last row's entropy if that has changed."""
    team = algorithm.team
    temperature = plan.problem.temperature
    entropy = None
    is_estimate = not is_bound(algorithm.entropy().method)
    if not temperature or (is_estimate and not _may_be_thin(plan, algorithm)):
        return at, None
    own = _own_bound(plan, algorithm, at, team)
    if is_estimate:
        rows = _raised(plan.problem, at, *own[:2]) if own else at.rows
        if not _late_energy(plan, rows) - _late_energy(plan, at.rows) > temperature * _MATTERS / 2:
            return at, None
        entropy = Entropy(rows[-1]["entropy"], METHOD)
    for found in (own, _optimums_bound(plan, optimum, parts, team)):
        if found:
            rows = _raised(plan.problem, at, *found[:2])
            if rows[-1] is not at.rows[-1]:
                entropy = Entropy(rows[-1]["entropy"], METHOD, found[2])
            at = replace(at, rows=rows)
    return at, entropy
