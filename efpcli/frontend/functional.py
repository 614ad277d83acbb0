"""Any F, as a function of the whole cloud: the paper's general Algorithm 1."""

import functools

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.frontend.checks.finite_differences import (
    PROBES,
    check_agreement,
    check_gradient,
    rounding_of,
    shift_for,
)
from efpcli.frontend.files.function import UserFunction
from efpcli.problem.domains.domain import Domain


class Functional:
    """A functional with the user's own `derivative` and `derivative_gradient`, in plain NumPy."""

    def __init__(self, function: UserFunction) -> None:
        self.function = function
        function.file.require("derivative", "derivative_gradient")
        self._by_hand = UserFunction.named(function.file, "derivative")

    def value(self, points: Array, weights: Array, data: Data | None) -> float:
        return float(self.function.array((), np.asarray(points, float), weights, data))

    def derivative(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array:
        """Return δF/δm (m, x) for each row of x."""
        arguments = np.asarray(x, float), np.asarray(points, float), weights, data
        return self._by_hand.array((len(x),), *arguments)

    def gradients(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array:
        """Return its gradient in x."""
        arguments = np.asarray(x, float), np.asarray(points, float), weights, data
        assert self._by_hand.gradient
        return self._by_hand.gradient.array(x.shape, *arguments)

    def check(self, domain: Domain, data: Data | None) -> None:
        """Check the gradient, and δF/δm itself, by which F changes as mass is moved."""
        x = domain.sample(np.random.default_rng(0), PROBES)
        weights = np.full(PROBES, 1 / PROBES)
        derivative = functools.partial(self.derivative, points=x, weights=weights, data=data)
        gradients = self.gradients(x + 0.1, x, weights, data)
        check_gradient(self._by_hand, derivative, gradients, x + 0.1)
        moves = np.eye(PROBES) - weights
        value = self.function.array((), x, weights, data)
        ahead, behind = (
            np.array([self.value(x, weights + sign * shift_for(value) * m, data) for m in moves])
            for sign in (1, -1)
        )
        measured = (ahead - behind) / (2 * shift_for(value))
        given = moves @ derivative(x)
        check_agreement(self._by_hand, given, measured, "functional", rounding_of(value))
