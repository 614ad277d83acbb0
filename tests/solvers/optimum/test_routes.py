"""How a problem is written changes neither the route to V* nor, beyond noise, its interval."""

import numpy as np
import pytest
from helpers import codes, own_spec, run

import efpcli

WELL = "np.sum(x**4 / 4 - x**2 / 2)"
SQUARE = "np.sum((x - other) ** 2) / 2"
WAVE = "def feature(x, z): return np.tanh(x[0] + np.sum(x[1:]) * z[0])\n"
SINE = {"data": {"kind": "sine", "train": 20, "validation": 0}}


def particles(potential=WELL, interaction=SQUARE):
    return f"def potential(x): return {potential}\ndef interaction(x, other): return {interaction}"


def optimum(dimension, text, **problem):
    spec = own_spec(f"dimension = {dimension}\n{text}", {"temperature": 0.5} | problem)
    found = efpcli.optimum(spec, threads=1, seconds=None if dimension < 3 else 2.5)
    assert not codes(found, "warning")
    return found.final


def assert_alike(one, other, unit=1.0, shift=0.0):
    """The intervals overlap, and neither is three times as wide: a width has its own noise."""
    lower, upper = ((other[key] - shift) / unit for key in ("lower", "upper"))
    assert one["method"] == other["method"]
    assert lower <= one["upper"] and one["lower"] <= upper
    assert 1 / 3 < (upper - lower) / (one["upper"] - one["lower"]) < 3


SAME_PARTICLES = {
    "a constant in F": (particles(f"{WELL} + 100"), {}, {"shift": 100}),
    "the unit of F": (
        particles(f"1000 * {WELL}", f"1000 * {SQUARE}"), {"temperature": 500}, {"unit": 1000},
    ),
    "the unit of x": (
        particles(WELL.replace("x", "(x / 50)"), f"{SQUARE} / 2500"), {"reference_std": 50}, {},
    ),
    "a potential inside the interaction": (
        f"def interaction(x, other): return {SQUARE} + {WELL} + {WELL.replace('x', 'other')}",
        {}, {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("dimension", [1, 4])
@pytest.mark.parametrize("change", SAME_PARTICLES)
def test_interacting_particles(change, dimension):
    text, problem, conversion = SAME_PARTICLES[change]
    assert_alike(optimum(dimension, particles()), optimum(dimension, text, **problem), **conversion)


def test_an_unused_coordinate_within_the_reach_of_a_grid():
    first = particles(WELL.replace("x", "x[0]"), "(x[0] - other[0]) ** 2 / 2")
    one, two = optimum(1, particles()), optimum(2, first)
    assert one["method"] == two["method"] and two["lower"] <= one["free_energy"] <= two["upper"]


SAME_FIT = {
    "a potential of 0": ("def potential(x): return 0 * x[0]", 0),
    "an interaction of 0": ("def interaction(x, other): return 0 * x[0] * other[0]", 0),
    "a constant potential": ("def potential(x): return 3.0", 3),
    "the loss by hand": ("def loss(f, y): return (f - y) ** 2 / 2", 0),
}


@pytest.mark.parametrize("dimension", [2, 8])
@pytest.mark.parametrize("change", SAME_FIT)
def test_a_fit(change, dimension):
    more, shift = SAME_FIT[change]
    settings = SINE | {"temperature": 0.05}
    plain = optimum(dimension, WAVE, **settings)
    assert_alike(plain, optimum(dimension, WAVE + more, **settings), shift=shift)
    runs = [
        run(own_spec(f"dimension = {dimension}\n{text}", settings), {"outer.horizon": 3})
        for text in (WAVE, WAVE + more)
    ]
    assert runs[0].report["auto"] == runs[1].report["auto"] and codes(runs[0]) == codes(runs[1])
    # Rounding changes the draws of a fitted proposal, so only the results can be compared.
    one, other = (found.final for found in runs)
    noise = np.hypot(one["standard_error"], other["standard_error"])
    assert abs(other["free_energy"] - shift - one["free_energy"]) < 4 * noise


def test_a_design_is_convex_at_any_temperature():
    for temperature in (0, 0.1):
        found = efpcli.optimum("design", overrides={"problem.temperature": temperature}, threads=1)
        assert "not convex" not in found.final["lower_basis"] and not found.warnings
