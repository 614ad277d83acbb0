import numpy as np
from scale import SCALE


def dimension(inputs):
    return inputs + 4


def feature(x, z, *, gain=1.0):
    return SCALE * x[0] * np.tanh(gain * x[4:] @ z + x[1:4].sum())


def potential(x):
    return 0.01 * np.sum(x**2)


def metrics(particles, weights, data):
    return {"reach": abs(particles).max()}
