"""The lower bound on the relative entropy between two samples."""

import numpy as np
import pytest

from efpcli.solvers.diagnostics.divergence import divergence


def shown(points, others):
    return divergence(points, others, np.sum(np.vstack([points, others]) ** 2, axis=1)).least


@pytest.mark.parametrize("dimension", [2, 30])
def test_samples_of_one_law_show_nothing(dimension):
    rng = np.random.default_rng(0)
    pairs = (np.split(rng.standard_t(3, (3000, dimension)), [1000]) for _ in range(10))
    assert max(shown(*pair) for pair in pairs) < 0.01


@pytest.mark.parametrize(("shift", "scale"), [(1, 1), (0, 0.4)])
def test_it_shows_most_of_a_gaussians_divergence_and_no_more(shift, scale):
    points, others = np.split(np.random.default_rng(0).normal(size=(6000, 10)), [2000])
    points[:, 0] = shift + scale * points[:, 0]
    true = (scale**2 + shift**2 - 1) / 2 - np.log(scale)
    assert 0.4 * true < shown(points, others) < true
