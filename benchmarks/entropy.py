"""Where the nearest-neighbour entropy can be trusted."""

import math

import numpy as np

from efpcli.solvers.diagnostics.entropy import gaussian_ceiling, nearest_neighbour


def entropy() -> None:
    """The error in H, in nats, from 1000 draws: the mean of 40 samples."""
    rng, unit = np.random.default_rng(0), math.log(2 * math.pi * math.e) / 2
    for dimension in (1, 2, 3, 4, 5, 6, 8, 12, 20, 50):
        shape, scales = (40, 1000, dimension), np.geomspace(1, 0.1, dimension)
        apart = rng.normal(size=shape)
        apart[:, :, 0] += rng.choice([-8, 8], shape[:2])
        laws = {
            "Gaussian": (rng.normal(size=shape), dimension * unit),
            "widths 1 to 0.1": (rng.normal(size=shape) * scales, np.sum(unit + np.log(scales))),
            "Laplace": (rng.laplace(size=shape), dimension * (1 + math.log(2))),
            "two modes": (apart, dimension * unit + math.log(2)),
        }
        errors = (
            f"{name} {truth - np.mean([*map(nearest_neighbour, draws)]):+.2f} "
            f"({truth - np.mean([*map(gaussian_ceiling, draws)]):+.2f})"
            for name, (draws, truth) in laws.items()
        )
        print(f"{dimension} dimensions, neighbours (bound):", ", ".join(errors))
