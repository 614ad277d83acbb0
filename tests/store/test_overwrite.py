"""`--overwrite` removes only what earlier work wrote, and only once the new work has succeeded."""

from pathlib import Path

import pytest
from helpers import ROOT, write

WELL = "dimension = 1\ndef potential(x): return (x[0] - 1) ** 2\n"
BRIEF = ["--set=problem.temperature=0.1", "--set=outer.horizon=4", "--set=particles=64"]
WORKS = {
    "run": ["run", "well.py", *BRIEF, "--gap"],
    "optimum": ["optimum", "well.py", "--set=problem.temperature=0"],
    "sweep": ["sweep", "well.py", *BRIEF, "--vary=seed=1,2", "--gap", "--workers=1"],
}


@pytest.fixture(autouse=True)
def _a_model(_in_a_folder_of_its_own):
    write("well.py", WELL)


def files(directory):
    return {p.relative_to(directory).as_posix() for p in Path(directory).rglob("*") if p.is_file()}


@pytest.mark.parametrize("first", WORKS)
@pytest.mark.parametrize("second", WORKS)
def test_all_that_was_ours_goes_and_all_else_stays(efp, first, second):
    efp(*WORKS[first], "--out=here")
    efp("plot", "here")
    mine = {"flow.csv", "figures/loss.svg", "figures/mine.png", "snapshots/a.npz", "cells/why.txt"}
    for name in mine:
        write(f"here/{name}", "mine")
    efp(*WORKS[second], "--out=here", "--overwrite")
    efp(*WORKS[second], "--out=fresh")
    assert files("here") == files("fresh") | mine


def test_a_file_of_the_users_that_is_in_the_way_is_refused(efp):
    efp(*WORKS["optimum"], "--out=here")
    write("here/metrics.csv", "mine")
    before = files("here")
    said = efp(*WORKS["run"], "--out=here", "--overwrite", code=2).err
    assert "metrics.csv: this file is no earlier result" in said and files("here") == before


def test_an_input_is_never_removed(efp):
    efp("optimum", "galaxies", "--out=here")
    atoms = Path("here/atoms.csv").read_bytes()
    again = ["galaxies", "--set=problem.data.path=here/atoms.csv", "--out=here", "--overwrite"]
    assert "an input of this command" in efp("optimum", *again, code=2).err
    efp("run", *again, *BRIEF)
    assert Path("here/atoms.csv").read_bytes() == atoms
    efp(*WORKS["run"], "--out=there")
    efp("sweep", "there/spec.yaml", "--vary=seed=1", "--out=there", "--overwrite")
    assert {"model.py", "spec.yaml", "study.json"} <= files("there")


def test_a_run_may_replace_the_one_that_it_starts_from(efp):
    efp(*WORKS["run"], "--out=here")
    particles = Path("here/particles.npz").read_bytes()
    efp("run", "here", "--set=start_from=here", "--out=here", "--overwrite")
    assert Path("here/start.npz").read_bytes() == particles


def test_results_outlast_work_that_fails_or_diverges(efp):
    write("slip.py", WELL + "def metrics(particles, weights, data): return particles[0, 1]")
    wild = ["--set=inner.step=50", "--set=inner.horizon=500"]
    for first, second, code in (
        (WORKS["sweep"], ["sweep", "slip.py", *WORKS["sweep"][2:]], 1),
        (WORKS["run"], [*WORKS["run"], *wild], 3),
    ):
        efp(*first, f"--out={code}")
        before = files(f"{code}") - {".lock"}
        assert ".replaced" in efp(*second, f"--out={code}", "--overwrite", code=code).err
        assert files(f"{code}/.replaced") == before
        efp(*first, f"--out={code}", "--overwrite")
        assert files(f"{code}") - {".lock"} == before


def test_a_report_cannot_name_a_file_outside_its_directory(efp):
    efp(*WORKS["run"], "--out=here")
    write("here/figures/.drawn", f"../../well.py\n{ROOT / 'README.md'}x\n")
    efp(*WORKS["optimum"], "--out=here", "--overwrite")
    assert Path("well.py").read_text() == WELL
