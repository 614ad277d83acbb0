"""Descent at the temperature 0, where forces span many decades."""

import numpy as np
import pytest
from helpers import assert_same_bits, own_spec, run

import efpcli

LEAST = {"galaxies": 199.34236 / 82, "claims": 5340.70346 / 9461}


@pytest.mark.parametrize("algorithm", ["efp", "mfl"])
@pytest.mark.parametrize(("name", "share"), [("galaxies", 0.1), ("claims", 1e-4)])
def test_the_bundled_mixtures_descend_with_the_defaults(name, share, algorithm):
    result = run(name, {"algorithm": algorithm})
    excess = result.metrics["train_loss"] - LEAST[name]
    assert not result.report["warnings"]
    assert 0 < excess[-1] < share * excess[0]


@pytest.mark.parametrize(
    ("domain", "potential", "least"),
    [
        ("euclidean", "np.exp(8 * (x[0] - 1) ** 2) + 1e-6 * (x[1] + 2) ** 2", [1, -2]),
        ({"kind": "box", "low": 0, "high": 1}, "x[0] + (x[1] - 0.3) ** 2", [0, 0.3]),
        ("sphere", "-3 * x[0] - 4 * x[1]", [0.6, 0.8]),
        ("torus", "-np.cos(x[0] - 3) - np.cos(x[1] - 1)", [3, 1]),
    ],
)
def test_every_particle_reaches_the_minimum_on_each_domain(domain, potential, least):
    text = f"dimension = 2\ndef potential(x):\n    return {potential}"
    spec = own_spec(text, {"domain": domain, "temperature": 0}, particles=64, precision="float64")
    inner = {"sampler": "rprop", "step": 0.01, "horizon": 0.02}
    result = run(spec | {"inner": inner, "outer": {"step": 1}})
    np.testing.assert_allclose(result.particles, np.tile(least, (64, 1)), atol=1e-5)


def test_a_resumed_descent_keeps_its_moves(efp):
    whole = run("claims", {"outer.horizon": 40})
    run("claims", {"outer.horizon": 15}, out="part")
    efp("resume", "part", "--set", "outer.horizon=40")
    assert_same_bits(efpcli.load("part"), whole)
