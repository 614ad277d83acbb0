"""What is checked of a model around a run: its formulas, precision, data and reference."""

import numpy as np
import pytest
from helpers import own_spec, problem_of, run, statement_of, write, write_table
from scipy import special

from efpcli import InputError

BRIEF = {"particles": 64, "outer": {"step": 0.2, "horizon": 1}}


def codes(result):
    return {one["code"]: one["level"] for one in result.notices}


def table(z, y, **more):
    path = write_table("rows.csv", z, y)
    return {"data": {"kind": "csv", "path": path, "target": "y", "validation": 0} | more}


def test_a_difference_on_one_rare_row_of_many_is_refused():
    z = np.arange(30_000.0)[:, None] % 5
    z[z == 2], z[12_345] = 1, 2
    text = "dimension = 1\ndef potential(x, z):\n    return x[0] * (1 + 0 * np.log(abs(z[0] - 2)))"
    with pytest.raises(InputError, match=r"other values than a call.*nan, at .* with \(2,"):
        run(own_spec(text, table(z, z[:, 0], standardize=False), **BRIEF))


def test_a_difference_that_only_the_last_particles_show_is_warned_of():
    text = """
        dimension = 1
        def potential(x):
            return (x[0] - 9) ** 2 + (type(x) is np.ndarray and x[0] > 7)
    """
    result = run(own_spec(text, particles=64, outer={"horizon": 20}))
    assert codes(result)["formula_differs"] == "warning"


def test_a_special_case_that_hides_a_slope_is_refused():
    text = "dimension = 1\ndef potential(x):\n    return np.where(x == 0, 1, np.expm1(x) / x)[0]"
    with pytest.raises(InputError, match="the formula's slope is 0"):
        run(own_spec(text, initial_std=0, **BRIEF))
    assert "formula_differs" not in codes(run(own_spec(text, **BRIEF)))


def test_the_stable_cross_entropy_has_its_slope_at_the_tie():
    text = """
        from scipy.special import ndtri
        dimension = 1
        def feature(x, z): return x[0]
        def loss(f, y): return np.maximum(f, 0) - f * ndtri(y) + np.log1p(np.exp(-np.abs(f)))
    """
    y = np.array([[0.2], [0.9], [0.6]])
    loss = (
        problem_of(**own_spec(text, table(y, y, standardize=False))["problem"]).means.terms[0].loss
    )
    np.testing.assert_allclose(loss.residual(0 * y, y), 0.5 - special.ndtri(y))


def test_a_pair_with_itself_is_known_on_the_sphere():
    forms = "1 / np.sqrt(2 - 2 * x @ other)", "1 / np.linalg.norm(x - other)"
    texts = (f"dimension = 3\ndef interaction(x, other): return {form}" for form in forms)
    one, other = (run(own_spec(text, {"domain": "sphere"}, **BRIEF)) for text in texts)
    assert one.metrics["train_loss"][0] == pytest.approx(other.metrics["train_loss"][0], rel=1e-4)
    assert one.status == "finished" and one.final["train_loss"] < 0.5


def test_float64_is_taken_where_float32_underflows_or_is_named_as_the_cause():
    text = "dimension = 1\ndef potential(x): return -np.log(np.exp(-50 * (x[0] - 1) ** 2) + 1e-300)"
    spec = own_spec(text, {"temperature": 1}, **BRIEF)
    result = run(spec)
    assert (result.spec["precision"], codes(result)["rounding"]) == ("float64", "note")
    with pytest.raises(InputError, match="precision: float32 is not enough"):
        run(spec, {"precision": "float32"})


@pytest.mark.parametrize(
    ("formula", "log_mass"),
    [
        ("np.sum((x - 300) ** 2) / 2", 0),
        ("x[0] ** 2 / 2 + np.sum((x[1:] - 0.99 * x[:-1]) ** 2) / 0.02", 2 * np.log(0.01)),
        ("-np.logaddexp(-np.sum((x + 4) ** 2) / 2, -np.sum((x - 4) ** 2) / 2)", np.log(2)),
        ("-np.logaddexp(-x @ x / 2, -np.sum((x - [40, 0, 0, 0, 9]) ** 2) / 8)", np.log(33)),
    ],
    ids=["shifted", "correlated", "two modes", "a far and wide mode"],
)
def test_a_references_constant_is_right(formula, log_mass):
    text = f"dimension = 5\ndef potential(x): return x[0]\ndef reference(x): return {formula}"
    stated, x = statement_of(**own_spec(text)["problem"]), np.ones(5)
    found = stated.problem.reference.potential(x[None])[0] - stated.file.module.reference(x)
    assert found == pytest.approx(log_mass + 2.5 * np.log(2 * np.pi), abs=0.015)  # 5 errors
    assert not stated.notices


def test_a_model_file_serves_as_a_spec(efp):
    write("models/well.py", "dimension = 1\ndef potential(x):\n    return x @ x / 2")
    found = efp("exact", "models/well.py", "--set=problem.temperature=1", "--json").json
    assert (found["name"], found["final"]["free_energy"]) == ("well", pytest.approx(np.log(2) / 2))
    assert "well: efp" in efp("run", "models/well.py", "--set=outer.horizon=2").out
