"""The mathematics once more, in plain float64 NumPy that shares no code with the package."""

import numpy as np

ACTIVATIONS = {
    "clipped_relu": lambda t: np.clip(t, 0, 5),
    "relu": lambda t: np.maximum(t, 0),
    "softplus": lambda t: np.logaddexp(t, 0),
    "tanh": np.tanh,
    "sigmoid": lambda t: 1 / (1 + np.exp(-t)),
}


def features(model, x, z, outputs):
    """φ by particle, row and output, for a spec's `problem.model`."""
    if model["kind"] == "network":
        hidden = ACTIVATIONS[model["activation"]](x[:, outputs:-1] @ z.T + x[:, -1:])
        return hidden[:, :, None] * np.clip(x[:, None, :outputs], -5, 5)
    if model["kind"] == "linear":
        weights = x[:, :-outputs].reshape(len(x), outputs, -1)
        return np.einsum("icj,kj->ikc", weights, z) + x[:, None, -outputs:]
    variance = model["bandwidth"] ** 2
    squares = np.sum((x[:, None] - z) ** 2, axis=2, keepdims=True)
    return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (z.shape[1] / 2)


def differences(function, x, shift=1e-6):
    """Central differences of a function of rows, along each column."""
    steps = shift * np.eye(x.shape[1])
    return np.stack([(function(x + s) - function(x - s)) / (2 * shift) for s in steps], axis=-1)


class Noise:
    """xoshiro128++ and Box–Muller, with a row of four words for each particle."""

    def __init__(self, words):
        self.state = np.array(words, np.uint32).T.copy()

    def word(self):
        s = self.state
        total = s[0] + s[3]
        result = (total << 7 | total >> 25) + s[0]
        shifted = s[1] << 9
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = s[3] << 11 | s[3] >> 21
        return result

    def normal(self, count):
        draws = []
        while len(draws) < count:
            uniform = (self.word() >> 1).astype(np.float32) / 2**31 + 2.0**-32
            radius, word = np.sqrt(-2 * np.log(uniform.astype(float))), self.word()
            angle = word.view(np.int32) * np.pi / 2**32
            draws += [radius * np.cos(angle) * np.where(word & 1, -1, 1), radius * np.sin(angle)]
        return np.column_stack(draws[:count])
