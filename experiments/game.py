"""We choose the angle x, the opponent one of 64 angles y, and we pay waves(x) · A · waves(y)."""

import numpy as np
from scipy.special import logsumexp

dimension = 1


def waves(angle):
    return np.array([angle**0, *(wave(k * angle) for k in (1, 2, 3) for wave in (np.cos, np.sin))])


A = np.random.default_rng(2).standard_normal((7, 7)) / 4
REPLIES = waves(np.linspace(0, 2 * np.pi, 64, endpoint=False))


def feature(x):
    return waves(x[0])


def loss(f, *, temperature=0.1):
    """Return what the best reply wins, when it too pays for its entropy."""
    return temperature * logsumexp(f @ A @ REPLIES / temperature, b=1 / 64)
