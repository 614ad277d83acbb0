"""A function that cannot be traced. Where it needs no gradient, as on a list, it is called."""

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.files.file import UserFile, keyword_defaults
from efpcli.frontend.formulas import Arguments, probes
from efpcli.jit.kernels.machine import require_memory
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import normalised
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.points import Points
from efpcli.problem.domains.reference import Uniform
from efpcli.problem.terms.models.in_numpy import NumpyModel


class CalledModel(NumpyModel):
    """A function of a point and a row. It is called once for each pair, and its values are kept."""

    def __init__(
        self, file: UserFile, name: str, arguments: Arguments, domain: Domain, inputs: int
    ) -> None:
        self.file = file
        self.name = name
        self.arguments = arguments
        self.inputs = inputs
        self.coordinates = domain.names
        self._known: dict[bytes, dict[bytes, Array]] = {}
        self._learned: list[object] = []
        self._spelt = domain.candidate if isinstance(domain, Points) else np.copy
        first = probes(domain, 0)[0][0] if domain.points is None else domain.points[0]
        row = first if name == "interaction" else np.full(inputs, 0.5)
        with file.blamed(name), file.first_call(name):
            self.shape = np.asarray(self._call(first, row), float).shape
        self.outputs = int(np.prod(self.shape))
        if name != "feature" and self.outputs != 1:
            raise file.error(name, f"must return one number, not shape {self.shape}. Use np.sum")

    def _call(self, point: Array, row: Array) -> Array:
        second = self._spelt(row) if self.name == "interaction" else row.copy()
        found: Array = self.file.function(self.name)(*self.arguments(self._spelt(point), second))
        if found is None:
            raise self.file.error(self.name, "returns nothing")
        return found

    def values(self, x: Array, z: Array) -> Array:
        tick()
        found = np.empty((len(x), self.outputs))
        with self.file.blamed(self.name), self.file.first_call(self.name):
            for case, (point, row) in enumerate(zip(x, z, strict=True)):
                found[case] = np.reshape(self._call(point, row), self.outputs)
        return found

    def table(self, x: Array, z: Array) -> Array:
        wanted = {key for one in self.file.behind(self.name) for key in keyword_defaults(one)}
        learned = [one.tolist() for key, one in self.file.live.values.items() if key in wanted]
        if learned != self._learned:
            self._known = {}
            self._learned = learned
        known = self._known.setdefault(z.tobytes() + bytes(str(len(z)), "ascii"), {})
        keys = [point.tobytes() for point in x]
        missing = {key: place for place, key in enumerate(keys) if key not in known}
        size = 8 * (len(known) + len(missing)) * len(z) * self.outputs
        require_memory(size, "problem.domain", f"the values of {self.name} at its points")
        known.update(zip(missing, super().table(x[list(missing.values())], z), strict=True))
        return np.array([known[key] for key in keys]).reshape(len(x), len(z), self.outputs)


class ListedReference(Uniform):
    """The masses e^(−U) of the user's `reference` on a list of points, scaled to the sum 1."""

    def __init__(self, file: UserFile, domain: Points) -> None:
        super().__init__(domain)
        self.model = CalledModel(file, "reference", lambda x, z: (x,), domain, 0)
        self._log_total = 0.0
        self._log_total = normalised(-self.potential(domain.points))[1]
        if not np.isfinite(self._log_total):
            raise file.error("reference", "must be a number at every point, and finite at some")

    def potential(self, x: Array) -> Array:
        return np.asarray(self.model.table(x, np.zeros((1, 0)))[:, 0, 0] + self._log_total)
