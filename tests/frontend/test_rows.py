"""A formula of the user's gets the table as it is, and a fault in it is given its true cause."""

import numpy as np
import pytest
from helpers import assert_same_bits, codes, own_spec, run, write
from scipy.optimize import minimize_scalar
from scipy.stats import binom, norm

import efpcli
from efpcli import InputError

NORMAL = """
from scipy.stats import norm
dimension = 1
def feature(x, z):
    return norm.pdf(z[0], x[0], z[1])
"""
BINOMIAL = """
from scipy.stats import binom
dimension = 1
def feature(x, z):
    return binom.pmf(z[0], z[1], x[0])
"""
REPEATS = """
from scipy.stats import norm
dimension = 1
def feature(x, z):
    return np.prod(np.where(np.isnan(z), 1.0, norm.pdf(z, x[0], 1)))
"""
BRIEF = {"particles": 128, "outer.horizon": 1, "outer.stop_early": True}


def table(columns, name="rows.csv"):
    rows = np.column_stack(list(columns.values()))
    lines = [",".join("NA" if np.isnan(v) else repr(float(v)) for v in row) for row in rows]
    write(name, "\n".join([",".join(columns), *lines, ""]))
    return {"kind": "csv", "path": name}


def atoms(model, data, **problem):
    return efpcli.optimum(own_spec(model, {"data": data, "temperature": 0} | problem), threads=1)


def log_likelihood(found, pdf):
    """Of the atoms that were found, by SciPy. `pdf` has a row for each row of data."""
    return np.log(pdf(found.atoms[:, 1]) @ found.atoms[:, 0]).sum()


def means(rng, count=40):
    errors = rng.uniform(0.5, 1.5, count)
    return {"b": rng.choice([-3.0, 3.0], count) + errors * rng.normal(size=count), "se": errors}


@pytest.mark.parametrize("seed", range(4))
def test_a_last_constant_column_or_rows_of_gaps_change_no_result(seed):
    rng = np.random.default_rng(seed)
    columns = means(rng) | {"w": rng.integers(1, 4, 40).astype(float)}
    places = rng.integers(40, size=6)
    gappy = {name: np.insert(values, places, np.nan) for name, values in columns.items()}
    halves = {name: np.insert(values, places, 1.0) for name, values in columns.items()}
    halves["b"] = gappy["b"]
    constant = columns | {"site": np.full(40, rng.normal())}
    split = {"validation": 0.25, "weight": "w", "seed": seed}
    results = []
    for variant in (columns, gappy, halves, constant):
        spec = own_spec(NORMAL, {"data": table(variant) | split, "temperature": 0.1})
        best = efpcli.optimum(spec, overrides={"problem.temperature": 0}, threads=1)
        particles = run(spec, BRIEF).particles
        results.append([best.atoms.tolist(), best.final, best.warnings, particles.tolist()])
    assert results[0][2] == [] and all(one == results[0] for one in results)


def test_a_built_in_density_leaves_gaps_out_before_it_scales():
    values = np.random.default_rng(0).normal(5, 2, 30)
    found = []
    for column in (values, np.insert(values, [3, 9], np.nan)):
        data = table({"v": column, "u": np.nan_to_num(column) ** 2}) | {"standardize": True}
        spec = {"problem": {"data": data, "model": "mixture", "temperature": 0}}
        found.append(efpcli.optimum(spec, threads=1))
    np.testing.assert_array_equal(found[0].atoms, found[1].atoms)
    assert "rows_left_out" in codes(found[1]) - codes(found[0])
    assert "lines 5 and 12 of" in " ".join(found[1].report["notes"])


def test_a_row_that_was_left_out_has_an_empty_posterior(efp):
    columns = means(np.random.default_rng(0))
    columns["b"][1] = np.nan
    found = atoms(NORMAL, table(columns))
    for flags, empty in ((["--posterior"], ","), ([], '""')):
        lines = efp("predict", found.directory, "rows.csv", *flags).out.splitlines()
        assert len(lines) == 41 and [line == empty for line in lines].count(True) == 1
        assert lines[2] == empty


def test_a_formula_that_tests_for_gaps_keeps_its_rows():
    rng = np.random.default_rng(1)
    z = rng.choice([-2.0, 2.0], (30, 1)) + rng.normal(size=(30, 3))
    z[:, 1:][rng.random((30, 2)) < 0.3] = np.nan
    data = table(dict(zip("abc", np.vstack([z, np.full(3, np.nan)]).T, strict=True)))
    found = atoms(REPEATS, data)

    def pdf(x):
        return np.nanprod(norm.pdf(z[:, :, None], x), axis=1)

    assert found.final["log_likelihood"] == pytest.approx(log_likelihood(found, pdf), abs=1e-8)
    # Lindsay's condition: no other point would raise the likelihood.
    ratios = pdf(np.linspace(-6, 6, 2001)) / (pdf(found.atoms[:, 1]) @ found.atoms[:, 0])[:, None]
    assert ratios.mean(axis=0).max() < 1 + 1e-5
    assert "missing_values" in codes(found) and not found.warnings
    finished = run(own_spec(REPEATS, {"data": data, "temperature": 0.1}), BRIEF)
    assert finished.status == "finished" and not finished.warnings and finished.plot()


@pytest.mark.parametrize("spelling", ["inf", "Inf", "+Infinity", "∞"])
def test_an_infinity_marks_censoring(spelling):
    model = """
    dimension = 1
    def feature(x, z):
        return np.exp(-x[0] * z[0]) - np.where(np.isinf(z[1]), 0.0, np.exp(-x[0] * z[1]))
    """
    rows = ["0,1", *[f"{left},{spelling}" for left in (1, 1, 2, 2, 3)], "1,2"]
    write("rows.csv", "\n".join(["left,right", *rows]))
    data = {"kind": "csv", "path": "rows.csv", "validation": 0, "standardize": False}
    found = atoms(model, data, domain={"kind": "box", "low": 0.01, "high": 5})
    left, right = np.array([0, 1, 1, 2, 2, 3, 1.0]), np.array([1, *[np.inf] * 5, 2])

    def pdf(x):
        return np.exp(-np.outer(left, x)) - np.exp(-np.outer(right, x))

    one_rate = minimize_scalar(lambda x: -np.log(pdf([x])).sum(), bounds=(0.01, 5))
    assert found.final["log_likelihood"] == pytest.approx(log_likelihood(found, pdf), abs=1e-8)
    assert found.final["log_likelihood"] >= -one_rate.fun - 1e-6 and found.plot()


def test_a_constant_column_keeps_its_place_and_the_summary_says_so(efp):
    rng = np.random.default_rng(2)
    hits = rng.binomial(45, rng.choice([0.2, 0.4], 50)).astype(float)
    columns = {"id": np.arange(50.0), "hits": hits, "trials": np.full(50, 45.0)}
    box = {"kind": "box", "low": 0, "high": 1}
    found = atoms(BINOMIAL, table(columns), domain=box)
    right = log_likelihood(found, lambda x: binom.pmf(hits[:, None], 45, x))
    assert found.final["log_likelihood"] == pytest.approx(right) and not found.warnings
    summary = efp("show", found.directory).out
    assert "z[0] hits, z[1] trials" in summary and "left out          id" in summary
    with pytest.warns(UserWarning, match="absent, and as in training: 'trials'"):
        assert found.predict({"hits": [9]}) == found.predict({"hits": [9], "trials": [45]})

    aged = table(columns | {"age": rng.integers(20, 40, 50).astype(float)})
    assert atoms(BINOMIAL, aged, domain=box).final == found.final


def test_a_gap_is_never_filled_under_a_formula():
    rng = np.random.default_rng(5)
    columns = {"a": np.r_[np.nan, rng.normal(size=19)], "b": rng.normal(size=20)}
    columns["y"] = rng.normal(size=20)
    data = table(columns) | {"target": "y"}
    feature = "dimension = 2\ndef feature(x, z): return np.tanh(x @ z)"
    fitted = run(own_spec(feature, {"data": data}), BRIEF)
    whole = table({name: values[1:] for name, values in columns.items()}, "whole.csv")
    assert_same_bits(fitted, run(own_spec(feature, {"data": whole | {"target": "y"}}), BRIEF))
    with pytest.warns(UserWarning, match="missing value|left empty"):
        assert np.isnan(fitted.predict("rows.csv")).tolist() == [True] + [False] * 19
    potential = "dimension = 2\ndef potential(x, z, y): return (x @ z - y) ** 2 / 2"
    found = efpcli.optimum(own_spec(potential, {"data": data, "temperature": 1}), threads=1)
    z, y = (
        np.column_stack([columns["a"], columns["b"]])[1:],
        np.loadtxt("rows.csv", skiprows=2, delimiter=",")[:, 2],
    )
    precision, pull = np.eye(2) + z.T @ z / 19, z.T @ y / 19
    exact = y @ y / 19 - pull @ np.linalg.solve(precision, pull) + np.linalg.slogdet(precision)[1]
    assert found.final["free_energy"] == pytest.approx(exact / 2, abs=1e-4)


def test_a_functional_gets_no_gap_that_it_cannot_take():
    model = """
    import jax.numpy as jnp
    dimension = 1
    SHIFT = np.array([1.0])  # float64, in a run of float32
    def functional(particles, weights, data):
        return weights @ jnp.sum((particles - SHIFT - jnp.mean(data.z)) ** 2, axis=1) / 2
    """
    data = table({"v": np.array([1, np.nan, 3, 2.0]), "u": np.array([2, 5, 1, 3.0])})
    found = run(own_spec(model, {"data": data, "temperature": 1}), {"outer.horizon": 10})
    assert "rows_left_out" in codes(found) and found.particles.dtype == np.float32
    assert abs(found.particles.mean() - 1.5) < 4 * np.sqrt(0.5 / 1000)


def zero_errors():
    columns = means(np.random.default_rng(7))
    columns["se"][[0, 30]] = 0
    return NORMAL, table(columns), r"own.py, line \d: feature .* lines 2 and 32 of .*rows.csv"


def logarithm():
    return NORMAL.replace("pdf", "logpdf"), table(means(np.random.default_rng(7))), "is negative"


def scaled_errors():
    data = table(means(np.random.default_rng(7))) | {"standardize": True}
    return NORMAL, data, r"(?s)problem.data.standardize: centred"


def bad_row_of_a_potential():
    model = "dimension = 1\ndef potential(x, z): return x[0] ** 2 * np.log(z[0])"
    return model, table({"v": np.array([2, 3, -1.0, 4])}), "potential .* line 4 of"


@pytest.mark.parametrize("case", [zero_errors, logarithm, scaled_errors, bad_row_of_a_potential])
@pytest.mark.parametrize(
    ("command", "temperature"), [(efpcli.optimum, 0), (efpcli.optimum, 0.1), (efpcli.run, 0.1)]
)
def test_an_error_names_the_cause_that_was_checked(case, command, temperature):
    model, data, cause = case()
    with pytest.raises(InputError, match=cause) as caught:
        command(own_spec(model, {"data": data, "temperature": temperature}), threads=1)
    assert "box" not in str(caught.value)


def test_the_domain_is_blamed_only_where_it_is_the_cause(efp):
    model = "dimension = 1\ndef potential(x, z): return x[0] - z[0] * np.log(x[0])"
    table({"v": np.array([2, 3, 1.0]), "id": np.arange(3.0)})
    own_spec(model)
    data = "--set=problem.data={kind: csv, path: rows.csv, validation: 0, standardize: false}"
    said = efp("run", "own.py", data, code=2).err
    assert "problem.domain: potential is NaN at x = (-" in said
    assert "Note: 1 column is left out (identifiers): 'id'" in said


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("interation", "interaction"), ("interactions", "interaction"), ("referance", "reference"),
        ("intial", "initial"), ("Metrics", "metrics"), ("my_interaction_energy", "interaction"),
    ],
)  # fmt: skip
def test_a_misspelt_function_is_refused(name, meant):
    model = """
    dimension = 1
    def potentials(x): return x**2
    def potential(x): return np.sum(potentials(x))
    def potential_old(x): return 0
    def NAME(x, other): return NAME(other, x)
    """
    with pytest.raises(InputError, match=f"{name} is never used; did you mean '{meant}'"):
        run(own_spec(model.replace("NAME", name), {"temperature": 1}), BRIEF)
    found = run(own_spec(model.replace("NAME", f"_{name}"), {"temperature": 1}), BRIEF)
    (told,) = (one["text"] for one in found.notices if one["code"] == "unused_function")
    assert told == f"own.py never uses potential_old, _{name}"


def test_a_misspelt_only_term_and_a_misspelt_start_are_refused():
    with pytest.raises(InputError, match="did you mean 'potential'"):
        run(own_spec("dimension = 1\ndef potental(x): return x[0] ** 2"))
    write("mine.py", "def strat(state, field, rng): return state\nstep = lambda state, *_: state")
    with pytest.raises(InputError, match="did you mean 'start'"):
        run("sine", BRIEF | {"algorithm": "mine.py"})


def test_a_potential_counts_beside_a_gradient_by_hand():
    model = "dimension = 1\ndef feature(x, z): return x[0] * z[0]\ndef potential(x): return x[0]\n"
    by_hand = f"{model}def feature_gradient(x, z): return 1.0 * z"
    runs = [run(own_spec(text, {"data": "sine"}), BRIEF) for text in (model, by_hand)]
    assert_same_bits(*runs)
