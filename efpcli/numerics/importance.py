"""Importance sampling from a mixture of Student laws, which fits itself to its target.

The refits are the population Monte Carlo of Cappé, Douc, Guillin, Marin and Robert (2008). Where
the weights stay uneven, new laws are put at the heaviest draws, after Raftery and Bao (2010).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.progress import tick
from efpcli.numerics.student import Student
from efpcli.numerics.weights import effective_share, normalised

Function = Callable[[Array], Array]
_EVEN_SHARE = 0.1
"""Of the draws are spread evenly over the laws, so that one that seems light can show its mass."""
_DEFENSIVE_SHARE = 0.04
"""Of the draws come from the wide laws. Without them a point in the tails could never leave."""
_GOOD = 0.6
"""The effective share of the draws at which more refits would gain less than they cost."""
_NEGLIGIBLE = 1e-5
"""A share of a law's mass, or of the whole, that no fit depends on."""
_CHUNK = 8192
"""Draws whose arrays stay in cache."""


class Sample(NamedTuple):
    """Draws from a proposal, each with the log of the target's density over the proposal's."""

    points: Array
    logs: Array

    @property
    def weights(self) -> Array:
        return normalised(self.logs)[0]

    @property
    def log_mass(self) -> float:
        """The estimate of the log of the target's integral."""
        return normalised(self.logs)[1] - math.log(len(self.logs))

    @property
    def error(self) -> float:
        """The standard error of `log_mass`, or a little more."""
        return float(np.sqrt(np.sum(self.weights**2)))

    @property
    def evenness(self) -> float:
        return float(np.nan_to_num(effective_share(self.weights)))


@dataclass(frozen=True)
class Proposal:
    """A mixture of fitted laws, each with its share of the target's mass, and of some wide ones."""

    target: Function
    """The log density that it stands for, up to a constant."""
    laws: Sequence[Student]
    masses: Array
    wide: Sequence[Student] = ()

    def _shares(self) -> Array:
        fitted = (1 - _EVEN_SHARE) * self.masses + _EVEN_SHARE / len(self.laws)
        shares = np.r_[fitted, [_DEFENSIVE_SHARE / len(self.wide) for _ in self.wide]]
        return np.asarray(shares / shares.sum())

    def _parts(self, x: Array) -> Array:
        """Return each law's share of the density, as logarithms (laws, n)."""
        logs = np.array([law.log_density(x) for law in (*self.laws, *self.wide)])
        return np.asarray(logs + np.log(self._shares())[:, None])

    def log_weights(self, x: Array) -> Array:
        """Return the log of the target over the proposal, which is −∞ where it is not a number."""
        found = np.empty(len(x))
        for start in range(0, len(x), _CHUNK):
            tick()
            some = x[start : start + _CHUNK]
            found[start : start + _CHUNK] = self.target(some) - _log_sum(self._parts(some))
        return np.where(np.isfinite(found), found, -np.inf)

    def points(self, rng: np.random.Generator, count: int) -> Array:
        """Draw independent points."""
        counts = rng.multinomial(count, self._shares())
        laws = zip((*self.laws, *self.wide), counts, strict=True)
        return np.vstack([law.sample(rng, n) for law, n in laws])[rng.permutation(count)]

    def sample(self, rng: np.random.Generator, count: int) -> Sample:
        x = self.points(rng, count)
        return Sample(x, self.log_weights(x))

    def _refitted(self, sample: Sample) -> "Proposal":
        """Refit each law to the draws that it answers for."""
        parts = self._parts(sample.points)[: len(self.laws)]
        owned = np.nan_to_num(np.exp(parts - _log_sum(parts)) * sample.weights)
        masses = owned.sum(axis=1)
        laws = list(self.laws)
        for k in np.flatnonzero(masses > 1e-200):
            own = owned[k] > _NEGLIGIBLE * owned[k].max()
            laws[k] = laws[k].refitted(sample.points[own], owned[k, own] / owned[k, own].sum())
        return replace(self, laws=laws, masses=masses / masses.sum())

    def _grown(self, sample: Sample, count: int) -> "Proposal":
        """Add laws at the heaviest draws, each shaped as the one that covers it best."""
        places = sample.points[np.argsort(-sample.logs)[:count]]
        parents = self._parts(places)[: len(self.laws)].argmax(axis=0)
        laws = list(self.laws)
        for place, k in zip(places, parents, strict=True):
            parent = laws[k]
            mean = parent.atlas.coordinates(place[None], parent.origin)[0]
            laws.append(replace(parent, mean=mean))
        masses = np.r_[self.masses, np.full(count, 1 / (count + len(self.laws)))]
        return replace(self, laws=laws, masses=masses / masses.sum())

    def adapted(
        self, rng: np.random.Generator, draws: int, rounds: int, most_laws: int
    ) -> tuple["Proposal", Sample]:
        """Refit until the weights are even, or for so many rounds. Returns the last draws too."""
        proposal = self
        for number in range(rounds):
            sample = proposal.sample(rng, draws)
            if not sample.evenness:
                break
            proposal = proposal._refitted(sample)
            if sample.evenness > _GOOD:
                break
            room = most_laws - len(proposal.laws)
            if room > 0 and 0 < number < rounds - 2:
                proposal = proposal._grown(sample, min(room, number + 1))
        return proposal, sample

    def pruned(self) -> "Proposal":
        """Drop the laws that have no mass to speak of."""
        kept = np.flatnonzero(self.masses > _NEGLIGIBLE)
        return replace(self, laws=[self.laws[k] for k in kept.tolist()], masses=self.masses[kept])


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(logs - top).sum(axis=0)))
