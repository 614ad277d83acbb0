"""Whether a cloud is at equilibrium in its own field, and how much one sample of it scatters."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.field import Field

_MOST_POINTS, _MOST_WITH_ROWS = 1024, 256
"""The late epochs are averaged, so one need not be precise. A gradient over rows is dear."""


def _sample(field: Field, cloud: Cloud) -> Cloud:
    """Return the first particles, which keep their indices. A functional must be given all."""
    most = _MOST_WITH_ROWS if field.problem.rows > 1 else _MOST_POINTS
    whole = field.interpreted or cloud.count <= most
    return cloud if whole else Cloud.of(cloud.points()[:most], field.precision)


def virial(field: Field, cloud: Cloud) -> float:
    """Return E[(x − x̄)·∇W] / λd, or the domain's form of it, which is 1 at any equilibrium.

    Each half of the sample is measured from the centre of the other, so there is no bias. The field
    must follow the cloud.
    """
    some = _sample(field, cloud)
    domain = field.problem.domain
    if some.count < 4:
        return math.nan
    with np.errstate(all="ignore"):
        x = some.points().astype(float)
        forces = field.gradients(some) / field.target.temperature
        halves: list[Array] = [
            domain.imbalance(x[half::2], x[1 - half :: 2], forces[half::2]) for half in (0, 1)
        ]
        return 1 + float(np.vstack(halves).mean())


def loss_scatter(field: Field, cloud: Cloud) -> float:
    """Return the standard error of F over independent samples of this size, to first order.

    The field must follow the cloud.
    """
    with np.errstate(all="ignore"):
        return float(field.energies(_sample(field, cloud)).std()) / math.sqrt(cloud.count)
