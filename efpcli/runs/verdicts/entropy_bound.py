"""Past 6 coordinates, a finished run's entropy is the greater of two lower bounds.

One is that of a Gaussian with the particles' variances. The other is Donsker and Varadhan's, for
the Gibbs measure of the run's late mean predictions. One θ serves every row, so the curve has no
jump. The effort is counted in evaluations, and not by the clock, so the result is reproducible.
"""

import copy
from dataclasses import replace

import numpy as np

from efpcli.algorithms.base import Algorithm
from efpcli.algorithms.start import generator
from efpcli.estimates import bridge
from efpcli.estimates.budget import tick
from efpcli.estimates.entropy import Entropy
from efpcli.fields.field import Field
from efpcli.kernels.cloud import BLOCK
from efpcli.kernels.threads import ThreadTeam
from efpcli.runs.plan import Plan
from efpcli.store.checkpoint import Checkpoint

METHOD = "donsker_varadhan_lower_bound"
_SHARE_OF_RUN = 0.2
"""Of its gradients, so that the bound stays a small part of a long run."""
_NANOSECONDS = 6e8
"""On one core, by `Problem.nanoseconds`."""
_FEWEST_STAGES, _MOST_STAGES = 24, 250
"""With fewer the passes' bias hides the bound; more no longer tighten it."""
_PILOT_EVALUATIONS = 30_000
"""What the pilot pass of `Bridge` usually takes."""


def _effort(plan: Plan, at: Checkpoint) -> tuple[int, int]:
    """Return the particles, and the stages of each of the two passes."""
    evaluations = max(_SHARE_OF_RUN * at.evaluations, _NANOSECONDS / plan.problem.nanoseconds(0))
    moves = (evaluations - _PILOT_EVALUATIONS) / bridge.EVALUATIONS / 2.1
    count = BLOCK * int(np.clip(moves / _MOST_STAGES / BLOCK, 2, 16))
    return count, int(min(moves / count, _MOST_STAGES))


def tightened(
    plan: Plan, algorithm: Algorithm, at: Checkpoint, team: ThreadTeam
) -> tuple[Checkpoint, Entropy | None]:
    """Return the rows with the better bound, and the last row's entropy if that is not the
    Gaussian's.
    """
    f, (count, stages) = algorithm.late_predictions(), _effort(plan, at)
    whole = all(row["epoch"] in at.predictions for row in at.rows)
    if f is None or not whole or stages < _FEWEST_STAGES:
        return at, None
    tick("bounding the entropy")
    field = Field(plan.problem, plan.spec.precision, team)
    way = bridge.Bridge(field, f, generator(plan.spec, "entropy"))

    def bound(row: dict[str, float], log_z: float) -> float:
        f = at.predictions[int(row["epoch"])].astype(float)
        return way.entropy_bound(f, row["train_loss"], log_z)

    # A quick pass puts log Z too low, so the bound too high. Often the Gaussian's beats even that.
    rough = copy.copy(way)
    rough.rng = generator(plan.spec, "rough entropy")
    for few in (_FEWEST_STAGES, 3 * _FEWEST_STAGES)[: 1 + (stages > 6 * _FEWEST_STAGES)]:
        least = rough.forward(2 * BLOCK, few)
        excess = bound(at.rows[-1], least.value - least.error) - at.rows[-1]["entropy"]
        if excess <= 0:
            return at, None
        if excess > 4 * least.error:
            break
    back = way.backward(algorithm.cloud.points(), algorithm.weights(), count, stages)
    passes = way.forward(count, stages), back
    if not np.isfinite(passes).all():
        return at, None
    log_z, rows = max(passes), []
    for row in at.rows:
        entropy = bound(row, log_z.value)
        better = {"entropy": entropy, "free_energy": row["train_loss"] + way.temperature * entropy}
        rows.append(row if row["entropy"] >= entropy else row | better)
    last = Entropy(rows[-1]["entropy"], METHOD, log_z.error)
    return replace(at, rows=rows), None if rows[-1] is at.rows[-1] else last
