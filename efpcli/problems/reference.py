"""The reference measure g = e^(−U), against which entropy is taken."""

import math

import numpy as np

from efpcli.compiler.signature import Array


class Reference:
    """N(0, std² I). The user's own potential is a subclass."""

    gaussian = True

    def __init__(self, std: float, dimension: int) -> None:
        self.std = std
        self.dimension = dimension

    def potential(self, x: Array) -> Array:
        """U at each row of x, normalised so that e^(−U) integrates to 1."""
        squares = np.einsum("ij,ij->i", x, x, dtype=float)
        constant = self.dimension * math.log(2 * math.pi * self.std**2)
        return np.asarray((squares / self.std**2 + constant) / 2)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.std * rng.standard_normal((count, self.dimension))

    def callback(self, precision: str) -> int:
        """The address of native code for U, in the form of `Target.reference`; 0 if Gaussian."""
        return 0
