"""The annealing path to μ ∝ g exp(−E), with E = Φθ / K + the other terms of F over λ.

Particles are carried along μ^share × start^(1 − share). The start is N(0, width² I), which may be
wider than g: far modes have almost no mass under g, and would appear only at the very end of a
path from there. On a compact domain the start is uniform.
"""

from efpcli.aliases import Array
from efpcli.problem.field.field import Field


def aim(field: Field, theta: Array, share: float = 1.0, width: float = 1.0) -> None:
    """Aim the field at one point of the path."""
    reference = field.problem.reference
    target = field.target
    field.set_residual(share * theta)
    target.temperature = 1.0
    target.reference_weight = share
    target.term_weight = share / field.problem.temperature
    if not field.problem.domain.compact:
        target.stiffness = share * reference.gaussian / reference.std**2 + (1 - share) / width**2
