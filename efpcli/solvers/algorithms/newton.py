"""Newton's method on the means, with tempering, for a potential and a loss of some means.

Write F/λ = E V + L(E Φ). The cloud follows π ∝ g exp(−βV − θ·Φ), from g at β = 0 to the optimum,
where β = 1 and θ = ∇L. A stage raises β, takes Newton's steps in θ, which only reweight the points,
resamples them, and lets them walk and jump until they have forgotten where they were.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import Diverged, SettingError
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud, to_packs
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.bennett import bennett
from efpcli.numerics.mixture import GaussianMixture
from efpcli.numerics.weights import effective_share, normalised, systematic
from efpcli.problem.cost import AFFORDABLE, step_nanoseconds
from efpcli.problem.field.features import features_of
from efpcli.problem.field.field import Field, probe
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.algorithms.base import Algorithm, require_finite_sum, require_temperature
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.algorithms.tilting import (
    MeansLoss,
    Tilt,
    Tilted,
    Tilting,
    pull_to_another_phase,
)
from efpcli.solvers.diagnostics.entropy import Entropy, estimate_entropy
from efpcli.solvers.gibbs.modes import find_landmarks
from efpcli.solvers.gibbs.normaliser import normalise
from efpcli.solvers.gibbs.walkers import (
    FEWEST_PARTICLES,
    MOST_COORDINATES,
    Proposals,
    Walkers,
    halves,
    log_density,
    mixtures_for,
)
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.base import StepInfo
from efpcli.spec.schedule import window_of
from efpcli.spec.schema import Spec

_STAGES_ON_THE_WAY = 4
"""In an epoch, until the cloud has arrived. Its second half then comes sooner."""
_GRADIENTS = (100, 400)
"""Of a walk, at most: on the way, and after it."""
_EPOCHS = (80, 400)
"""The least and the greatest cap. Between them, it is what is affordable."""
_SEARCHES = (0, 2, 5)
"""The epochs after its arrival at which modes are searched for. Later ones double the epoch."""
_SEARCH_EFFORTS = (2.0, 8.0)
_SETTLING, _FEWEST_LATE = 6, 12
"""Epochs after its arrival that do not count, and the fewest that do."""
_LONG_WAY, _HASTE = 10, 1.5
"""Epochs after which the way counts as long, and the factor by which its strides then grow."""
_PATIENCE = 10
"""Epochs after which a fit that is not at rest is given up. It may have too many modes: the cloud
then floods into one after another, and θ never settles."""
_TOO_RUGGED = (
    "Newton's steps do not come to rest, as happens in a fit to noisy rows at a low temperature. "
    "Set algorithm to auto, which then takes Langevin steps."
)
_FOLLOWED = 10.0
"""The longest stride that walkers follow in one stage. Where they lag, θ overshoots."""
_PULLED, _RELEASED = 30, 100
"""Stages, at most, toward another phase and then within it."""


_LEFT = 0.3
"""Of the effective sample size: what a change of the problem itself must leave."""


class Reweighted(NamedTuple):
    """The optimum on a sample, after the problem has changed."""

    level: float
    """V^σ / λ, up to a constant."""
    cloud: Cloud
    logs: Array
    """With which the sample stands for the new problem's π, at the same β and θ."""


class Newton(Algorithm):
    """A weighted sample of π, and β and θ themselves."""

    scheduled = False

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.field = Field(problem.against_a_law(), spec.precision, team)
        count = spec.particles
        longest_walk = _GRADIENTS[1] * count * step_nanoseconds(problem, spec.precision)
        self.epochs = int(np.clip(AFFORDABLE / longest_walk, *_EPOCHS))
        self.sample = self._draws(generator(spec, "start"))
        """Each half of the walkers, and then as many draws, which see what those would miss."""
        self.logs = np.zeros(2 * count)
        self.walkers = Walkers(self.field, self.sample[:count], generator(spec, "noise"))
        self.cloud = self.walkers.cloud
        self.masses = super().weights()

        self.theta = np.zeros(problem.means.size)
        self.beta = np.zeros(())
        self.rests = np.ones((), bool)
        """Whether Newton's steps have caught up with β."""
        self.arrival = np.zeros((), int)
        """The first epoch that began at rest at β = 1, or else 0."""
        self.stride = np.zeros(())
        """By how many times its own length a step is prolonged."""
        self.last_step = np.zeros_like(self.theta)
        self._f = np.zeros_like(self.theta)

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        require_finite_sum(problem, "algorithm", "newton")
        require_temperature(spec, "algorithm", "newton")
        if spec.particles < FEWEST_PARTICLES:
            raise SettingError("particles", f"newton needs at least {FEWEST_PARTICLES}")

    @classmethod
    def kernels(cls, spec: Spec) -> list[tuple[Native, str]]:
        return [(Adaptive.kernel, spec.precision), (probe, spec.precision)]

    @classmethod
    def needs_residual(cls, spec: Spec) -> bool:
        return True

    def _draws(self, rng: np.random.Generator) -> Array:
        draws = rng.permutation(self.problem.reference.sample(rng, 2 * self.spec.particles))
        is_possible = self.field.tilt(Cloud.of(draws, self.spec.precision)) < 1e100
        return np.resize(draws[is_possible], draws.shape) if is_possible.any() else draws

    def state(self) -> dict[str, Array]:
        names = (
            "sample",
            "logs",
            "masses",
            "theta",
            "beta",
            "rests",
            "arrival",
            "stride",
            "last_step",
        )
        own = {f"newton_{name}": getattr(self, name) for name in names}
        return (
            super().state() | self.walkers.sampler.state() | own | {"weights": self.cloud.weights}
        )

    def weights(self) -> Array:
        return self.masses

    def entropy(self) -> Entropy:
        """Estimate H of the walkers, and add what their weights change of it.

        That is known exactly, as the walkers' density is.
        """
        x = self.cloud.points()
        even = estimate_entropy(x, self.problem)
        self._aim()
        logs = log_density(self.field, x) + self.problem.reference.potential(x)
        ratios = len(x) * self.masses
        change = ratios * np.log(ratios + 1e-300) + (ratios - 1) * np.nan_to_num(logs, neginf=0)
        return even._replace(value=even.value + float(change.mean()))

    def is_ready(self, epochs: int) -> bool:
        first = int(self.arrival) + _SETTLING
        return bool(self.arrival) and epochs >= max(2 * first, 2 * _FEWEST_LATE)

    def _tilting(self, points: Array, logs: Array, loss: MeansLoss | None) -> Tilting:
        cloud = Cloud.of(points, self.spec.precision)
        features = features_of(self.field, cloud)
        start = Tilt(float(self.beta), self.theta.copy())
        return Tilting(
            logs, self.field.tilt(cloud), features, start, loss or MeansLoss.of(self.problem)
        )

    def reweighting(self) -> Callable[[], Reweighted | None]:
        """Return a function that solves the problem as it then is, if the sample still can."""
        before = self._tilting(self.sample, self.logs, None)
        cloud = Cloud.of(self.sample, "float64")
        least = _LEFT * effective_share(normalised(before.logs)[0])

        def reweighted() -> Reweighted | None:
            now = self._tilting(self.sample, before.logs, None)
            now.logs -= (
                now.potential - before.potential + (now.features - before.features) @ self.theta
            )
            if not effective_share(normalised(now.logs)[0]) > least:
                return None
            found = replace(now).solved(now.start)
            level = now.loss.value(found.f) - found.tilt.theta @ found.f - found.log_z
            return (
                Reweighted(level, cloud.reweighted(found.weights), now.logs)
                if found.rests
                else None
            )

        return reweighted

    def take_up(self, found: Reweighted | None, epoch: int) -> None:
        """Go on after a change of the problem, or begin again if the sample cannot follow it."""
        if found:
            self.logs[:] = found.logs
            return
        self.sample[:] = self._draws(generator(self.spec, "start", epoch))
        for array in (self.logs, self.theta, self.beta, self.arrival):
            array[...] = 0
        self.rests[...] = True

    def _residual(self) -> Array:
        return np.asarray(self.problem.temperature * self.theta / self.problem.means.shares)

    def _aim(self) -> None:
        self.field.target.term_weight = float(self.beta)
        self.field.set_residual(self._residual())

    def _take_sample(self, mixtures: list[GaussianMixture], rng: np.random.Generator) -> None:
        """Join each half of the walkers with draws from its mixture, by Bennett's weights."""
        x = self.walkers.points()
        if not (mixtures and self.theta.size):
            self.sample[:] = np.repeat(x, 2, axis=0)
            self.logs[:] = 0
            return
        points, logs = [], []
        for mixture, half in zip(mixtures, halves(len(x)), strict=True):
            draws, here, there = Proposals.drawn(self.field, x[half], mixture, rng)
            points += [x[half], draws]
            logs.append(bennett(here, there).log_weights)
        self.sample[:] = np.vstack(points)
        self.logs[:] = np.concatenate(logs)

    def _search_effort(self) -> float:
        """Where a potential has shown several modes, it may well hide a narrow one."""
        modes = len(self.landmarks.means) - 1  # one law is the reference's
        has_several = modes > 1 and not self.problem.fits_rows
        return _SEARCH_EFFORTS[has_several]

    def _prolonged(self, tilting: Tilting, found: Tilted) -> Tilt:
        """Go beyond what the sample can tell, on a way that is long. The walkers then catch up."""
        beta, theta = found.tilt
        rise = beta - tilting.start.beta
        if found.rests and not rise:
            return found.tilt
        step = theta - tilting.start.theta
        changes = tilting.features @ np.column_stack([step, self.last_step])
        has_turned = np.cov(changes.T, aweights=found.weights)[0, 1] < 0
        self.last_step[:] = step
        self.stride *= 1 / _HASTE**2 if has_turned else _HASTE
        if theta.size:
            self.stride[...] = min(float(self.stride), _FOLLOWED)
        stride = float(self.stride)
        if rise * stride > 1 - beta:
            self.rests[...] = not theta.size
            return Tilt(1.0, theta + (1 - beta) / rise * step)
        return Tilt(beta + stride * rise, theta + stride * step)

    def _stage(
        self, rng: np.random.Generator, searches: bool, loss: MeansLoss | None = None
    ) -> None:
        tilting = self._tilting(self.sample, self.logs, loss)
        found = tilting.solved(tilting.raised() if self.rests else tilting.start)
        if not math.isfinite(found.value):
            raise Diverged
        self.rests[...] = found.rests
        self.beta[...], self.theta[:] = (
            self._prolonged(tilting, found) if self.stride else found.tilt
        )
        searches |= bool(self.stride > _FOLLOWED)
        self._f = found.f
        x = self.sample[systematic(found.weights, self.cloud.count, rng)]
        self.cloud.place(x)
        self._aim()

        mixtures = []
        if self.problem.dimension <= MOST_COORDINATES:
            self.field.f[:] = found.f
            if (
                searches
                or self.problem.likelihood
                or (self.problem.domain.compact and not self.arrival)
            ):
                effort = self._search_effort() if searches else 0
                self.landmarks = find_landmarks(self.field, x, self.landmarks, rng, effort)
            mixtures = mixtures_for(x, self.landmarks, rng)
        # A tilt by some means may be improper far out, where a hop would get lost.
        self.walkers.walk(mixtures, rng, _GRADIENTS[bool(self.arrival)], hops=not self.theta.size)
        self._take_sample(mixtures, rng)

    def _has_arrived(self) -> bool:
        return bool(self.beta == 1 and self.rests)

    def _follow(self, stages: int, rng: np.random.Generator, loss: MeansLoss | None = None) -> None:
        for _ in range(stages):
            self._stage(rng, searches=False, loss=loss)
            if self._has_arrived():
                break

    def _level(self, rng: np.random.Generator) -> float:
        """Return V^σ / λ, as it is at a stationary measure."""
        log_z = normalise(self.field, self.walkers.points(), self.landmarks, rng).log_z
        return MeansLoss.of(self.problem).value(self._f) - float(self.theta @ self._f) - log_z

    def _try_another_phase(self, rng: np.random.Generator) -> None:
        """Pull the means elsewhere, let them go, and keep the better of the two phases."""
        wide = self.problem.reference.sample(rng, self.cloud.count)
        features = [
            self._tilting(x, np.zeros(len(x)), None).features for x in (self.walkers.points(), wide)
        ]
        attraction = pull_to_another_phase(MeansLoss.of(self.problem), *features)
        if attraction is None:
            return
        first = {name: array.copy() for name, array in self.state().items()}
        f = self._f
        level = self._level(rng)
        with contextlib.suppress(Diverged, np.linalg.LinAlgError):  # it may get lost on the way
            self._follow(_PULLED, rng, attraction)
            self._follow(_RELEASED, rng)
            self._stage(rng, searches=True)
            self._follow(_RELEASED, rng)
            # Unless the means have come to rest, the level is that of no measure.
            if self._has_arrived() and self._level(rng) < level:
                return
        self.restore(first)
        self._f = f

    def epoch(self, number: int) -> StepInfo:
        rng = generator(self.spec, "stage", number)
        self.field.evaluations = 0
        if self.arrival:
            since = number - int(self.arrival)
            is_doubled = since > max(_SEARCHES) and number.bit_count() == 1
            self._stage(rng, searches=since in _SEARCHES or is_doubled)
            if not self.rests:  # as when a search has found a deep mode
                self._follow(_STAGES_ON_THE_WAY, rng)
                self.arrival[...] = number + 1
            elif since == 1 and not self.problem.is_convex and self.history:
                self._try_another_phase(rng)
        else:
            self.stride += number % _LONG_WAY == _LONG_WAY - 1
            self._follow(_STAGES_ON_THE_WAY, rng)
            if self._has_arrived():
                self.arrival[...] = number + 1
                self.stride[...] = 0

        if number >= _PATIENCE and self.problem.fits_rows and not self._has_arrived():
            raise Diverged(_TOO_RUGGED)

        # The particles are reported with the weights that give them the right means.
        tilting = self._tilting(self.walkers.points(), np.zeros(self.cloud.count), None)
        found = tilting.solved(tilting.start)
        self.masses[:] = found.weights
        self.cloud.weights[:] = to_packs(found.weights, self.spec.precision)
        if self.history:
            self.history.tally += np.column_stack(
                [self._f, self._residual(), np.ones_like(self._f)]
            )
            if number + 1 == window_of(number)[1]:
                means = self.history.tallied()
                if not self.problem.is_convex:  # its phase may drift, as where it breaks a symmetry
                    means[:] = found.f, self.problem.means.residual(found.f)
                self.history.close(number + 1, self.evenly_weighted(number), means)
        return StepInfo(self.field.evaluations)
