"""Directories of format 1 open, plot, predict and resume. They are never to be regenerated."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, run

from efpcli import load


@pytest.fixture(autouse=True)
def _a_copy(_in_a_folder_of_its_own):
    shutil.copytree(ROOT / "tests/format1", "old")


def test_it_opens_and_plots(efp):
    old = load("old/run")
    assert (old.report["format"], old.status, old.particles.shape) == (1, "finished", (64, 5))
    assert old.metrics["free_energy"][-1] == old.final["free_energy"]
    assert "houses: efp, seed 0, finished at epoch 4" in efp("show", "old/run").out
    assert len(efp("plot", "old/run", "--json").json["figures"]) == 4
    assert len(efp("plot", "old/comparison", "--json").json["figures"]) == 2


def test_it_predicts_as_it_did():
    then = np.loadtxt("old/predictions.csv", skiprows=1)
    np.testing.assert_allclose(load("old/run").predict("old/table.csv"), then, rtol=1e-5)


def test_it_resumes_from_its_checkpoint(efp):
    before = load("old/run")
    assert "damaged" not in efp("resume", "old/run", "--set=outer.horizon=0.8").err
    resumed = load("old/run")
    assert resumed.report["epoch"] == 8
    np.testing.assert_array_equal(resumed.metrics["seconds"][:5], before.metrics["seconds"])
    # Another CPU rounds differently.
    np.testing.assert_allclose(resumed.particles, run("old/run/spec.yaml").particles, atol=1e-3)


def test_a_comparison_resumes(efp):
    report = efp("resume", "old/comparison", "--set=outer.horizon=0.2", "--json").json
    assert [one["status"] for one in report["runs"]] == ["finished", "finished"]
    assert report["runs"][0]["epoch"] == 4
