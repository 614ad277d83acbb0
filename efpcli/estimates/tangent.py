"""The tangent of F at a measure m̄, which bounds V^σ from below.

With W = δF/δm (m̄) and Z = ∫ exp(−W / λ) dg, Donsker and Varadhan's inequality gives, for every m,

    V^σ(m) ≥ F(m̄) − ⟨W, m̄⟩ − λ log Z + (what F(m) exceeds its tangent by).

Where F is convex that excess is never negative, so the rest is a lower bound on V*.
"""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.fields.field import Field
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import Cloud
from efpcli.problems.problem import Problem


class Tangent(NamedTuple):
    field: Field
    f: Array
    """The predictions of m̄."""
    theta: Array
    """Their residual, over λ."""
    intercept: float
    """F(m̄) − ⟨W, m̄⟩, in which a potential cancels."""

    def bound(self, log_z: float) -> float:
        return self.intercept - self.field.problem.settings.temperature * log_z


def tangent_at(field: Field, f: Array, pool: Cloud | None = None) -> Tangent:
    """Take the tangent at some predictions and, for pairs or a functional, at a pooled cloud.

    The field is left following that cloud.
    """
    problem = field.problem
    (train, loss), intercept = (problem.data.train, problem.loss), 0.0
    residual = loss.residual(f, train.y)
    if problem.coupling:
        assert pool
        field.follow(pool)
        intercept = Objective(problem, train, field.precision, field.team)(pool)
        intercept -= float(loss.value(field.f, train.y).mean())
        intercept -= float(pool.masses() @ field.energies(pool, gradient=0, term_weight=1.0))
    intercept += float(loss.value(f, train.y).mean()) - float(np.vdot(residual, f)) / len(f)
    return Tangent(field, f, residual / problem.settings.temperature, intercept)


def loss_excess(problem: Problem, f: Array, touched: Array) -> float:
    """Return by how much the loss at f exceeds its tangent at other predictions."""
    loss, y = problem.loss, problem.data.train.y
    rise = float(np.mean(loss.value(f, y) - loss.value(touched, y)))
    return rise - float(np.vdot(loss.residual(touched, y), f - touched)) / len(f)
