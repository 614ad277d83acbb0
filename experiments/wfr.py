"""A Wasserstein–Fisher–Rao flow: particles move, and mass flows between them by reweighting.

The Fisher–Rao part is dm/dt = −rate (δV/δm − its mean) m, with δV/δm = δF/δm + λ (U + log m).
The Langevin steps are its Wasserstein part. See Lu, Lu and Nolen (2019), "Accelerating Langevin
sampling with birth-death", and Chizat (2022), "Sparse optimization on measures with
over-parameterized gradient descent".

Particles have no density, so log m is estimated from each one's nearest neighbours. That is
sound in a few coordinates only, and is done at every tenth step.
"""

import numpy as np
from scipy.spatial import KDTree


def log_density(x, weights, neighbours):
    """Up to a constant: the mass of the neighbours, over the volume of the ball that holds them."""
    distances, nearest = KDTree(x).query(x, min(neighbours, len(x) - 1) + 1)
    masses = weights[nearest[:, 1:]].sum(axis=1)
    return np.log(masses + 1e-300) - x.shape[1] * np.log(distances[:, -1] + 1e-30)


def step(state, field, rng, *, rate=0.3, neighbours=10):
    x, weights = state["particles"], state["weights"]
    h, temperature = field.step, field.temperature
    value, slope = field.derivative(x, weights)
    energy, pull = field.reference(x)

    excess = value + temperature * energy
    if temperature and (field.iteration % 10 == 0 or "log_density" not in state):
        state = state | {"log_density": log_density(x, weights, neighbours)}
    excess = excess + temperature * state.get("log_density", 0)
    weights = weights * np.exp(-np.clip(rate * h * (excess - weights @ excess), -0.1, 0.1))
    weights /= weights.sum()

    noise = (2 * temperature * h) ** 0.5 * rng.normal(size=x.shape)
    x = x - h * (slope + temperature * pull) + noise

    # When the mass has gathered on too few particles, they are drawn afresh by their weights.
    if temperature and len(x) * (weights @ weights) > 2:
        ticks = (rng.random() + np.arange(len(x))) / len(x)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), ticks), len(x) - 1)
        x, weights = x[chosen], np.full(len(x), 1 / len(x))
        state = state | {"log_density": state["log_density"][chosen]}
    return state | {"particles": x, "weights": weights}
