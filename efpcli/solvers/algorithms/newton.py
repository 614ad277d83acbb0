"""Newton's method on the dual, with sequential Monte Carlo for the Gibbs measure.

An epoch is a round: resample and move the particles; lower the temperature; then, with their
features fixed, take damped Newton steps in θ, which only reweight them. The last round keeps its
weights, and H(m|g) = −θ·f / K − log Z(θ) comes from fresh annealing passes: the log Z summed
over the rounds drifts low, because each step is fitted to the particles that measure it.
"""

import dataclasses
import math
import operator
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.kernels.cloud import to_packs
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.weights import effective_share, normalised
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.results.notices import Notice, warning
from efpcli.solvers.algorithms.base import Algorithm, require_finite_sum, require_temperature
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.diagnostics.entropy import Entropy
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.dual import Gibbs, GibbsFamily
from efpcli.solvers.gibbs.guards import Guards
from efpcli.solvers.gibbs.population import AnnealingPass, SmcParticles, annealing_pass
from efpcli.solvers.samplers.base import StepInfo
from efpcli.spec.schema import Spec

FEWEST_PARTICLES = 16
"""A sixteenth of them are replaced by fresh draws, which must be at least one."""
_ANNEALING = 0.87
"""Of the temperature in a round: slow enough that reweighting alone can follow."""
_LEAST_SHARE = 0.7
"""The effective sample size that a step must leave, or it is fitted to a few particles."""
_MOVES = 48
"""In a round: twelve of each kind of proposal, which parts the copies that resampling makes."""
_STEPS, _TOLERANCE = 6, 1e-4
"""Of a round, and in nats: the particles' own noise is far greater."""
_PATIENCE = 10
"""Rounds that the temperature waits for steps that are held back, or a lost run goes on."""
_SETTLING, _MOST_SETTLING = 24, 80
"""Rounds at the last temperature; the second while steps are still held back."""
_FRESH_PASSES = (2, 8)
"""Rounds of settling at which a fresh pass brings in modes that the particles may have missed."""
_PASSES = 4
"""The fewest whose spread gives a usable standard error."""


@dataclass
class Progress:
    """Where the rounds stand. Checkpoints hold the fields in this order."""

    temperature: float = 0.0
    rounds_held_back: int = 0
    rounds_at_target: int = 0
    log_z: float = 0.0
    entropy: float = 0.0
    entropy_error: float = math.nan
    log_z_drift: float = 0.0
    done: bool = False
    loss_ceiling: float = 0.0
    rounds_lost: int = 0


class DualNewton(Algorithm):
    """A weighted sample of the Gibbs measure of θ, and θ itself."""

    scheduled = False
    epochs = 2000

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.field = Field(problem, spec.precision, team)
        points = problem.reference.sample(generator(spec, "start"), spec.particles)
        self.population = SmcParticles(self.field, points, generator(spec, "noise"))
        self.cloud = self.population.cloud
        self.theta = np.zeros(problem.means.size)
        self.masses = super().weights()
        self.progress = Progress()
        self._objective = Objective(problem, spec.precision, team)
        self._start = self.cloud.packs.copy(), self._objective(self.cloud)

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        require_finite_sum(problem, "algorithm", "newton")
        require_temperature(spec, "algorithm", "newton")
        if problem.domain.compact:
            reason = (
                f"newton's jumps and passes start from a Gaussian, which a "
                f"{problem.domain.name} lacks"
            )
            raise SettingError("algorithm", reason)
        if not problem.is_convex:
            raise SettingError("algorithm", "newton works on the dual, which needs a convex F")
        if spec.particles < FEWEST_PARTICLES:
            raise SettingError("particles", f"newton needs at least {FEWEST_PARTICLES}")

    @classmethod
    def needs_residual(cls, spec: Spec) -> bool:
        return True

    def state(self) -> dict[str, Array]:
        return self.population.sampler.state() | {
            "weights": self.cloud.weights,
            "masses": self.masses,
            "theta": self.theta,
            "step": self.population.step,
            "numbers": np.array(dataclasses.astuple(self.progress), float),
        }

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        kinds = map(type, dataclasses.astuple(Progress()))
        self.progress = Progress(*map(operator.call, kinds, state["numbers"]))

    def epoch(self, number: int) -> StepInfo:
        rng = generator(self.spec, "round", number)
        progress = self.progress
        self.population.evaluations = 0.0
        log_base, acceptance = self._renew(rng) if number else self._begin(rng)
        features = FeatureMatrix(self.field, self.cloud)
        gibbs, held_back = self._reweigh(features, log_base, number)
        self.theta[:] = gibbs.theta
        self.masses[:] = gibbs.weights
        self.cloud.weights[:] = to_packs(gibbs.weights, self.spec.precision)
        progress.log_z = gibbs.log_z
        progress.entropy = gibbs.entropy - gibbs.weights @ self.field.tilt(self.cloud)
        progress.rounds_held_back = progress.rounds_held_back + 1 if held_back else 0
        progress.rounds_at_target += progress.temperature == self.spec.problem.temperature
        progress.rounds_lost = progress.rounds_lost + 1 if gibbs.loss > progress.loss_ceiling else 0
        has_settled = progress.rounds_at_target >= (_MOST_SETTLING if held_back else _SETTLING)
        is_lost = progress.rounds_lost == _PATIENCE
        progress.done = is_lost or has_settled or number == self.epochs - 1
        if progress.done and not is_lost:
            self._measure_entropy(rng)
        if progress.done:
            self._keep_the_better()
        evaluations = self.population.evaluations + self.cloud.count * features.passes
        return StepInfo(evaluations, acceptance)

    def _even_base(self) -> Array:
        return np.full(self.cloud.count, self.progress.log_z - math.log(self.cloud.count))

    def _begin(self, rng: np.random.Generator) -> tuple[Array, None]:
        """Carry the draws from g to the Gibbs measure of the linear terms. Returns as `_renew`."""
        if any(term.is_linear for term in self.problem.terms):
            start = self._pass(rng)
            self.cloud.place(start.points[: self.cloud.count])
            self.progress.log_z = start.log_z
        return self._even_base(), None

    def _renew(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Resample and move the particles. Returns their log weights, and the acceptance rate."""
        fresh_draws = None
        if self.progress.rounds_at_target in _FRESH_PASSES:
            fresh_draws = self._pass(rng).points[: self.cloud.count // FEWEST_PARTICLES]
        guards = None
        if self.problem.has_unbounded_residual:
            guards = Guards(self.field, self.cloud, self.masses, self.theta, rng)
        aim(self.field, self.theta)
        acceptance = self.population.renew(self.masses, _MOVES, rng, fresh_draws)
        return guards.post(self.progress.log_z, rng) if guards else self._even_base(), acceptance

    def _reweigh(self, features: FeatureMatrix, log_base: Array, number: int) -> tuple[Gibbs, bool]:
        """Lower the temperature, and take Newton's steps. Also says whether one was held back."""
        progress = self.progress
        family = GibbsFamily(features, log_base, self.theta.copy())
        gibbs = family.at(self.theta.copy())
        is_guarded = number and self.problem.has_unbounded_residual
        least_share = _LEAST_SHARE * (effective_share(gibbs.weights) if is_guarded else 1)
        if number == 0:
            pull = features.energies(family.means.residual(gibbs.f)).std()
            progress.temperature = self.spec.get("anneal.start") or 2 * pull
            # The optimum's loss is at most that of g. Rounds far above it have lost their way.
            progress.loss_ceiling = gibbs.loss + abs(gibbs.loss) / 2
        elif progress.rounds_held_back % _PATIENCE == 0:
            progress.temperature *= _ANNEALING
        progress.temperature = max(progress.temperature, self.problem.temperature)
        gibbs, reason = family.descend(
            gibbs,
            progress.temperature,
            _STEPS,
            _TOLERANCE,
            lambda trial: effective_share(trial.weights) >= least_share,
        )
        return gibbs, reason == "held back"

    def _keep_the_better(self) -> None:
        """Keep the better of the result and the start, which is g itself."""
        progress = self.progress
        packs, first = self._start
        last = self._objective(self.cloud) + self.spec.problem.temperature * progress.entropy
        if not last <= first:
            if not last < first + abs(first) / 10:
                progress.rounds_lost = _PATIENCE
            self.cloud.packs[:] = packs
            self.masses[:] = 1 / self.cloud.count
            self.theta[:] = 0
            self.cloud.weights[:] = to_packs(self.masses, self.spec.precision)
            progress.entropy = 0.0

    def _pass(self, rng: np.random.Generator) -> AnnealingPass:
        width = math.sqrt(self.masses @ np.mean(self.cloud.points().astype(float) ** 2, axis=1))
        found = annealing_pass(self.field, self.theta, width, max(self.cloud.count, 256), rng)
        self.population.evaluations += found.evaluations
        return found

    def _measure_entropy(self, rng: np.random.Generator) -> None:
        estimates = np.array([self._pass(rng).log_z for _ in range(_PASSES)])
        self.progress.log_z_drift = self.progress.log_z - (
            normalised(estimates)[1] - math.log(_PASSES)
        )
        self.progress.entropy += self.progress.log_z_drift
        self.progress.entropy_error = estimates.std(ddof=1) / math.sqrt(_PASSES)

    def done(self, epochs: int) -> bool:
        return self.progress.done

    def weights(self) -> Array:
        return self.masses

    def entropy(self) -> Entropy:
        return Entropy(
            float(self.progress.entropy), "gibbs_identity", float(self.progress.entropy_error)
        )

    def notices(self) -> list[Notice]:
        progress = self.progress
        found = []
        # A large drift means that the steps were fitted to a few particles, not to the measure.
        drifted = abs(progress.log_z_drift) > max(5, progress.entropy / 4)
        if progress.rounds_held_back or progress.rounds_lost or drifted:
            text = (
                "The effective sample size collapsed: the particles are too few for the Newton "
                "steps, so the optimum was not reached. Raise particles or problem.temperature."
            )
            found.append(warning("sample_collapsed", text))
        if not (progress.entropy_error < 0.25 or progress.rounds_lost):
            text = (
                f"The annealing passes disagree (standard error {progress.entropy_error:.2g} in "
                "the entropy), so V^σ cannot be trusted. Raise particles or problem.temperature."
            )
            found.append(warning("passes_disagree", text))
        return found
