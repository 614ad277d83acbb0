import numpy as np

dimension = 1


def functional(particles, weights, data):
    return (weights @ np.tanh(particles[:, 0]) - data.z.mean()) ** 2 / 2


def derivative(x, particles, weights, data):
    return (weights @ np.tanh(particles[:, 0]) - data.z.mean()) * np.tanh(x[:, 0])


def derivative_gradient(x, particles, weights, data):
    return (weights @ np.tanh(particles[:, 0]) - data.z.mean()) / np.cosh(x) ** 2
