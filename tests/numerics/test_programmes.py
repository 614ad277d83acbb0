"""The least value of a quadratic in a box, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from efpcli.numerics.programmes import bounded_minimum


@pytest.mark.parametrize("rows", [15, 200], ids=["singular", "regular"])
@pytest.mark.parametrize("seed", range(4))
def test_it_reaches_the_least_value(seed, rows):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(rows, 40)) * 10 ** rng.uniform(-2, 2, 40), 5 * rng.normal(size=rows)
    low, high = rng.choice([0, -0.1], 40), rng.choice([np.inf, 0.2], 40)
    ours = bounded_minimum(a.T @ a, -a.T @ b, low, high)
    theirs = lsq_linear(a, b, (low, high), "bvls", 1e-14)
    assert (ours >= low - 1e-15).all() and (ours <= high + 1e-15).all()
    assert np.sum((a @ ours - b) ** 2) / 2 == pytest.approx(theirs.cost, abs=1e-6)
