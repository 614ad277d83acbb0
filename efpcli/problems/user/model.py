"""The model that a user's file defines: a feature map or a functional."""

import numbers

from efpcli.compiler.kernel import Native
from efpcli.data.table import numbered
from efpcli.errors import InputError, SettingError
from efpcli.problems.models.base import Model
from efpcli.problems.user import feature_map
from efpcli.problems.user.file import UserFile
from efpcli.problems.user.functional import UserFunctional
from efpcli.problems.user.reference import UserReference
from efpcli.spec.schema import ModelSpec

MOST_COORDINATES = 10_000
_compiled: dict[tuple[bytes, int, int, int], tuple[Native, Native]] = {}
"""By the file's text, so that a worker compiles it once for all its cells."""


def _dimension(file: UserFile, inputs: int) -> int:
    file.require("dimension")
    dimension = file.module.dimension
    if callable(dimension):
        with file.blamed("dimension"):
            dimension = dimension(inputs)
    if not (isinstance(dimension, numbers.Integral) and 1 <= int(dimension) <= MOST_COORDINATES):
        raise file.error("dimension", f"must be from 1 to {MOST_COORDINATES}, not {dimension!r}")
    return int(dimension)


def user_model(settings: ModelSpec, inputs: int, outputs: int) -> Model:
    if settings.path is None:
        raise SettingError("problem.model.path", "name the Python file that defines the model")
    file = UserFile(settings.path)
    if file.has("feature") == file.has("functional"):
        raise InputError(
            f"{file.path}: define either feature and feature_gradient, "
            "or functional, derivative and derivative_gradient"
        )
    dimension = _dimension(file, inputs)
    if file.has("functional"):
        model: Model = UserFunctional(file, dimension)
    else:
        model = Model(settings, inputs, outputs)
        key = (file.path.read_bytes(), dimension, inputs, outputs)
        if key not in _compiled:
            _compiled[key] = feature_map.kernels(file, dimension, inputs, outputs)
        model.gradient, model.predict = _compiled[key]
        model.density = True
    model.coordinates = numbered("x", dimension, " ")
    model.slowness = 100
    model.raise_pending = file.raise_pending  # type: ignore[method-assign]
    if file.has("reference") or file.has("reference_gradient"):
        model.own_reference = UserReference(file, dimension)
    return model
