"""Schedules, starts, and what a run can measure."""

import shutil

import numpy as np
import pytest
from helpers import own_spec, run, tiny

from efpcli import InputError
from efpcli.spec.schedule import Schedule, with_horizons
from efpcli.spec.source import SpecSource

BOWL = "dimension = 2\ndef potential(x): return np.sum(x**2) / 2\n"
STEPS = {
    "algorithm": "mfl",
    "outer": {"step": 1, "horizon": 5},
    "inner": {"step": 0.1, "horizon": 1},
}


def temperatures(anneal, final):
    changes = {"anneal": anneal, "problem.temperature": final, "outer.step": 1, "outer.horizon": 20}
    schedule = Schedule.of(with_horizons(SpecSource.read("sine").spec().changed(changes)))
    return np.array([schedule.temperature(epoch) for epoch in range(12)])


def test_the_schedules():
    inverse = 1 / temperatures({"start": 1, "schedule": "inverse", "horizon": 10}, 1 / 21)
    np.testing.assert_allclose(inverse, [1, 3, 5, 7, 9, 11, 13, 15, 17, 21, 21, 21])
    listed = temperatures({"points": [[1, 4], [3, 2], [5, 2], [5, 0.5], [10, 0]]}, 0)
    np.testing.assert_allclose(listed, [4, 4, 3, 2, 2, 0.5, 0.4, 0.3, 0.2, 0.1, 0, 0], atol=1e-12)
    with pytest.raises(InputError, match="make the two equal"):
        tiny({"anneal.points": [[0, 1], [1, 0.5]]})


def test_at_the_temperature_0_particles_descend_from_the_models_start_and_go_on_in_another_run():
    spec = own_spec(
        f"{BOWL}def initial(rng, count): return np.full((count, 2), 3.0)",
        {"temperature": 0},
        **STEPS,
    )
    first = run(spec, out="first")
    np.testing.assert_allclose(first.particles, 3 * 0.9**50, rtol=1e-5)
    assert first.final["free_energy"] == first.final["train_loss"]
    second = run(spec, {"start_from": "first", "particles": 7, "outer.horizon": 1})
    shutil.rmtree("first")
    np.testing.assert_allclose(
        second.resume({"outer.horizon": 2}).particles, 3 * 0.9**70, rtol=1e-5
    )


def test_metrics_become_columns_summaries_and_figures(efp):
    text = (
        f"{BOWL}def metrics(particles, weights, data): return "
        f"{{'mean, x': weights @ particles[:, 0], '=loss': 1}}"
    )
    result = run(own_spec(text, **STEPS))
    assert (
        result.final["mean, x"]
        == result.metrics["mean, x"][-1]
        == pytest.approx(result.particles[:, 0].mean(), abs=1e-7)
    )
    assert "mean, x" in efp("show", result.directory).out and result.metrics["=loss"][0] == 1
    assert "'=loss" in (result.directory / "metrics.csv").read_text() and list(result.plot())[
        3:
    ] == ["mean_x", "=loss"]
    with pytest.raises(InputError, match="'entropy', which is a name of efp's own"):
        run(own_spec(text.replace("=loss", "entropy"), **STEPS))


def test_the_discrepancy_is_that_of_a_plain_transcription_and_falls_at_the_optimum():
    def at_optimum(count):
        text = f"{BOWL}def interaction(x, other): return np.sum((x - other) ** 2) / 2"
        spec = own_spec(text, {"temperature": 0.5}, **STEPS, particles=count, record={"kgd": True})
        return run(spec, {"inner.step": 0.01})

    result = at_optimum(100)
    x = result.particles.astype(float)
    score, apart = -x - (2 * x - x.mean(axis=0)) / 0.5, x[:, None] - x
    base = 1 + np.sum(apart**2, axis=2)
    by_first = -apart * base[:, :, None] ** -1.5
    terms = score @ score.T * base**-0.5 + np.sum(by_first * (score - score[:, None]), axis=2)
    terms += 2 * base**-1.5 - 3 * (base - 1) * base**-2.5
    assert result.final["kgd"] == pytest.approx(np.sqrt(terms.mean()), rel=1e-4)
    assert at_optimum(1600).metrics["kgd"][-3:].mean() < result.metrics["kgd"][-3:].mean() / 2


def test_the_picture_is_its_own_fit():
    result = run(
        "picture", {"outer.horizon": 10, "problem.data.side": 12, "record.snapshots": 0}, threads=2
    )
    target, fit = (axes.images[0].get_array() for axes in result.plot()["fit"].axes)
    assert fit.shape == (12, 12, 3) and np.mean((fit - target) ** 2) < target.var() / 3
