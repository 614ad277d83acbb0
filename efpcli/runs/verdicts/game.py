"""The gap of a game's run: what its players could gain, each alone (Nikaido and Isoda, 1955)."""

import math

from efpcli.problem.objective import Objective
from efpcli.results.notices import Notice, warning
from efpcli.results.optimum import ends_of
from efpcli.results.run import ERRORS, Exploitability, Gap
from efpcli.runs.verdicts.errors import NEIGHBOUR_VARIANCE
from efpcli.solvers.algorithms.together import Together
from efpcli.solvers.diagnostics.entropy import NEIGHBOURS, neighbour_bias
from efpcli.solvers.optimum.search import search

_CIRCLES = 0.1
"""In λ a player: a gap that the noise of a calm run does not reach."""


def exploitability(run: Together) -> Exploitability:
    """Search for each player's best response to the last clouds of the others."""
    temperature = run.problem.temperature
    gains = {}
    lower = upper = variance = 0.0
    for player, member in zip(run.system.members, run.members, strict=True):
        problem = player.problem
        cloud = member.cloud
        entropy = member.entropy()
        value = Objective(problem, run.spec.precision, run.team)(cloud)
        below, above = 0.0, math.inf if temperature else 0.0
        if temperature:
            value += temperature * entropy.value
            variance += (NEIGHBOUR_VARIANCE + problem.domain.freedom / 2) / cloud.count
        if temperature and entropy.method == NEIGHBOURS:
            below, above = neighbour_bias(cloud.points(), member.weights(), problem.domain)
        best = search(problem, run.team, None, run.spec.seed).final
        gains[player.name] = value - best["free_energy"]
        lower += value - temperature * below - ends_of(best)[1]
        upper += value + temperature * above - ends_of(best)[0]
    noise = ERRORS * temperature * math.sqrt(variance)
    most = upper + noise if math.isfinite(upper) else None
    gap = Gap(gap=sum(gains.values()), gap_lower=lower - noise, gap_upper=most)
    return Exploitability(gains=gains, gap=gap)


def circling(run: Together, found: Exploitability) -> list[Notice]:
    """Warn of players who are clearly no best response to each other."""
    least = found["gap"]["gap_lower"] or 0
    if not least > _CIRCLES * run.problem.temperature * len(run.members) + 1e-6 * abs(least):
        return []
    text = f"The players circle: by changing alone, they could gain {found['gap']['gap']:.2g}."
    return [warning("oscillates", f"{text} {run.calming()}")]
