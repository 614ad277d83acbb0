"""Warnings about a finished or diverged run. Each names the setting to change."""

import math
from collections.abc import Iterator

import numpy as np

from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.scores import Scorer
from efpcli.results.notices import Code, Notice, note, warning
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts.advice import after_divergence, stabilising
from efpcli.runs.verdicts.drift import energy_unit
from efpcli.runs.verdicts.series import Rows, last_sixth
from efpcli.solvers.algorithms.together import Together
from efpcli.solvers.samplers.base import sampler_of

LOW_ACCEPTANCE = 0.3
"""About half the 0.57 at which Langevin proposals are most efficient."""
OVERHEATED = 1.25
"""A ratio of temperatures that the momenta's own noise does not reach."""
OUTSIDE = (
    "Particles lie where the reference is infinite, and its gradient cannot hold them "
    "back. For walls, set problem.domain to {kind: box, low: A, high: B}."
)
PLAIN_DESCENT = (
    "At the temperature 0 particles only descend, with fixed weights, and often stick. "
    "Set algorithm to auto, which finds the best atoms and their weights, with a certificate."
)
_SWING = 0.01
"""Of all that the loss has travelled from its start. At a low temperature, noise reaches λH."""


def diagnose(plan: Plan, algorithm: Together, rows: Rows) -> list[Notice]:
    """Return the warnings that a finished run's rows call for."""
    found = algorithm.notices()
    if algorithm.scheduled:
        found += (warning(*pair) for pair in _troubles(plan, algorithm, rows))
    return found


def _ended_worse(plan: Plan, rows: Rows) -> bool:
    """Whether V^σ rose from the start, by more than λ(1 + H) and than the noise of N particles."""
    first = rows[0]
    last = rows[-1]
    problem = plan.problem
    # It may have to: to meet a constraint, or to cover a row whose likelihood had underflowed.
    if not plan.system.is_plain or (problem.likelihood and plan.spec.outer.jumps):
        return False
    noise = problem.temperature * math.sqrt(problem.dimension / plan.spec.particles)
    scatter = float(last_sixth(rows, "train_loss").std())
    return last["free_energy"] - first["free_energy"] > max(
        energy_unit(plan, rows[:1]) + 6 * noise, 2 * scatter, 1e-6 * abs(first["free_energy"])
    )


def _troubles(plan: Plan, algorithm: Together, rows: Rows) -> Iterator[tuple[Code, str]]:
    spec = plan.spec
    first = rows[0]
    last = rows[-1]
    losses = last_sixth(rows, "train_loss")
    temperature = spec.problem.temperature
    low, high = np.percentile(losses, [10, 90])
    matters = max(energy_unit(plan, rows), _SWING * abs(first["train_loss"] - low))
    # A loss that only falls has a large swing too, but travels no further than its ends lie apart.
    if high - low > matters and np.abs(np.diff(losses)).sum() > 2 * abs(losses[0] - losses[-1]):
        text = (
            f"its training loss swings from {low:.4g} to {high:.4g} in the last sixth of the epochs"
        )
        yield "oscillates", f"The run oscillates: {text}. {stabilising(plan, algorithm)}"
    elif _ended_worse(plan, rows):
        text = "The run is unstable: it ended worse than it began."
        yield "unstable", f"{text} {stabilising(plan, algorithm)}"
    rate = last_sixth(rows, "acceptance").mean() if "acceptance" in last else 1
    if rate < LOW_ACCEPTANCE:
        text = f"The acceptance rate is low: {spec.inner.sampler} took {rate:.0%} of its proposals"
        remedy = f"Lower inner.step from {spec.inner.step:g}."
        if sampler_of(spec.inner).adapts:
            remedy = (
                "Set precision to float64, or check that F is finite where the particles start."
            )
        yield "low_acceptance", f"{text}, so the particles barely move. {remedy}"
    if spec.inner.batch and temperature and "_heat" in last:
        heat = last_sixth(rows, "_heat").mean() / temperature
        if heat > OVERHEATED:
            text = (
                f"The noise of the batches heats the particles to {heat:.2g} times the temperature."
                f" Raise inner.friction from {spec.inner.friction:g}, or inner.batch from "
            )
            yield "overheated", f"{text}{spec.inner.batch}."
    if np.isnan(last["entropy"]) and temperature:
        text = "The entropy cannot be estimated from so few distinct particles. Raise particles."
        yield "no_entropy", text


def circling(plan: Plan, algorithm: Together, what: str) -> Notice:
    remedy = stabilising(plan, algorithm)
    text = f"The game has not converged: {what}. Its players may circle. {remedy}"
    return note("not_settled", text) if plan.spec.outer.stop_early else warning("oscillates", text)


def divergence(plan: Plan, epoch: int, cause: str) -> Notice:
    remedy = after_divergence(plan)
    text = f"The run diverged in epoch {epoch}; the state before it is kept. {cause or remedy}"
    return warning("diverged", text)


def _lost_score(scores: dict[str, float], trivial: dict[str, float]) -> str | None:
    """Name the score in which a constant answer is better, if there is one."""
    keys = trivial.keys() & {"r2", "accuracy"}
    return next((key for key in keys if scores[key] < trivial[key] - 1e-3), None)


def worse_than_trivial(scored: Scorer, train: Scorer, cloud: Cloud) -> list[Notice]:
    """Warn of a fit that a constant answer beats. The training rows tell which way it errs."""
    scores = scored.scores(cloud)
    trivial = scored.trivial_scores()
    key = _lost_score(scores, trivial)
    # Under a loss of the user's, f may stand for something else than y, such as its logarithm.
    if key is None or (key == "r2" and scored.beats_the_mean(cloud)):
        return []
    name, guess = ("R²", "the mean") if key == "r2" else ("accuracy", "the commonest class")
    remedy = "It fits only the training rows, so raise problem.temperature."
    if _lost_score(train.scores(cloud), train.trivial_scores()):
        remedy = (
            "It misses the training rows too, so lower problem.temperature, or raise particles."
        )
    text = (
        f"The {name}, {scores[key]:.3g}, is worse than the {trivial[key]:.3g} of always predicting"
    )
    return [warning("worse_than_trivial", f"{text} {guess}. {remedy}")]
