"""Model files as people write them: each compiles, and is its own function on real rows."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import own_spec, problem_of, statement_of, write_table

from efpcli.errors import InputError
from efpcli.frontend.checks.cases import require_same
from efpcli.solvers.diagnostics.precision import kernel_fault

LISTS = ("as_written.txt", "other_fields.txt")
TEXT = "".join(Path(__file__).with_name(name).read_text() for name in LISTS)
FILES = {
    name: rest for name, *rest in re.findall(r"(?ms)^## ([^\n]*): (\w+)\n(.*?)(?=^##|\Z)", TEXT)
}
TARGETS = {
    "real": lambda rng: rng.normal(size=40),
    "counts": lambda rng: rng.poisson(1.5, 40),
    "binary": lambda rng: rng.integers(2, size=40),
    "shares": lambda rng: rng.beta(2, 3, 40),
    "positive": lambda rng: rng.gamma(2, size=40),
}


@pytest.mark.parametrize("name", FILES)
def test_it_is_compiled_as_written(name, team):
    (kind, text), rng, problem = FILES[name], np.random.default_rng(0), {"temperature": 0.1}
    if kind != "none":
        z = np.column_stack([np.arange(40) % 4, rng.normal(size=(40, 2))])
        path = write_table("rows.csv", z, TARGETS[kind](rng))
        problem["data"] = {"kind": "csv", "path": path, "target": "y", "standardize": False}
    if refusal := re.match("# refused: (.*)", text):
        with pytest.raises(InputError, match=f"cannot be compiled: .*{refusal[1]}"):
            statement_of(**own_spec(text, problem)["problem"])
        return
    stated = statement_of(**own_spec(text, problem)["problem"])
    problem = stated.problem
    points = rng.normal(size=(64, problem.dimension))
    require_same(stated.parts, points)
    assert [one["code"] for one in stated.notices] == []
    assert kernel_fault(problem, points, "float64", team) is None
    for formula in (piece.formula for part in stated.parts for piece in part.pieces.values()):
        assert formula.size > 3


def test_the_code_of_a_neuron_does_not_grow_with_its_inputs(team):
    lengths = []
    for inputs in (100, 800):
        text = f"dimension = {inputs + 1}\ndef feature(x, z): return x[0] * np.tanh(x[1:] @ z)"
        data = {"kind": "teacher", "inputs": inputs, "train": 20}
        problem = problem_of(**own_spec(text, {"data": data})["problem"])
        points = np.random.default_rng(0).normal(size=(8, inputs + 1))
        assert kernel_fault(problem, points, "float64", team) is None
        lengths.append(problem.feature.gradient.assembly("float64")[0].count("\n"))
    assert lengths[0] == lengths[1]
