"""Every algorithm, sampler, model and loss together: it runs, or is refused with the reason."""

import itertools

import numpy as np
import pytest
from helpers import TINY, run, write

from efpcli import InputError
from efpcli.spec.names import ALGORITHMS, LOSSES, MODELS, SAMPLERS, look_up

DATA = {"regression": "sine", "classification": "circles", "density": "clusters"}
BUMP = """
import numpy as np
def dimension(inputs):
    return inputs
def feature(x, z):
    return np.exp(-np.sum((x - z) ** 2))
def feature_gradient(x, z):
    return 2 * (z - x) * feature(x, z)
"""


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("model", MODELS)
def test_it_runs_or_is_refused(model, loss):
    task = look_up(LOSSES, loss).task
    problem = {"data": {"kind": DATA[task], "train": 6}, "model": {"kind": model}, "loss": loss}
    if model == "python":
        problem["model"]["path"] = write("bump.py", BUMP)
    small = TINY | {"particles": 32, "outer.horizon": 0.3, "problem.temperature": 0.3}
    for algorithm, sampler in itertools.product(ALGORITHMS, SAMPLERS):
        changes = small | {"algorithm": algorithm, "inner.sampler": sampler, "inner.step": 0.01}
        if task == "density" and model in ("network", "linear"):
            with pytest.raises(InputError, match="is no density"):
                run({"problem": problem}, changes)
        elif algorithm == "mfl" and look_up(SAMPLERS, sampler).adjusted:
            with pytest.raises(InputError, match="target moves"):
                run({"problem": problem}, changes)
        elif algorithm != "newton" or sampler == "hmc":  # it has its own moves
            result = run({"problem": problem}, changes)
            assert result.status == "finished", (algorithm, sampler)
            assert np.isfinite(result.final["free_energy"]), (algorithm, sampler)
