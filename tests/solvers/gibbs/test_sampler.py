"""Sequential Monte Carlo alone, between two Gaussians."""

import numpy as np
import pytest
from helpers import standard_errors

from efpcli.jit.kernels.cloud import Cloud
from efpcli.solvers.gibbs.sampler import anneal

PRECISION, DIMENSION = 400.0, 3


@pytest.mark.parametrize("shares", [None, np.r_[0, np.geomspace(1e-3, 1, 30)]])
def test_it_finds_the_ratio_of_the_normalisers_and_draws_from_the_last_law(shares):
    def one_pass(seed):
        rng = np.random.default_rng(seed)
        cloud = Cloud.of(rng.normal(size=(400, DIMENSION)), "float64")

        def excess():
            return (PRECISION - 1) * np.sum(cloud.points() ** 2, axis=1) / 2

        def move(share):
            noise = rng.normal(size=(400, DIMENSION)) / np.sqrt(1 + share * (PRECISION - 1))
            cloud.place(0.28 * cloud.points() + 0.96 * noise)

        (log_ratio,) = anneal(cloud, excess, move, rng, shares)
        return np.exp(log_ratio) * PRECISION ** (DIMENSION / 2), PRECISION * cloud.points().var()

    found = np.array([one_pass(seed) for seed in range(40)])
    assert standard_errors(found, 1) < 4 and standard_errors(found[:, 0], 1.2) > 4
