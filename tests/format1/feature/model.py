import numpy as np

dimension = 2


def potential(t):
    """A helper, whatever its name suggests."""
    return 3 * np.sin(t)


def feature(x, z):
    return potential(x[1] * z[0] + x[0])


def feature_gradient(x, z):
    return 3 * np.cos(x[1] * z[0] + x[0]) * np.array([1.0, z[0]])


def reference(x):
    return np.sum(x**4, axis=1) / 4


def reference_gradient(x):
    return x**3
