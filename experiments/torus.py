"""Kernel matching on the flat torus: F(m) is half the squared kernel distance from ten atoms."""

import numpy as np

dimension = 2
ATOMS = np.random.default_rng(0).uniform(0, 2 * np.pi, (10, 2))


def interaction(x, other, *, frequencies=5):
    """The kernel's Fourier coefficients fall as 1 / (1 + |k|) along each axis."""
    k = np.arange(1, frequencies + 1)
    waves = np.cos(np.outer(x, k)) * np.cos(np.outer(other, k))
    waves += np.sin(np.outer(x, k)) * np.sin(np.outer(other, k))
    return np.prod(1 + waves @ (2 / (1 + k)))


def potential(x, *, frequencies=5):
    def pull(point):
        return np.mean([interaction(point, atom, frequencies=frequencies) for atom in ATOMS])

    return np.mean([pull(atom) for atom in ATOMS]) / 2 - pull(x)
