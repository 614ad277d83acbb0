"""A slip in a model or a spec gives the right result, or a message with its cause."""

import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import EFP, TINY, own_spec, run, sets, shell, write

import efpcli
from efpcli import InputError, Measure, Problem, mean
from efpcli.frontend.building import build
from efpcli.spec.source import SpecSource

HEAD = """from efpcli import Measure, Problem, apply, mean
m = Measure("m", 1)
square = mean(lambda x: np.sum(x**2), m)
first = mean(lambda x: x[0], m)
"""
BRIEF = {"particles": 200, "outer.horizon": 20, "problem.temperature": 0.1}
CAUSES = {
    "other = Problem(square)": "named other, and must be named problem",
    "problem = square + first": "must be a Problem",
    "problem = Problem(mean(lambda x: None, m))": "line 6: lambda returns nothing",
    "problem = Problem(mean(lambda x: x['a'], Measure('k', ['a'])))": "whole numbers as its index",
    "Measure('k', 1, maximise='no')": "maximise must be True or False",
    "Measure('k', 10**9)": "from 1 to 10,000",
    "problem = Problem(first, constraints=square <= 0)": "no measure with a density meets",
    "problem = Problem(0, constraints=mean(np.log, m) >= 0)": "constraint 1 is NaN at x",
    "problem = Problem(square + apply(lambda a: np.log(a - 50), first))": "NaN at the reference",
    "problem = Problem(0, constraints=mean(np.abs, Measure('k', 3)) >= np.ones((3, 1)))": (
        r"shapes \(3,\) and \(3, 1\)"
    ),
    "problem = Problem(sum(mean(lambda x: k * x[0], m) for k in (1, 2)))": "the variable k",
    "problem = Problem(sum(mean(f, m) for f in [lambda x: k * x[0] for k in (1, 2)]))": (
        "the variable k"
    ),
}


@pytest.mark.parametrize("command", [efpcli.run, efpcli.optimum])
@pytest.mark.parametrize("line", CAUSES)
def test_a_slip_in_a_problem_is_named(line, command):
    with pytest.raises(InputError, match=CAUSES[line]):
        command(own_spec(HEAD + line), overrides=BRIEF, threads=1)


def test_too_many_particles_are_blamed_on_their_measure():
    line = "problem = Problem(mean(np.sum, Measure('k', 999, particles=10**8)))"
    with pytest.raises(InputError, match="the particles of the Measure 'k'"):
        run(own_spec(HEAD + line), BRIEF)


def test_functions_of_a_loop_need_their_own_variable():
    m = Measure("m", 3)
    shared, own = [], []
    for k, bound in enumerate([1.0, 0.5, 0.2]):
        shared.append(mean(lambda x: x[k], m) >= bound)  # noqa: B023
        own.append(mean(lambda x, k=k: x[k], m) >= bound)
    with pytest.raises(InputError, match="k=k"):
        efpcli.optimum(Problem(0, constraints=shared, temperature=1))
    found = efpcli.optimum(Problem(0, constraints=own, temperature=1), threads=1)
    assert found.final["free_energy"] == pytest.approx(0.645, abs=2e-3)


@pytest.mark.parametrize("more", ["0", "mean(lambda x, y: x @ y, m, Measure('n', 1))"])
def test_an_f_without_a_least_value_is_not_told_to_run_longer_or_slower(more):
    found = run(own_spec(f"{HEAD}problem = Problem({more} - square)"), BRIEF)
    assert "no least value" in found.warnings[-1] and "outer." not in found.warnings[-1]


def test_an_underflow_in_a_logarithm_is_named():
    model = "dimension = 1\ndef potential(x): return -np.log(np.exp(-900 * x[0] ** 2) + WALL)\n"
    with pytest.raises(InputError, match=r"infinite at x = .* np\.logaddexp"):
        run(own_spec(f"{model}WALL = 0.0"), BRIEF)
    wall = "dimension = 1\ndef potential(x): return -np.log(np.maximum(x[0], 0))"
    with pytest.raises(InputError, match="For walls"):
        run(own_spec(wall), BRIEF)


def test_an_impossible_row_of_a_group_is_named_by_its_line():
    write("t.csv", "who,k\na,1\na,2\nb,-1\nb,3\n")
    model = "from scipy.stats import poisson\ndimension = 1\n"
    model += "def feature(x, z): return poisson.pmf(z[0], np.exp(x[0]))"
    data = {"kind": "csv", "path": "t.csv", "group": "who"}
    with pytest.raises(InputError, match="on line 4 of"):
        efpcli.optimum(own_spec(model, {"data": data, "temperature": 0}), threads=1)


def test_an_underfit_is_told_to_cool_and_that_helps():
    z = np.linspace(1, 2, 20)
    spec = own_spec("dimension = 1\ndef feature(x, z): return x[0] * z[0]")
    hot, cool = (run(spec, BRIEF | {"problem.temperature": t}, data=(z, 3 * z)) for t in (9, 0.001))
    assert "lower problem.temperature" in hot.warnings[-1] and cool.scores["r2"] > 0.99


def test_a_quoted_parameter_stays_text_through_a_sweep_and_a_resume(efp):
    model = """
    dimension = 1
    def potential(x, *, site="001", code="a", rate=1.0):
        return (x[0] - {("007", "1e3"): 7.0, ("010", "1e3"): 10.0}[site, code] * rate) ** 2
    def metrics(particles, weights, data): return {"centre": weights @ particles[:, 0]}
    """
    own_spec(model)
    varied = ["--vary=problem.model.parameters.site='007',010"]
    given = sets(BRIEF | {"problem.model.parameters": "{code: '1e3', rate: '1'}"})
    efp("sweep", "own.py", *given, *varied, "--workers=1", "--out=s")
    rows = efp("resume", "s", "--set=outer.horizon=30", "--workers=1", "--json").json["summary"]
    centres = [row["averages"]["centre"]["mean"] for row in rows]
    assert centres == pytest.approx([7 / 1.05, 10 / 1.05], abs=4 * np.sqrt(0.1 / 2.1 / 200))
    assert (
        "in quotes" in efp("run", "own.py", "--set=problem.model.parameters.code=1.10", code=2).err
    )


def test_yaml_merges_a_list_and_reads_a_capital_exponent():
    text = "problem: {data: sine}\nparticles: 1E3\nouter: &short {horizon: 1}\n"
    spec = SpecSource.read(
        write("s.yaml", f"{text}inner: {{<<: [*short, {{horizon: 2, batch: 3}}]}}")
    )
    settings = spec.spec()
    assert (settings.particles, settings.inner.horizon, settings.inner.batch) == (1000, 1, 3)


NAMES = ["$x^$", "cost_$_per_$", "$5-$10", "a"]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("temperature", [0, 0.1])
def test_names_are_drawn_as_typed(efp, count, temperature):
    model = f"dimension = {count}\ncoordinates = {NAMES[:count]}\ndef potential(x): return x @ x"
    spec = own_spec(model, {"temperature": temperature})
    for found in (efpcli.optimum(spec, threads=1), run(spec, {"outer.horizon": 1})):
        efp("plot", found.directory)


def test_labels_of_points_are_drawn_as_typed_and_atoms_have_distinct_headers(efp):
    write("p.csv", "price,weight\n$5-$10,60\n$10_$20,70\n")
    problem = {"domain": {"kind": "points", "path": "p.csv"}, "temperature": 1}
    found = efpcli.optimum(own_spec("def potential(x): return x['weight'] / 70", problem))
    efp("plot", found.directory)
    texts = {text.get_text() for text in found.plot()["atoms"].axes[0].get_xticklabels()}
    assert r"\$5-\$10" in texts
    assert (found.directory / "atoms.csv").read_text().startswith("weight,price,weight.1\n")


def test_an_exported_number_keeps_the_digits_that_tell_it_from_its_neighbours(efp):
    own_spec("dimension = 1\ndef potential(x, *, shift=0.0): return x[0] ** 2 + 422060 + shift")
    varied = "--vary=problem.model.parameters.shift=0.25,0.52,1.95"
    efp("sweep", "own.py", "--optimum", "--set=problem.temperature=0", varied, "--out=s")
    lines = efp("show", "s", "--format=csv").out.splitlines()[1:]
    assert [float(line.split(",")[3]) for line in lines] == [422060.25, 422060.52, 422061.95]


def test_a_notebooks_backend_does_not_stop_a_plot(monkeypatch):
    found = run("sine", TINY)
    monkeypatch.setenv("MPLBACKEND", "a backend that is not installed")
    assert Path(shell(*EFP, "plot", found.directory).out.split()[0]).exists()


def test_constants_of_jax_keep_their_digits():
    model = """
    import jax.numpy as jnp
    dimension = 1
    TIMES = jnp.array([1700000000.0, 1700000050.0])
    def functional(particles, weights, data):
        return weights @ (particles[:, 0] - (TIMES[1] - TIMES[0]) / 50) ** 2
    """
    found = efpcli.optimum(own_spec(model, {"temperature": 1}), threads=1)
    assert found.final["free_energy"] == pytest.approx(np.log(3) / 2 + 1 / 3, abs=1e-4)
    assert not sys.modules["jax"].config.jax_enable_x64


def test_pythons_max_passes_over_nan():
    model = (
        "dimension = 1\ndef potential(x): return (x[0] - 8) ** 2 / 2 + max(0.0, np.log(6 - x[0]))"
    )
    x = np.linspace(-2, 12, 400_001)
    heights = (x - 8) ** 2 / 2 + np.log(np.maximum(6 - x, 1))
    exact = -0.1 * np.log(np.trapezoid(np.exp(-heights / 0.1 - x**2 / 2), x) / np.sqrt(2 * np.pi))
    found = efpcli.optimum(own_spec(model, {"temperature": 0.1}), threads=1)
    assert found.final["free_energy"] == pytest.approx(exact, abs=1e-4)


def test_where_a_search_would_meet_nan_the_function_is_asked():
    model = """
    dimension = 1
    def potential(x):
        is_call = "ndarray" in str(type(x))
        return (x[0] - 8) ** 2 + np.where(x[0] < 6, 0.0, 0.0 if is_call else np.nan)
    """
    with pytest.raises(InputError, match="other values than a call does: nan"):
        efpcli.optimum(own_spec(model, {"temperature": 0.1}), threads=1)


GRID = """
from scipy.interpolate import RegularGridInterpolator
from scipy import stats
G = np.linspace(-9, 9, 7)
chart = RegularGridInterpolator((G, G), np.add.outer(G**2, 3 * G), bounds_error=False, fill_value=9)
holed = RegularGridInterpolator((G, G), np.where(np.eye(7), np.nan, 1), bounds_error=False)
def added(shape, places, values):
    matrix = np.zeros(shape)
    np.add.at(matrix, places, values)
    return np.arange(matrix.size) @ matrix.ravel()
dimension = 4
"""


@pytest.mark.parametrize(
    ("formula", "refused"),
    [
        ("added((2, 2), ([0, 1], [1, 0]), x[:2])", None),
        ("added((3, 2), [0, 2], x.reshape(2, 2))", None),
        ("np.sum(chart((x[:3], x[1:])))", None),
        ("min(1.0, np.sqrt(x[0]))", None),
        ("stats.t.logpdf(x[0], np.inf) + stats.t.logcdf(x[1], np.inf)", None),
        ("1e4 * (stats.t.logpdf(x[0], 1e12) - stats.norm.logpdf(x[0])) + 1", None),
        ("stats.norm(x[0], 2.0).logpdf(x=1.0)", None),
        ("np.sum(holed(x[:2]))", "RegularGridInterpolator"),
        ("np.sum(np.vectorize(np.sum, signature='(n)->()')(x.reshape(2, 2)))", "vectorize"),
        ("np.vectorize(lambda t, p: np.polyval(p, t), excluded=[1])(x, G)[0]", "vectorize"),
    ],
)
def test_a_formula_agrees_with_its_function_or_is_refused_by_name(formula, refused):
    spec = SpecSource(own_spec(f"{GRID}def potential(x): return {formula}")).spec()
    if refused:
        with pytest.raises(InputError, match=refused):
            build(spec.problem)
        return
    function, model, _ = build(spec.problem).parts[-1].pieces["potential"]
    x = np.random.default_rng(0).normal(size=(20, 4))
    with np.errstate(invalid="ignore"):
        called = [function.file.module.potential(point) for point in x]
    np.testing.assert_allclose(model.values(x, x[:, :0])[:, 0], called, 1e-6)
