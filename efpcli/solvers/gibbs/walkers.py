"""Points that move toward a Gibbs measure which stands still: by Hamiltonian steps, and by jumps.

A jump is a Metropolis step whose proposal is drawn from a mixture. Each half of a cloud is served
by the mixture that was fitted to the other half, so the Gibbs measure stays exactly stationary.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.noise import new_streams
from efpcli.numerics.mixture import GaussianMixture, Landmarks, gaussian_of
from efpcli.numerics.progress import tick
from efpcli.problem.field.field import Field
from efpcli.solvers.samplers.adaptive import STEP, Adaptive
from efpcli.spec.schema import InnerSpec

MOST_COORDINATES = 200
"""With more, a few thousand points cannot fit a law's matrix well enough for any draw to be
taken."""
FEWEST_PARTICLES = 16
"""Each half must have enough to fit one law."""
_MOST_FITTED = 2048
"""Points that a mixture is fitted to. More would cost time, and gain little."""
_LEAPS = (4, 48)
"""The fewest and the most of a trajectory. Between them, it is as long as the cloud is wide."""
_HOPS = 8
"""Between two trajectories. Along one axis each, they serve a product of wells."""
_FORGOTTEN = 0.1
"""The correlation with its start at which a cloud counts as new."""


def log_density(field: Field, x: Array) -> Array:
    """Return log(g exp(−δF/δm / λ)), whose integral is the Z of the field's present target."""
    with np.errstate(all="ignore"):
        energies = field.energies(Cloud.of(x, field.precision))
        logs = -energies / field.target.temperature - field.problem.reference.potential(x)
    return np.where(np.isfinite(logs), logs, -np.inf)


def halves(count: int) -> tuple[slice, slice]:
    return slice(count // 2), slice(count // 2, count)


def mixture_of(x: Array, landmarks: Landmarks, rng: np.random.Generator) -> GaussianMixture:
    return GaussianMixture.fitted(x[:_MOST_FITTED], landmarks, rng)


def mixtures_for(x: Array, landmarks: Landmarks, rng: np.random.Generator) -> list[GaussianMixture]:
    """Return the mixture that serves each half of a cloud, as it is fitted to the other."""
    return [mixture_of(x[other], landmarks, rng) for other in halves(len(x))[::-1]]


class Proposals(NamedTuple):
    """A draw for each point, and the log of the target over the mixture at both."""

    draws: Array
    here: Array
    there: Array

    @classmethod
    def drawn(
        cls, field: Field, x: Array, mixture: GaussianMixture, rng: np.random.Generator
    ) -> "Proposals":
        both = np.vstack([x, mixture.sample(rng, len(x))])
        logs = log_density(field, both) - mixture.log_density(both)
        return cls(both[len(x) :], logs[: len(x)], logs[len(x) :])

    def accepted(self, rng: np.random.Generator) -> Array:
        """Return the indices of the points that pass Metropolis's test."""
        with np.errstate(invalid="ignore"):
            return np.flatnonzero(-rng.exponential(size=len(self.here)) < self.there - self.here)


class Walkers:
    """A cloud with its sampler."""

    def __init__(self, field: Field, points: Array, rng: np.random.Generator) -> None:
        self.field = field
        self.cloud = Cloud.of(points, field.precision)
        self.sampler = Adaptive(InnerSpec(), field, self.cloud, new_streams(rng, len(points)))
        field.skip_own_pairs(False)

    def points(self) -> Array:
        return self.cloud.points().astype(float)

    def jump(self, mixtures: Sequence[GaussianMixture], rng: np.random.Generator) -> None:
        x = self.points()
        for mixture, half in zip(mixtures, halves(len(x)), strict=True):
            proposals = Proposals.drawn(self.field, x[half], mixture, rng)
            movers = proposals.accepted(rng)
            x[half][movers] = proposals.draws[movers]
        self.cloud.place(x)

    def _marks(self, whitening: Array) -> Array:
        """Return the whitened coordinates and the rank of the energy, as standard scores."""
        x = self.points()
        ranks = log_density(self.field, x).argsort().argsort()
        marks = np.column_stack([self.field.problem.domain.embedded(x) @ whitening, ranks])
        return np.asarray((marks - marks.mean(axis=0)) / (marks.std(axis=0) + 1e-300))

    def walk(
        self, mixtures: Sequence[GaussianMixture], rng: np.random.Generator, most: int, hops: bool
    ) -> None:
        """Move until the slowest correlation with the start has gone, or for so many gradients."""
        sampler = self.sampler
        shape = sampler.survey()
        sampler.take_up(shape)
        root = gaussian_of(self.field.problem.domain.embedded(self.points()))[1]
        whitening = np.linalg.inv(root).T[
            :, : self.cloud.count // 4
        ]  # more would correlate by chance
        start = self._marks(whitening)
        count, size = start.shape

        spent = 0
        while spent < most:
            tick()
            if mixtures:
                self.jump(mixtures, rng)
            across = 3 * shape.widths.max() / math.sqrt(2 * sampler.chains.tuning[STEP])
            leaps = math.ceil(rng.uniform(0.5, 1) * np.clip(across, *_LEAPS))
            sampler.trajectory(leaps)
            if hops:
                sampler.hop(_HOPS, rng)
            steps = leaps + 1 + (_HOPS + 1 if hops else 0)
            self.field.evaluations += steps * count
            spent += steps

            cross = start.T @ self._marks(whitening) / count
            slowest = np.linalg.eigvalsh(np.nan_to_num(cross + cross.T))[-1] / 2
            if slowest < _FORGOTTEN + math.sqrt(2 * size / count):  # what chance alone gives
                break
