"""A drug that is absorbed from the gut, and eliminated by an enzyme that saturates."""

import numpy as np
from scipy.stats import norm

dimension = 2
coordinates = ["vmax", "volume"]


def feature(x, z, *, steps=32, noise=0.1):
    vmax, volume = x

    def rate(t, amount):
        return z["dose"] * np.exp(-t) - vmax * amount / (0.5 * volume + amount)

    h = z["time"] / steps
    amount = 0.0
    for step in range(steps):  # Runge and Kutta's rule of the fourth order
        t = step * h
        k1 = rate(t, amount)
        k2 = rate(t + h / 2, amount + h * k1 / 2)
        k3 = rate(t + h / 2, amount + h * k2 / 2)
        k4 = rate(t + h, amount + h * k3)
        amount = amount + h * (k1 + 2 * k2 + 2 * k3 + k4) / 6
    return norm.pdf(z["conc"], amount / volume, noise)
