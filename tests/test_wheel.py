"""The wheel works outside the checkout, and never writes where it is installed."""

import os
import re
import sys
from importlib.metadata import distributions, packages_distributions
from pathlib import Path

from helpers import ROOT, TINY, imported, sets, shell

from efpcli.jit.compiler.fingerprint import of_sources


def test_the_wheel_runs_a_bundled_experiment_from_a_read_only_folder(tmp_path):
    # The wheel is built from the source archive, so that both are tested.
    shell(sys.executable, "-m", "build", "--no-isolation", "--outdir=dist", ROOT)
    site, (wheel,) = tmp_path / "site", Path("dist").glob("*.whl")
    shell(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "-t", site, wheel)
    installed = sorted(site.rglob("*"))
    assert site / "efpcli/py.typed" in installed
    for experiment in (ROOT / "experiments").glob("*.*"):
        assert site / "efpcli/experiments" / experiment.name in installed
    for path in (site, *installed):
        path.chmod(0o555)

    alone = {"env": os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}}
    where = shell(sys.executable, "-c", "import efpcli; print(efpcli.__file__)", **alone)
    assert Path(where.out.strip()).is_relative_to(site)
    assert of_sources(site / "efpcli") == of_sources(), "Dask's workers would refuse the other"
    efp = site / "bin/efp"
    report = shell(efp, "run", "experiments/sine.yaml", *sets(TINY), "--json", **alone).json
    assert report["status"] == "finished"
    assert len(shell(efp, "plot", report["directory"], "--json", **alone).json["figures"]) == 4
    assert sorted(site.rglob("*")) == installed

    (metadata,) = distributions(path=[str(site)])
    declared = {
        re.match(r"[\w-]+", line)[0].lower() for line in metadata.requires if "extra" not in line
    }
    modules = {name.split(".")[0] for file in site.rglob("*.py") for name in imported(file)}
    optional = {"distributed", "jax", "pandas"}
    outside = modules - sys.stdlib_module_names - optional - {"efpcli"}
    owners = packages_distributions()
    assert {owners[module][0].lower().replace("_", "-") for module in outside} == declared
