"""V* of a system, by rounds in which each measure gives its best response.

Several measures are balanced on the responses' points, so the next responses only confirm them.
Atoms respond in turns. Either lies within the method of multipliers, which lies within a descent in
the learned parameters.
"""

import math

import numpy as np

from efpcli.errors import InputError, NotFinite
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.field.forces import Forces, energy_unit
from efpcli.problem.system import System
from efpcli.results.notices import note, warning
from efpcli.results.optimum import Solution
from efpcli.solvers.algorithms.learning import Learning
from efpcli.solvers.algorithms.multipliers import NEWTON
from efpcli.solvers.algorithms.together import multipliers_of, pilot
from efpcli.solvers.optimum.balance import Balance
from efpcli.solvers.optimum.games import by_double_oracle, check_reach
from efpcli.solvers.optimum.responses import BestResponse, Equilibrium, Responder
from efpcli.solvers.optimum.search import reaches, search

_ROUNDS, _OUTER_ROUNDS = 12, 40
_TIGHT, _NEAR = 1e-4, 0.5
"""In λ: a margin that needs no further round, and a move that the same points can still judge."""
_SLIGHT = 1e-8
"""In F's scale: what counts as no change, where the measures are atoms."""
_COOLING = 3.0
"""The ratio of two temperatures, between which a game on lists moves only a little."""
_LASTING_DRAWS = 256
"""Of several partners. Their noise moves the measures, and so V^σ only in the second order."""
_DRAWN_ERROR = 3.5
"""Standard deviations of F over other draws of partners, which a few tell only roughly."""


def _by_balancing(respond: Responder) -> Equilibrium:
    system = respond.system
    temperature = respond.problems[0].temperature
    forces = Forces(system, respond.team)
    forces.value = respond.value
    before = math.inf
    for _ in range(_ROUNDS):
        system.state.anchors = None
        responses = [respond(place) for place in range(len(system.members))]
        fields = forces.felt([response.cloud for response in responses])
        found = Balance(forces, responses, fields).solve(fields)
        moves = found.divergences
        counts = np.array([response.cloud.count for response in responses])
        # Weights that have moved so far have about this error, if their points are random.
        margin = 2 * float(np.minimum(moves, 3 * np.sqrt(moves / counts)).sum())
        doubt = sum(float(response.doubts[1]) for response in responses) / temperature
        has_converged = found.is_at_rest and moves.sum() < _NEAR
        if has_converged and (margin < max(doubt, _TIGHT) or margin > before / 2):
            break
        before = margin if has_converged else math.inf
    value = found.loss + found.entropic
    margin = temperature * (margin + _TIGHT / 10) + _error_of_draws(respond)
    return Equilibrium(responses, found.loss, value, margin, temperature * moves, has_converged)


def _error_of_draws(respond: Responder) -> float:
    """Estimate the error of F's means over three draws or more, from other numbers of draws."""
    value = respond.value
    terms = [term for member in respond.system.members for term in member.partners]
    if not any(term.drawn_partners for term in terms):
        return 0.0
    draws = value.draws
    values = []
    for count in reversed(range(draws, draws + 6)):  # which ends at its own number again
        value.draws = count
        values.append(value())
    return _DRAWN_ERROR * float(np.std(values, ddof=1))


class _Turns:
    """Solves a system that is more than one plain measure."""

    def __init__(self, respond: Responder) -> None:
        self.respond = respond
        self.system = system = respond.system
        self.state = system.state
        self.is_hot = respond.problems[0].temperature > 0
        has_atoms = any(problem.has_atoms for problem in respond.problems)
        self.balances = system.is_coupled and self.is_hot and (system.is_game or not has_atoms)
        if self.balances and has_atoms:
            self._cool()
        elif self.balances:  # noise leaves an unstable symmetry, and a game's first circles
            pilot(system, respond.team, respond.seed)

        pairs = zip(system.members, self.state.clouds, strict=True)
        self.scale = max(energy_unit(member, cloud, respond.team) for member, cloud in pairs)
        self.multipliers = multipliers_of(system, respond.team, NEWTON / 10)
        self.state.lasting_draws = _LASTING_DRAWS

    def _cool(self) -> None:
        """Follow a game down from a temperature at which its players hardly feel each other."""
        respond = self.respond
        temperature = respond.problems[0].temperature
        reach = max(*map(np.ptp, Forces(self.system, respond.team).felt()), temperature)
        for stage in range(math.ceil(math.log(reach / temperature, _COOLING)), 0, -1):
            system = self.system.at(temperature * _COOLING**stage)
            _by_balancing(Responder(system, respond.team, respond.seconds, respond.seed))

    def _turn(self, place: int, is_first: bool) -> BestResponse:
        """Let a measure respond. If that overshoots, as for its own partner, it goes part way."""
        respond = self.respond
        old = self.state.clouds[place]
        before = respond.value.lagrangian()
        response = respond(place)
        new = response.cloud
        respond.take(place, new)
        share = 1.0
        may_overshoot = self.system.is_coupled and not (is_first or response.entropic)
        while may_overshoot and share > 0.01:
            if respond.value.lagrangian() <= before + _SLIGHT * self.scale:
                break
            share /= 2
            masses = np.r_[(1 - share) * old.masses(), share * new.masses()]
            respond.take(
                place, Cloud.of(np.vstack([old.points(), new.points()]), "float64", masses)
            )
        return response

    def _in_turns(self, before: Equilibrium | None) -> Equilibrium:
        count = len(self.system.members)
        responses = [self._turn(place, before is None) for place in range(count)]
        loss = self.respond.value()
        value = loss + sum(response.entropic for response in responses)
        change = abs(value - before.value) if before else math.inf
        change = change if self.system.is_coupled else 0.0
        return Equilibrium(responses, loss, value, change, np.full(count, change), True)

    def _ascend(self) -> float:
        """Take a step of the method of multipliers. Returns what the misses are worth in F."""
        worth = 0.0
        for place, one in zip(self.system.constraints, self.multipliers, strict=True):
            cloud = self.state.clouds[place]
            miss = one.ascend(cloud)
            worth += miss * (one.worth() + self.scale)
            one.rescale(cloud)
        return worth

    def at_theta(self) -> Equilibrium:
        if self.system.is_game and not self.is_hot:
            return by_double_oracle(self.respond)
        found = None
        least = math.inf
        for number in range(_OUTER_ROUNDS):
            tick(f"round {number + 1}")
            found = _by_balancing(self.respond) if self.balances else self._in_turns(found)
            change = 0.0 if self.balances else found.margin
            worth = 2 * self._ascend()
            doubts = sum(min(one.doubts) for one in found.responses)
            tolerance = 10 * _SLIGHT * self.scale + doubts + found.margin - change
            tolerable = 10 * tolerance + _TIGHT * self.scale
            if worth + change < tolerance or least / 2 < worth + change < tolerable:
                break
            least = min(worth + change, least) if change < tolerance else math.inf
        assert found
        has_converged = found.has_converged and worth + change < tolerable
        return found._replace(margin=found.margin + worth, has_converged=has_converged)

    def _profile(self) -> float:
        """Return V* at the present θ, or NaN where it has none."""
        if math.isnan(self.respond.value.lagrangian()):
            return math.nan
        try:
            return self.at_theta().value
        except InputError:
            return math.nan

    def solve(self) -> Equilibrium:
        if not self.system.learned:
            return self.at_theta()
        unit = self.scale if self.is_hot else self.scale / 100
        learning = Learning(self.respond.value, unit, _TIGHT / 10 if self.is_hot else _SLIGHT)
        self._profile()
        learning.fit()
        learning.descend(self._profile)
        found = self.at_theta()
        doubt = found.margin + sum(min(one.doubts) for one in found.responses)
        return found._replace(learned_errors=learning.errors(doubt))


def _why_no_bound(respond: Responder, found: Equilibrium) -> str:
    system = respond.system
    if not found.has_converged:
        return "the rounds did not converge"
    for member, response in zip(system.members, found.responses, strict=True):
        if math.isinf(response.doubts[0]):
            return f"the search for '{member.name}' alone has none"
    if not system.is_coupled:
        return ""
    if not system.is_game and any(problem.has_atoms for problem in respond.problems):
        return "atoms of several measures, or with partners, are only taken in turns"
    is_convex = Forces(system, respond.team).curves_up()
    return "" if is_convex else "F is not convex in all its measures together"


def _gathered(respond: Responder, found: Equilibrium) -> list[Solution]:
    """Return an optimum for each measure. The first has the figures of the whole."""
    system = respond.system
    state = system.state
    optima = [response.found for response in found.responses]
    best = optima[0]
    doubts = np.array([response.doubts for response in found.responses])
    maximises = [member.sign < 0 for member in system.members]
    doubts[maximises] = np.fliplr(doubts[maximises])  # their problems have −F
    below, above = doubts.sum(axis=0).tolist()
    why_not = _why_no_bound(respond, found)
    temperature = respond.problems[0].temperature
    final = best.final
    final["free_energy"] = found.value
    final["train_loss"] = found.loss
    if temperature:
        final["entropy"] = (found.value - found.loss) / temperature
    has_upper = math.isfinite(above) and found.has_converged and not (why_not and system.is_game)
    final["upper"] = found.value + above + found.margin if has_upper else None
    final["lower"] = None if why_not else found.value - below - found.margin
    if system.is_coupled:
        final["upper_basis"] = "measures that are each the best response to the others"
        final["lower_basis"] = (
            "the same, as tests at sampled points find F convex in the minimisers"
        )
        final["lower_basis"] += " and concave in the maximisers" if system.is_game else " together"
    if system.constraints:
        final["lower_basis"] += ", for the Lagrangian"
    if system.learned:
        final["lower_basis"] += ". It covers the learned values only, and not all values"
    best.notices = [one for optimum in optima for one in optimum.notices]
    if why_not:
        final["lower_basis"] = f"none: {why_not}"
        best.notices = [one for one in best.notices if one["code"] != "upper_end_only"]
        text = f"V* has no lower bound, as {why_not}. Better measures may exist."
        if not found.has_converged:
            cause = "the constraints leave room" if system.constraints else "F has a least value"
            text = "The best responses did not come to agree, so the estimate is not V*."
            text += f" Check that {cause}, or raise problem.temperature."
        best.notices.append(
            note("upper_end_only", text) if found.has_converged else warning("unsound_search", text)
        )
    for optimum, cloud in zip(optima, state.clouds, strict=True):
        optimum.measure = cloud.points(), cloud.masses()
        optimum.phases = []
    if system.learned:
        best.joint["learned"] = system.by_name(system.theta)
        best.joint["learned_errors"] = system.by_name(found.learned_errors)
    if system.constraints:
        best.joint["constraints"] = system.constraint_records(
            [one.means(state.clouds[place]) for place, one in system.constraints.items()],
            [state.live.values[one.wall.multipliers] for one in system.constraints.values()],
        )
    if len(optima) > 1:
        names = (member.name for member in system.members)
        best.joint["gains"] = dict(zip(names, found.gains.tolist(), strict=True))
    return optima


def within_reach(system: System) -> bool:
    """Whether points can hold the optimum. A descent in θ cannot afford grids of three axes."""
    problems = system.problems
    is_costly = system.learned and any(one.domain.freedom > 2 for one in problems)
    return any(one.has_atoms for one in problems) or (all(map(reaches, problems)) and not is_costly)


def find_optima(
    system: System, team: ThreadTeam, seconds: float | None, seed: int, points: int | None = None
) -> list[Solution] | None:
    """Find the optimum of each measure, or a game's value, and leave the state there.

    Returns None where points cannot hold it.
    """
    if not within_reach(system):
        return None
    if system.is_plain:  # one best response is then the optimum
        (problem,) = system.problems
        return [
            search(
                problem.in_numpy() if problem.has_atoms else problem, team, seconds, seed, points
            )
        ]
    check_reach(system)
    respond = Responder(system, team, seconds and seconds / (3 * len(system.members)), seed)
    with np.errstate(all="ignore"):
        respond.value.share_means()
        found = _Turns(respond).solve()
        if not math.isfinite(found.value):
            raise NotFinite(
                "the search diverged, so there is no estimate of V*. Is F bounded below?"
            )
        return _gathered(respond, found)
