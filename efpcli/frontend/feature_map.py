"""A feature that cannot be traced, with the user's `feature_gradient(x, z)`, compiled by Numba."""

import functools
import inspect
import math
from typing import Any, cast

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import numbered
from efpcli.errors import SettingError
from efpcli.frontend.checks.finite_differences import PROBES, check_gradient
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.formulas import probes
from efpcli.jit.compiler.fingerprint import digest
from efpcli.jit.compiler.kernel import AllocatingKernel, Function, Native, timed
from efpcli.jit.compiler.primitives import scalars
from efpcli.jit.compiler.signature import LANES, Reals
from efpcli.jit.kernels.cloud import BLOCK
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.base import GradientBlock, MeanBlock, Model, Rows
from efpcli.spec.frozen import content_of
from efpcli.spec.siblings import with_siblings


def check_feature_gradient(feature: UserFunction, dimension: int, inputs: int) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(PROBES, dimension))
    z = rng.uniform(size=(PROBES, inputs))

    def at(function: UserFunction, shape: tuple[int, ...], points: Array) -> Array:
        return np.array([function.array(shape, *pair) for pair in zip(points, z, strict=True)])

    assert feature.gradient
    gradient = at(feature.gradient, (dimension,), x)
    check_gradient(feature, functools.partial(at, feature, ()), gradient, x)


def _jit(function: Function) -> Function:
    import numba

    return cast(Function, numba.njit(error_model="numpy")(function))


def _compile(feature: UserFunction) -> tuple[Any, Any]:
    import numba
    from numba.extending import register_jitable

    file = feature.file
    for module in file.modules.loaded.values():
        vars(module)["__builtins__"]["print"] = print  # Numba knows no other
        for value in list(vars(module).values()):
            if inspect.isfunction(value) and value.__module__ == module.__name__:
                register_jitable(error_model="numpy")(value)
    compiled: list[Any] = []
    for one in filter(None, (feature, feature.gradient)):
        for key in file.parameters.keys() & one.defaults.keys():
            reason = f"reaches {one.name} only if that can be traced"
            raise SettingError(f"{file.key}.{key}", reason)
        with one.blamed():
            compiled.append(_jit(getattr(one.function, "py_func", one.function)))
            compiled[-1].compile((numba.float64[::1], numba.float64[::1]))
    return compiled[0], compiled[1]


def _kernels(function: UserFunction, dimension: int, inputs: int) -> tuple[Native, Native]:
    """Compile the model's gradient and prediction. They work in float64, a particle at a time."""
    with timed():
        feature, feature_gradient = _compile(function)

    # An exception cannot leave a kernel. NaN can, and stops the run as diverged.
    @_jit
    def add_gradients(point: Array, z: Array, r: float, sums: Array) -> None:
        try:
            gradients = feature_gradient(point, z)
            for j in range(dimension):
                sums[j] += r * gradients[j]
        except Exception:
            sums.fill(math.nan)

    @_jit
    def value(point: Array, z: Array) -> float:
        try:
            return float(feature(point, z))
        except Exception:
            return math.nan

    @_jit
    def read(point: Array, lanes: Reals, z: Array, row: Reals) -> None:
        """Fill the arguments, before every call: the last one may have written into them."""
        for j in range(dimension):
            point[j] = lanes[j * LANES]
        for j in range(inputs):
            z[j] = row[j]

    def gradient(rows: Rows, block: GradientBlock) -> None:
        point = np.empty(dimension)
        z = np.empty(inputs)
        sums = np.empty(dimension + 1)
        for particle in range(BLOCK):
            start = particle // LANES * dimension * LANES + particle % LANES
            sums.fill(0.0)
            for k in range(block.first, block.last):
                read(point, scalars(block.x) + start, z, rows.z + k * inputs)
                add_gradients(point, z, block.residual[k], sums)
                read(point, scalars(block.x) + start, z, rows.z + k * inputs)
                sums[dimension] += block.residual[k] * value(point, z)
            for j in range(dimension):
                scalars(block.gradient)[start + j * LANES] = sums[j]
            scalars(block.energy)[particle] = sums[dimension]

    def predict(rows: Rows, block: MeanBlock) -> None:
        point = np.empty(dimension)
        z = np.empty(inputs)
        for particle in range(BLOCK):
            weight = scalars(block.weights)[particle]
            if weight != 0:
                start = particle // LANES * dimension * LANES + particle % LANES
                for k in range(block.first, block.last):
                    read(point, scalars(block.x) + start, z, rows.z + k * inputs)
                    block.out[k] += weight * value(point, z)

    return AllocatingKernel(gradient), AllocatingKernel(predict)


_compiled: dict[str, tuple[Native, Native, UserFunction]] = {}
"""By the code and its values, so that a worker compiles once for all its cells."""


class ScalarModel(Model):
    """A feature that Numba evaluates for one particle and one row at a time."""

    slowness = 100

    def __init__(self, feature: UserFunction, domain: Domain, inputs: int) -> None:
        file = feature.file
        self.outputs = 1
        self.feature = feature
        self.coordinates = numbered("x", domain.dimension, " ")
        sources = [content_of(path) for path in with_siblings(file.path)]
        sources += [file.stamp().encode()]
        key = digest(
            sources, domain.dimension, inputs, self.values(*probes(domain, inputs)).tolist()
        )
        if key not in _compiled:
            _compiled[key] = *_kernels(feature, domain.dimension, inputs), feature
        self.gradient, self.predict, _ = _compiled[key]

    def values(self, x: Array, z: Array) -> Array:
        return np.array([[self.feature.array((), *pair)] for pair in zip(x, z, strict=True)])
