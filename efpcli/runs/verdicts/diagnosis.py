"""Warnings about a finished or diverged run. Each names the setting to change."""

from collections.abc import Iterator

import numpy as np

from efpcli.algorithms.base import Algorithm
from efpcli.estimates import stability
from efpcli.results.notices import Code, Notice, warning
from efpcli.runs.plan import Plan
from efpcli.samplers import rare_jumps

LOW_ACCEPTANCE = 0.3
"""About half the 0.57 at which Langevin proposals are most efficient."""
OVERHEATED = 1.25
"""A ratio of temperatures that the momenta's own noise does not reach."""
OUTSIDE = (
    "Particles lie where the reference is infinite, and its gradient cannot hold them "
    "back. For walls, set problem.domain to {kind: box, low: A, high: B}."
)
Rows = list[dict[str, float]]


def late(rows: Rows, column: str) -> list[float]:
    """Return a column over the last sixth of the epochs."""
    return [row[column] for row in rows if 6 * row["epoch"] >= 5 * rows[-1]["epoch"]]


def diagnose(plan: Plan, algorithm: Algorithm, rows: Rows) -> list[Notice]:
    """Return the warnings that a finished run's rows call for."""
    found = algorithm.notices()
    if algorithm.scheduled:
        found += (warning(*pair) for pair in _troubles(plan, algorithm, rows))
    return found


def _troubles(plan: Plan, algorithm: Algorithm, rows: Rows) -> Iterator[tuple[Code, str]]:
    spec, first, last, losses = plan.spec, rows[0], rows[-1], np.array(late(rows, "train_loss"))
    swing, temperature = stability.swing(losses), spec.problem.temperature
    worse = last["train_loss"] - first["train_loss"] > abs(first["train_loss"]) / 2
    worse |= last["free_energy"] > 100 * (abs(first["free_energy"]) + temperature)
    # A loss that only falls has a large swing too, but travels no further than its ends lie apart.
    if swing > stability.SWINGING and np.abs(np.diff(losses)).sum() > 2 * (losses[0] - losses[-1]):
        text = (
            f"its training loss swings by a factor of {swing:.2g} in the last sixth of the epochs"
        )
        yield "oscillates", f"The run oscillates: {text}. {algorithm.calming()}"
    elif worse and last["free_energy"] > first["free_energy"]:
        yield (
            "unstable",
            f"The run is unstable: it ended worse than it began. {algorithm.calming()}",
        )
    if "acceptance" in last and (rate := np.mean(late(rows, "acceptance"))) < LOW_ACCEPTANCE:
        text = (
            f"The acceptance rate is low: {spec.inner.sampler} took {rate:.0%} of its proposals, "
            f"so the particles barely move. Lower inner.step from {spec.inner.step:g}."
        )
        yield "low_acceptance", text
    if spec.inner.batch and temperature and "_heat" in last:
        heat = np.mean(late([row for row in rows if "_heat" in row], "_heat")) / temperature
        if heat > OVERHEATED:
            text = (
                f"The noise of the batches heats the particles to {heat:.2g} times the temperature."
                f" Raise inner.friction from {spec.inner.friction:g}, or inner.batch from "
            )
            yield "overheated", f"{text}{spec.inner.batch}."
    if spec.outer.jumps and last["epoch"] <= rare_jumps.FIRST_EPOCH:
        text = f"No jump was tried: they begin at epoch {rare_jumps.FIRST_EPOCH:,}"
        yield "no_jumps", f"{text}. Raise outer.horizon."
    if np.isnan(last["entropy"]) and temperature:
        text = "The entropy cannot be estimated from so few distinct particles. Raise particles."
        yield "no_entropy", text


def divergence(plan: Plan, epoch: int, cause: str) -> Notice:
    remedy = plan.algorithm.after_divergence(plan.spec, plan.problem)
    text = f"The run diverged in epoch {epoch}; the state before it is kept. {cause or remedy}"
    return warning("diverged", text)


def worse_than_trivial(scores: dict[str, float], trivial: dict[str, float]) -> list[Notice]:
    for key, name, guess in (
        ("r2", "R²", "the mean"),
        ("accuracy", "accuracy", "the commonest class"),
    ):
        if key in trivial and scores[key] < trivial[key] - 1e-3:
            text = (
                f"The {name}, {scores[key]:.3g}, is worse than the {trivial[key]:.3g} of always "
                f"predicting {guess}. Look at the notes on the data, or raise problem.temperature."
            )
            return [warning("worse_than_trivial", text)]
    return []
