"""Kernel mean matching. Particles repel each other and are drawn to the data, by one kernel.

F(m) is half the squared maximum mean discrepancy from the data, less a constant that the data fix.
"""

import numpy as np


def dimension(inputs):
    return inputs


def interaction(x, other, *, width=0.6):
    return np.exp(-np.sum((x - other) ** 2) / (2 * width**2))


def potential(x, z, *, width=0.6):
    return -interaction(x, z, width=width)
