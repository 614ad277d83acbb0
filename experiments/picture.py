"""A picture as the mean of transparent ellipses. A particle is one: its place, shape and colour."""

import numpy as np
from scipy.special import expit

dimension = 8


def feature(x, z, *, strength=8.0, sharpness=4.0):
    centre, sizes, angle, colour = np.tanh(x[:2] / 2) * 1.3, np.exp(x[2:4] / 2) / 3, x[4], x[5:]
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    inside = expit(sharpness * (1 - np.sum((axes / sizes[:, None] @ (z - centre)) ** 2)))
    return 0.5 + strength * np.tanh(colour) * inside
