"""Newton's method on the dual, with sequential Monte Carlo for the Gibbs measure.

An epoch is a round: resample and move the particles; lower the temperature; then, with their
features fixed, take damped Newton steps in θ, which only reweight them. The last round keeps its
weights, and H(m|g) = −θ·f / K − log Z(θ) comes from fresh annealing passes: the log Z summed
over the rounds drifts low, because each step is fitted to the particles that measure it.
"""

import math

import numpy as np

from efpcli.algorithms.base import Algorithm, generator, require_finite_sum
from efpcli.errors import SettingError
from efpcli.estimates.dual import Family
from efpcli.estimates.entropy import Entropy
from efpcli.estimates.normaliser import Pass, Population, aim, annealing_pass
from efpcli.kernels.abi import Array
from efpcli.kernels.cloud import to_packs
from efpcli.kernels.resample import effective_share, normalised
from efpcli.kernels.team import Team
from efpcli.problems.features import Features
from efpcli.problems.field import SumField
from efpcli.problems.problem import Problem
from efpcli.samplers.base import Effort
from efpcli.spec.schema import Spec

FEWEST_PARTICLES = 16
_COOLING = 0.87
_LEAST_SHARE = 0.7
_MOVES = 48
_PATIENCE = 10
"""Rounds that the temperature waits for steps that are held back, or a lost run goes on."""
_SETTLING, _MOST_SETTLING = 24, 80
_SCOUTING = (2, 8)
"""Rounds of settling at which a fresh pass brings in modes that the particles may have missed."""
_PASSES = 4
_NUMBERS = (
    "temperature", "waited", "settled", "log_z", "entropy", "error", "drift", "done",
    "ceiling", "lost",
)  # fmt: skip


class DualNewton(Algorithm):
    scheduled = False
    epochs = 2000

    def __init__(self, spec: Spec, problem: Problem, team: Team) -> None:
        super().__init__(spec, problem, team)
        self.field = SumField(problem, spec.precision, team)
        points = problem.reference.sample(generator(spec, "start"), spec.particles)
        self.population = Population(self.field, points, generator(spec, "noise"))
        self.cloud = self.population.cloud
        self.theta = np.zeros_like(problem.data.train.y)
        self.masses = super().weights()
        self.numbers = np.zeros(1, [(name, float) for name in _NUMBERS])
        self.now = self.numbers[0]
        self.now["error"] = math.nan

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        require_finite_sum(problem, "algorithm", "newton")
        if spec.particles < FEWEST_PARTICLES:
            raise SettingError("particles", f"newton needs at least {FEWEST_PARTICLES}")

    def state(self) -> dict[str, Array]:
        return self.population.sampler.state() | {
            "weights": self.cloud.weights,
            "masses": self.masses,
            "theta": self.theta,
            "step": self.population.step,
            "numbers": self.numbers.view(float),
        }

    def epoch(self, number: int) -> Effort:
        rng, count, now = generator(self.spec, "round", number), self.cloud.count, self.now
        self.population.evaluations, acceptance = 0.0, None
        if number:
            guests = self._pass(rng).points[: count // 16] if now["settled"] in _SCOUTING else None
            aim(self.field, self.theta)
            acceptance = self.population.renew(self.masses, _MOVES, rng, guests)
        features = Features(self.field, self.cloud)
        family = Family(features, np.full(count, now["log_z"] - math.log(count)), self.theta.copy())
        gibbs = family.at(self.theta.copy())
        if number == 0:
            pull = features.energies(family.loss.residual(gibbs.f, family.y)).std()
            now["temperature"] = self.spec.anneal.start if self.spec.anneal else 2 * pull
            # The optimum's loss is at most that of g. Rounds far above it have lost their way.
            now["ceiling"] = gibbs.loss + abs(gibbs.loss) / 2
        elif now["waited"] % _PATIENCE == 0:
            now["temperature"] *= _COOLING
        now["temperature"] = max(now["temperature"], self.spec.problem.temperature)

        gibbs, held_back = family.descend(
            gibbs, now["temperature"], 6, 1e-4,
            lambda trial: effective_share(trial.weights) >= _LEAST_SHARE,
        )  # fmt: skip
        self.theta[:], self.masses[:] = gibbs.theta, gibbs.weights
        self.cloud.weights[:] = to_packs(gibbs.weights, self.spec.precision)
        now["log_z"], now["entropy"] = gibbs.log_z, gibbs.entropy
        now["waited"] = now["waited"] + 1 if held_back else 0
        now["settled"] += now["temperature"] == self.spec.problem.temperature
        now["lost"] = now["lost"] + 1 if gibbs.loss > now["ceiling"] else 0
        if now["lost"] == _PATIENCE:
            now["done"] = True
        elif (
            now["settled"] >= (_MOST_SETTLING if held_back else _SETTLING)
            or number == self.epochs - 1
        ):
            self._measure_entropy(rng)
            now["done"] = True
        return Effort(self.population.evaluations + count * features.passes, acceptance)

    def _pass(self, rng: np.random.Generator) -> Pass:
        width = math.sqrt(self.masses @ np.mean(self.cloud.points().astype(float) ** 2, axis=1))
        found = annealing_pass(self.field, self.theta, width, max(self.cloud.count, 256), rng)
        self.population.evaluations += found.evaluations
        return found

    def _measure_entropy(self, rng: np.random.Generator) -> None:
        estimates = np.array([self._pass(rng).log_z for _ in range(_PASSES)])
        self.now["drift"] = self.now["log_z"] - (normalised(estimates)[1] - math.log(_PASSES))
        self.now["entropy"] += self.now["drift"]
        self.now["error"] = estimates.std(ddof=1) / math.sqrt(_PASSES)

    def done(self, epochs: int) -> bool:
        return bool(self.now["done"])

    def weights(self) -> Array:
        return self.masses

    def entropy(self) -> Entropy:
        return Entropy(float(self.now["entropy"]), "gibbs_identity", float(self.now["error"]))

    def warnings(self) -> list[str]:
        found = []
        # A large drift means that the steps were fitted to a few particles, not to the measure.
        drifted = abs(self.now["drift"]) > max(5, self.now["entropy"] / 4)
        if self.now["waited"] or self.now["lost"] or drifted:
            found.append(
                "The effective sample size collapsed: the particles are too few for the Newton "
                "steps, so the optimum was not reached. Raise particles or problem.temperature."
            )
        if not (self.now["error"] < 0.25 or self.now["lost"]):
            found.append(
                f"The annealing passes disagree (standard error {self.now['error']:.2g} in the "
                "entropy), so V^σ cannot be trusted. Raise particles or problem.temperature."
            )
        return found
