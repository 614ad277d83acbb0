"""A function that cannot be traced. Where it needs no gradient, as on a list, it is called."""

from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.files.function import UserFunction, one_number
from efpcli.frontend.formulas import Arguments, probes
from efpcli.jit.kernels.machine import require_memory
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import normalised
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.points import Points
from efpcli.problem.domains.reference import Uniform
from efpcli.problem.terms.models.in_numpy import NumpyModel


def first_point(domain: Domain) -> Array:
    return np.asarray((probes(domain, 0)[0] if domain.points is None else domain.points)[0])


class CalledModel(NumpyModel):
    """A function of a point and a row. It is called once for each pair, and its values are kept."""

    def __init__(
        self, function: UserFunction, arguments: Arguments, domain: Domain, row: Array
    ) -> None:
        """`row` is one on which it is tried, for its shape."""
        self.function = function
        self.arguments = arguments
        self.inputs = len(row)
        self.coordinates = domain.names
        self._known: dict[bytes, dict[bytes, Array]] = {}
        self._learned: list[object] = []
        self._spelt = domain.candidate

        self.shape = np.shape(self._call(first_point(domain), row))
        self.outputs = int(np.prod(self.shape))

    def _call(self, point: Array, row: Array) -> Any:
        return self.function(*self.arguments(self._spelt(point), row))

    def values(self, x: Array, z: Array) -> Array:
        tick()
        found = np.empty((len(x), self.outputs))
        with self.function.blamed():
            for case, (point, row) in enumerate(zip(x, z, strict=True)):
                found[case] = np.reshape(self._call(point, row), self.outputs)
        return found

    def table(self, x: Array, z: Array) -> Array:
        live = self.function.file.live.values
        learned = [live[key].tolist() for key in self.function.defaults if key in live]
        if learned != self._learned:
            self._known = {}
            self._learned = learned

        known = self._known.setdefault(z.tobytes() + bytes(str(len(z)), "ascii"), {})
        keys = [point.tobytes() for point in x]
        missing = {key: place for place, key in enumerate(keys) if key not in known}
        size = 8 * (len(known) + len(missing)) * len(z) * self.outputs
        require_memory(size, "problem.domain", f"the values of {self.function.name} at its points")
        known.update(zip(missing, super().table(x[list(missing.values())], z), strict=True))
        return np.array([known[key] for key in keys]).reshape(len(x), len(z), self.outputs)


class ListedReference(Uniform):
    """The masses e^(−U) of the user's `reference` on a list of points, scaled to the sum 1."""

    def __init__(self, function: UserFunction, domain: Points) -> None:
        super().__init__(domain)
        self.model = CalledModel(one_number(function), lambda x, z: (x,), domain, np.zeros(0))
        self._log_total = 0.0
        self._log_total = normalised(-self.potential(domain.points))[1]
        if not np.isfinite(self._log_total):
            raise function.error("must be a number at every point, and finite at some")

    def potential(self, x: Array) -> Array:
        return np.asarray(self.model.table(x, np.zeros((1, 0)))[:, 0, 0] + self._log_total)
