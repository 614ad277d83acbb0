"""Past 6 coordinates, a finished run's entropy is the greater of two lower bounds.

One is that of a Gaussian with the particles' variances. The other is Donsker and Varadhan's, for
the Gibbs measure of the run's late mean predictions or, with --gap, of the optimum's. One θ serves
every row, so the curve has no jump. The effort is counted, so the result is reproducible.
"""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from efpcli.algorithms.base import Algorithm
from efpcli.algorithms.start import generator
from efpcli.diagnostics.entropy import Entropy
from efpcli.fields.field import Field
from efpcli.functionals.cost import gradient_nanoseconds
from efpcli.functionals.linearisation import Linearisation, linearise
from efpcli.functionals.problem import Problem
from efpcli.kernels.cloud import BLOCK
from efpcli.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.results.report import is_bound
from efpcli.runs.plan import Plan
from efpcli.smc import bridge
from efpcli.store import directory as names
from efpcli.store.checkpoint import Checkpoint
from efpcli.store.files import exists, read_arrays

METHOD = "donsker_varadhan_lower_bound"
_SHARE_OF_RUN = 0.2
"""Of its gradients, so that the bound stays a small part of a long run."""
_NANOSECONDS = 6e8
"""On one core, by the model of cost."""
_FEWEST_STAGES, _MOST_STAGES = 24, 250
"""With fewer the passes' bias hides the bound; more no longer tighten it."""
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
    problem: Problem, at: Checkpoint, line: Linearisation | None, bound: float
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
    back = way.backward(algorithm.cloud.points(), algorithm.weights(), count, stages)
    passes = way.forward(count, stages), back
    if not np.isfinite(passes).all():
        return None
    return line, line.bound(max(passes).value), max(passes).error


def _optimums_bound(
    plan: Plan, directory: Path, team: ThreadTeam
) -> tuple[Linearisation | None, float, float] | None:
    """Return the same of the optimum that --gap has put beside the run, if it has a dual bound.

    Its predictions can be set against the run's only where both are those of the user's feature.
    """
    path = directory / names.MEASURES["optimum"]
    arrays = read_arrays(path) if exists(path) else {}
    if "tangent_bound" not in arrays:
        return None
    problem = plan.problem
    f = arrays["tangent"]
    are_alike = f.shape == problem.means_shape and problem is plan.stated.problem
    bound, error = arrays["tangent_bound"].tolist()
    return linearise(problem.uncoupled(), f, team) if are_alike else None, bound, error


def tightened(
    plan: Plan, algorithm: Algorithm, at: Checkpoint, team: ThreadTeam, directory: Path
) -> tuple[Checkpoint, Entropy | None]:
    """Return the rows with the best bound, and the last row's entropy if that has changed."""
    entropy = None
    bounds = [_own_bound(plan, algorithm, at, team)]
    is_raisable = is_bound(algorithm.entropy().method) and plan.spec.problem.temperature > 0
    for found in (*bounds, _optimums_bound(plan, directory, team) if is_raisable else None):
        if found:
            rows = _raised(plan.problem, at, *found[:2])
            if rows[-1] is not at.rows[-1]:
                entropy = Entropy(rows[-1]["entropy"], METHOD, found[2])
            at = replace(at, rows=rows)
    return at, entropy
