"""V* of interactions on a grid, and their phases, against independent answers."""

import textwrap

import numpy as np
import pytest
from helpers import own_spec, write
from scipy import optimize

import efpcli
from benchmarks.trust import finding

WELL = """
    dimension = {}
    def potential(x):
        return np.sum(x**4 / 4 - x**2 / 2)
    def interaction(x, other):
        return np.sum((x - other) ** 2)
"""
X = np.linspace(-9, 9, 20_001)


def well_at(mean, temperature=0.1):
    """The least V^σ of the well with its mean's part of the interaction held."""
    energies = (X**4 / 4 - X**2 / 2 + (X - mean) ** 2) / temperature + X**2 / 2
    return -temperature * np.log(np.trapezoid(np.exp(-energies), X) / np.sqrt(2 * np.pi))


def test_the_double_well_has_three_phases(efp):
    best = optimize.minimize_scalar(well_at, bounds=(0.5, 1.5), options={"xatol": 1e-9})
    found = efpcli.optimum(own_spec(WELL.format(1), {"temperature": 0.1}))
    values, means = zip(*(one.values() for one in found.report["phases"]), strict=True)
    assert values == pytest.approx([best.fun, best.fun, well_at(0)], abs=1e-6)
    assert sorted(np.ravel(means)) == pytest.approx([-best.x, 0, best.x], abs=1e-4)
    assert found.final["lower"] < best.fun < found.final["upper"]
    assert "every phase" in found.final["lower_basis"] and "phases" in found.plot()
    assert "phase 3" in efp("show", found.directory).out


def test_exact_takes_an_interaction_that_separates_in_three_coordinates(efp):
    write("well.py", "import numpy as np\n" + textwrap.dedent(WELL.format(3)))
    final = efp("exact", "well.py", "--set=problem.temperature=1", "--json").json["final"]
    assert final["free_energy"] == pytest.approx(3 * well_at(0, 1), abs=1e-3)


def test_a_far_mode_is_scouted():
    text = """
        dimension = 1
        def potential(x):
            return -np.logaddexp(-x @ x / 2, -x @ x / 2 + 10 * x[0] - 48)
    """
    final = efpcli.optimum(own_spec(text, {"temperature": 0.01})).final
    # The far mode is Gaussian, and the near one holds e^-150 of the mass.
    best = 48 - 50 / 1.01 + 0.005 * np.log(101)
    assert final["method"] == "quadrature" and final["lower"] < best < final["upper"]


def test_a_functional_is_solved_as_the_interaction_that_it_equals():
    pairs = "dimension = 1\ndef interaction(x, other): return 4 * (x[0] - 1) * (other[0] - 1)"
    whole = """
        dimension = 1
        def functional(x, w, data):
            return 2 * (w @ x[:, 0] - 1) ** 2
        def derivative(y, x, w, data):
            return 4 * (w @ x[:, 0] - 1) * y[:, 0]
        def derivative_gradient(y, x, w, data):
            return np.full_like(y, 4 * (w @ x[:, 0] - 1))
    """
    for text in (pairs, whole):
        final = efpcli.optimum(own_spec(text, {"temperature": 0.5})).final
        assert final["lower"] < 2 / 9 < final["upper"] and "convex" in final["lower_basis"]


@pytest.mark.parametrize("seed", [2, 3, 5, 7, 9, 20, 22, 25, 30, 31, 42, 66])
def test_drawn_problems(seed):
    found = finding(seed)
    assert found.method == "quadrature" and found.holds and not found.warned
    assert found.width < 0.01
