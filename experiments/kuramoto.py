"""Phases on a circle that attract each other: the mean-field model of Kuramoto (1975)."""

import numpy as np

dimension = 1


def interaction(x, other, *, coupling=1.0):
    return -coupling * np.sum(np.cos(x - other))


def metrics(particles, weights, data):
    return {"order": abs(weights @ np.exp(1j * particles[:, 0]))}
