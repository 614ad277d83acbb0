"""The reference measure g = e^(−U), against which entropy is taken."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.problem.domains.domain import Domain


class Reference:
    """N(0, std² I). The uniform law and the user's own potential are subclasses."""

    gaussian = True
    is_law = True
    error = 0.0
    """A bound on that of its constant, in nats, where that was estimated."""
    can_vanish = False
    """Whether U may be infinite somewhere on the domain."""

    def __init__(self, std: float, dimension: int) -> None:
        self.std = std
        self.dimension = dimension
        self.name = f"N(0, {'' if std == 1 else f'{std:g}² '}I)"

    def potential(self, x: Array) -> Array:
        """Return U at each row of x, normalised so that e^(−U) integrates to 1."""
        squares = np.einsum("ij,ij->i", x, x, dtype=float)
        constant = self.dimension * math.log(2 * math.pi * self.std**2)
        return np.asarray((squares / self.std**2 + constant) / 2)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.std * rng.standard_normal((count, self.dimension))

    def gradients(self, x: Array) -> Array:
        """Return the gradient of U at each row of x."""
        return x / self.std**2


class Uniform(Reference):
    """The uniform law on a compact domain."""

    gaussian = False

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain.length, domain.dimension)
        self.domain = domain
        self.name = f"uniform on the {domain.name}"

    def potential(self, x: Array) -> Array:
        return np.full(len(x), self.domain.log_volume)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.domain.sample(rng, count)

    def gradients(self, x: Array) -> Array:
        return np.zeros_like(x)


class Lebesgue(Uniform):
    """The measure dx, against which the entropy is ∫ m log m. Its draws are only a start."""

    is_law = False

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.std = domain.length if domain.compact else 1.0
        self.name = "Lebesgue's measure"

    def potential(self, x: Array) -> Array:
        return np.zeros(len(x))


def plain_law(domain: Domain, width: float | str) -> Reference:
    """Return the uniform law, or N(0, width² I) where there is none. The width may be `inf`."""
    if isinstance(width, str):
        return Lebesgue(domain)
    return Uniform(domain) if domain.compact else Reference(width, domain.dimension)
