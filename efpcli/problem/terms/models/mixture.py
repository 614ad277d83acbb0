"""A mixture of Gaussian bumps: φ(x, z) is the density of N(x, bandwidth² I) at z."""

import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.data.tables.table import numbered
from efpcli.errors import SettingError
from efpcli.jit.tracing.graph import Graph
from efpcli.jit.tracing.symbols import symbols
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.spec.schema import ModelSpec, ProblemSpec

_USUAL_BANDWIDTH = 0.3
"""Of rows that are scaled to the variance 1."""


class Mixture(TracedModel):
    """A particle is the centre of one Gaussian."""

    density = True

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        if outputs != 1:
            raise SettingError("problem.model.kind", f"a mixture has one output, not {outputs}")

        bandwidth = settings.bandwidth or _USUAL_BANDWIDTH

        def bump(graph: Graph, x: Any, z: Any) -> Any:
            graph.limit = math.inf
            variance = symbols(graph.parameter("bandwidth", bandwidth)) ** 2
            log_height = np.log(2 * np.pi * variance) * (-inputs / 2)
            return np.exp(np.sum((x - z) ** 2) * (-0.5 / variance) + log_height)

        super().__init__(bump, inputs, inputs)
        self.coordinates = numbered("centre", inputs, " ")


def data_units(settings: ProblemSpec, encoding: Encoding, dimension: int) -> tuple[Array, Array]:
    """Return each coordinate's origin and unit: the data's, for a mixture's centre."""
    ends = np.outer([0.0, 1.0], np.ones(dimension))
    zero, one = encoding.inputs_in_units(ends) if settings.model.kind == "mixture" else ends
    return zero, one - zero
