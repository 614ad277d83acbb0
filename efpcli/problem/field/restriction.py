"""F as a function of the masses on fixed points: a grid, a sample, or some atoms."""

from collections.abc import Callable

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.term import Cells


class Restriction:
    """F on n fixed points, but for its linear terms, which are the caller's to add."""

    def __init__(
        self,
        field: Field,
        cloud: Cloud,
        problem: MeasureProblem | None = None,
        cells: Cells | None = None,
        hold: bool | None = None,
    ) -> None:
        """Take the moment terms from a field without coupled terms, and those from a problem.

        `hold` is as for a `FeatureMatrix`.
        """
        self.means = field.problem.means
        self.points = cloud.points()
        self.features = FeatureMatrix(field, cloud, hold)
        self.coupled = (problem or field.problem).coupled_on(self.points, cells)

    def evaluate(self, masses: Array) -> tuple[float, Array, Array]:
        """Return F, δF/δm at each point, and the means."""
        f = self.features.mean(masses)
        value = self.means.value(f)
        derivative = self.features.energies(self.means.residual(f))
        for term in self.coupled:
            part = term.derivative(masses)
            value += term.value(masses, part)
            derivative += part
        return value, derivative, f

    def curvature(self, masses: Array, f: Array) -> Callable[[Array], Array]:
        """Return the Hessian in the masses, as a function of a change in them."""
        parts = [term.curvature(masses) for term in self.coupled]
        hessian = self.means.curvature(f)

        def times(change: Array) -> Array:
            of_means = self.features.energies(hessian @ self.features.mean(change))
            return sum((part(change) for part in parts), of_means)

        return times
