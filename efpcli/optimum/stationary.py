"""Stationary measures of any F on fixed points, by Newton's method.

A measure is held by its field w, as m ∝ base × exp(−w / λ), and is stationary when w = δF/δm (m).
With C the covariance under m and H the curvature of F, a step solves (1 + HC / λ) s = δF/δm − w
by conjugate gradients. It stops at a direction in which V^σ curves down, and must lower V^σ.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates.budget import tick
from efpcli.fields.features import FeatureMatrix
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.resample import normalised
from efpcli.problems.problem import Problem

_TOLERANCE = 1e-8
"""In λ: the gap between a measure and its tangent's bound, at which it counts as stationary."""
_MOST_DIRECTIONS = 60
"""Of conjugate gradients. An inexact step serves, since a line search follows."""


class State(NamedTuple):
    field: Array
    masses: Array
    loss: float
    """F, but for the potential, which the base holds."""
    value: float
    """V^σ."""
    pull: Array
    """δF/δm − w, less its mean."""
    f: Array | None
    stationary: bool = False


class Nodes:
    """F but for its potential, on fixed points."""

    def __init__(
        self, field: Field, cloud: Cloud, problem: Problem, pairs: Array | None = None,
        whole: bool = False,
    ) -> None:  # fmt: skip
        """`field` is that of the features, and `pairs` is the interaction's matrix.

        With `whole`, the features are held as a matrix however many they are.
        """
        self.problem, self.pairs, self.points = problem, pairs, cloud.points()
        self.features = (
            FeatureMatrix(field, cloud, whole or None) if problem.model.predicts else None
        )

    def derivative(self, masses: Array) -> Array:
        """Return the functional's δF/δm at each point."""
        assert self.problem.functional
        data = self.problem.shown_train
        return self.problem.functional.derivative(self.points, self.points, masses, data)

    def evaluate(self, masses: Array) -> tuple[float, Array, Array | None]:
        """Return F, δF/δm at each point, and the predictions."""
        problem, loss, slope, f = self.problem, 0.0, np.zeros(len(masses)), None
        if self.features:
            f, y = self.features.mean(masses), problem.data.train.y
            loss += float(problem.loss.value(f, y).mean())
            slope += self.features.energies(problem.loss.residual(f, y))
        if self.pairs is not None:
            slope += (felt := self.pairs @ masses)
            loss += float(masses @ felt) / 2
        if problem.functional:
            loss += problem.functional.value(self.points, masses, problem.shown_train)
            slope += self.derivative(masses)
        return loss, slope, f

    def at(self, log_base: Array, field: Array, temperature: float) -> State:
        masses, log_z = normalised(log_base - field / temperature)
        masses[masses < 1e-200] = 0  # subnormal numbers are slow
        loss, slope, f = self.evaluate(masses)
        value, pull = loss - float(masses @ field) - temperature * log_z, slope - field
        return State(field, masses, loss, value, pull - masses @ pull, f)

    def _curvature(self, state: State) -> Callable[[Array], Array]:
        """Return HC, as a function of a change in the field that has the mean 0."""
        problem, masses = self.problem, state.masses
        bends = None if state.f is None else problem.loss.curvature(state.f, problem.data.train.y)
        before = self.derivative(masses) if problem.functional else 0.0

        def times(change: Array) -> Array:
            moved, found = masses * change, np.zeros(len(change))
            if self.features and bends is not None:
                change_in_f = self.features.mean(moved)
                found += self.features.energies(np.einsum("kcd,kd->kc", bends, change_in_f))
            if self.pairs is not None:
                found += self.pairs @ moved
            if problem.functional:
                shift = 1e-6 / max(float(abs(moved).sum()), 1e-100)
                found += (self.derivative(masses + shift * moved) - before) / shift
            return np.asarray(found - masses @ found)

        return times

    def _step(self, state: State, temperature: float) -> Array:
        times, masses, rest = self._curvature(state), state.masses, state.pull
        step, way, first = 0 * rest, rest, float(masses @ rest**2)
        size = first
        for turn in range(_MOST_DIRECTIONS):
            image = way + times(way) / temperature
            bend = float(masses @ (way * image))
            if not bend > 1e-9 * float(masses @ way**2):
                return step if turn else state.pull
            step, rest = step + size / bend * way, rest - size / bend * image
            size, before = float(masses @ rest**2), size
            if size < 1e-5 * first:
                break
            way = rest + size / before * way
        return np.asarray(step)

    def settle(
        self, log_base: Array, field: Array, temperature: float, steps: int = 200,
        allowed: Callable[[Array], bool] = lambda masses: True,
    ) -> State:  # fmt: skip
        """Descend until the measure is stationary, among masses that are `allowed`."""
        state = self.at(log_base, field, temperature)
        for _ in range(steps):
            tick()
            logs = log_base - state.field / temperature
            gap = normalised(logs - state.pull / temperature)[1] - normalised(logs)[1]
            if not gap > _TOLERANCE:
                return state._replace(stationary=math.isfinite(gap))
            slack = 1e-14 * (abs(state.loss) + float(abs(state.field) @ state.masses))
            ways, held = (self._step(state, temperature), state.pull), False
            for way, halvings in itertools.product(ways, range(40)):
                ahead = state.field + way / 2**halvings
                if not allowed(normalised(log_base - ahead / temperature)[0]):
                    held = True
                elif (trial := self.at(log_base, ahead, temperature)).value <= state.value + slack:
                    break
            else:
                return state._replace(stationary=gap < 1e4 * _TOLERANCE)
            state, fall = trial, state.value - trial.value
            if held or (fall < _TOLERANCE * temperature and gap < 1e4 * _TOLERANCE):
                return state._replace(stationary=not held)
        return state
