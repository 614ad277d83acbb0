"""What a model provides. Both of its kernels work on one block of particles and a range of rows.

`gradient(rows, x, residual, first, last, slope, energy, scratch, kept, keep)` sets
energy = Σ_k residual[k]·φ(x, z_k) for each particle, and slope to its gradient in x.

`predict(rows, x, weights, first, last, out, scratch, kept, keep)` adds
Σ_i weights[i] φ(x_i, z_k) to out[k].

If `keep` is set, `predict` leaves in `kept` a vector for each row and pack, and `gradient`
is next called at the same x, so it may use them instead of evaluating the features again.
"""

from dataclasses import dataclass

from efpcli.kernels.abi import Reals, Struct
from efpcli.kernels.jit import Kernel


@dataclass
class Rows(Struct):
    """The inputs z, a row each, and the sizes that a model's kernels need."""

    z: Reals
    inputs: int
    outputs: int
    dimension: int
    parameter: float


class Model:
    """Subclasses take `(settings, inputs, outputs)`: the spec's `problem.model`, and sizes."""

    gradient: Kernel
    predict: Kernel
    coordinates: list[str]
    """A name for each column of a particle."""
    scratch = 0
    """Vectors of working space that the kernels need."""
    parameter = 0.0
    """Passed to the kernels in `Rows`."""
    keeps = False
    """Whether the kernels make use of `kept`."""
    amplitude_limit: float | None = None
    """Set if φ(x) = clip(x_0, ±limit) φ(1, x_1, ...), which makes quadrature much cheaper."""
    affine = False
    """Whether φ is linear in x, so that the optimum has a closed form."""

    def raise_pending(self) -> None:
        """Raise an error that user's code met inside a kernel, where it could not be raised."""

    @staticmethod
    def numbered(name: str, count: int) -> list[str]:
        return [name] if count == 1 else [f"{name} {index + 1}" for index in range(count)]
