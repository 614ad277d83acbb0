"""F as a function of the masses on fixed points: a grid, a sample, or some atoms."""

from collections.abc import Callable, Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field
from efpcli.problem.terms.term import Cells, OnPoints, Term


class Restriction:
    """F on n fixed points, but for its linear terms, which are the caller's to add."""

    def __init__(
        self,
        field: Field,
        cloud: Cloud,
        coupled: Sequence[Term] = (),
        cells: Cells | None = None,
        whole: bool = False,
    ) -> None:
        """Take the moment term from a field that has no coupled terms, and add some.

        With `whole`, the features are held as a matrix however many they are.
        """
        self.moment = field.problem.moment
        self.points = cloud.points()
        self.features = FeatureMatrix(field, cloud, whole or None)
        self.coupled: list[OnPoints] = [term.on_points(self.points, cells) for term in coupled]

    def evaluate(self, masses: Array) -> tuple[float, Array, Array]:
        """Return F, δF/δm at each point, and the predictions."""
        value = 0.0
        slope = np.zeros(len(masses))
        f = self.features.mean(masses)
        if self.moment:
            value += self.moment.at(f)
            slope += self.features.energies(self.moment.residual(f))
        for term in self.coupled:
            derivative = term.derivative(masses)
            value += term.value(masses, derivative)
            slope += derivative
        return value, slope, f

    def curvature(self, masses: Array, f: Array) -> Callable[[Array], Array]:
        """Return the Hessian in the masses, as a function of a change in them."""
        parts = [term.curvature(masses) for term in self.coupled]
        if self.moment:
            bends = self.moment.bends(f)

            def of_moment(change: Array) -> Array:
                change_in_f = self.features.mean(change)
                return self.features.energies(np.einsum("kcd,kd->kc", bends, change_in_f))

            parts.insert(0, of_moment)
        return lambda change: sum((part(change) for part in parts), np.zeros(len(change)))
