"""Kernel mean matching: F(m) is half the squared maximum mean discrepancy from the data.

Particles repel each other and are drawn to the data, both through a Gaussian kernel.
`data.z` has a row for each data point.
"""

import numpy as np

WIDTH = 0.6


def dimension(inputs):
    return inputs


def kernel(a, b):
    squares = np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T
    return np.exp(-squares / (2 * WIDTH**2))


def difference(particles, weights, data):
    """The particles minus the data, as one signed measure."""
    count = len(data.z)
    return np.vstack([particles, data.z]), np.concatenate([weights, np.full(count, -1 / count)])


def functional(particles, weights, data):
    points, masses = difference(particles, weights, data)
    return masses @ kernel(points, points) @ masses / 2


def derivative(x, particles, weights, data):
    points, masses = difference(particles, weights, data)
    return kernel(x, points) @ masses


def derivative_gradient(x, particles, weights, data):
    points, masses = difference(particles, weights, data)
    pulls = kernel(x, points) * masses
    return (pulls @ points - pulls.sum(axis=1)[:, None] * x) / WIDTH**2
