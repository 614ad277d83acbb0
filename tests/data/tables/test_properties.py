"""Any input gives a result or a clear message, never a traceback."""

import csv
import io
from pathlib import Path

import numpy as np
from helpers import problem_of, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from efpcli import InputError
from efpcli.runs.plan import check
from efpcli.spec.source import SpecSource, bundled_experiments, to_yaml

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=list(HealthCheck),
)
SINE = bundled_experiments()["sine"].read_text()
KEYS = [
    *SpecSource.read("sine").spec().settings(),
    "anneal.start",
    "problem.data",
    "problem",
    "inner",
]
WORDS = st.sampled_from(
    [
        *"[]{}:,-?*&!|>'\"%@#\t\n ;",
        *["", "0", "-1", "3", "0.5", "1,5", "1.000,5", "1e400", "1e-400", "1e99", ".inf", "nan"],
        *["NA", "auto", "true", "~", "<<", "&a", "*a", "!!binary", "---", "2024-01-01", "٣", "²"],
        *["csv", "python", "teacher", "mfl", "newton", "hmc", "mixture", "negative_log", "y"],
    ]
)
SCRAPS = st.lists(WORDS | st.text(max_size=3), max_size=4).map("".join)


def explained(work):
    try:
        return work()
    except InputError as error:
        assert 10 < len(str(error)) < 3000
        return None


def check_source(source):
    with source.located():
        spec = check(source.spec()).spec
    assert SpecSource.read(write("saved.yaml", to_yaml(spec))).spec() == spec


@seeded
@given(st.binary(max_size=60))
def test_any_bytes(content):
    Path("file").write_bytes(content)
    assert explained(lambda: SpecSource.read("file").spec()) is None
    explained(lambda: problem_of(data={"kind": "csv", "path": "file"}, model="mixture"))


@seeded
@given(st.integers(0, len(SINE)), st.integers(0, 12), SCRAPS)
def test_any_edit_of_a_spec(place, cut, scrap):
    path = write("spec.yaml", SINE[:place] + scrap + SINE[place + cut :])
    explained(lambda: check_source(SpecSource.read(path)))


@seeded
@given(st.lists(st.tuples(st.sampled_from(KEYS), WORDS | SCRAPS), min_size=1, max_size=2))
def test_any_override(pairs):
    assignments = [f"{key}={value}" for key, value in pairs]
    explained(lambda: check_source(SpecSource.read("sine").override(assignments)))


@seeded
@given(
    st.lists(
        st.lists(WORDS | SCRAPS | st.integers(0, 9).map(str), min_size=3, max_size=3), max_size=8
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([None, "squared", "cross_entropy"]),
    st.booleans(),
)
def test_any_cells(rows, delimiter, loss, quoting):
    rows, file = [["a", "b", "y"], *rows, *[["1", "4", "0"], ["2", "5", "1"]] * 2], io.StringIO()
    if quoting:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    path = write("table.csv", file.getvalue() or "\n".join(map(delimiter.join, rows)))
    data = {"kind": "csv", "path": path, "target": "y"}
    if problem := explained(lambda: problem_of(data=data, loss=loss)):
        assert all(np.isfinite(array).all() for array in problem.data.train)


@seeded
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=30),
    st.sampled_from([",.", ";,", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_come_back_as_they_were_saved(values, marks, encoding):
    delimiter, decimal = marks
    values = [*values, 0.5]
    lines = [f"{k}{delimiter}{str(value).replace('.', decimal)}" for k, value in enumerate(values)]
    path = write("table.csv", "\n".join([f"x{delimiter}y", *lines]), encoding)
    data = {"kind": "csv", "path": path, "target": "y", "validation": 0, "standardize": False}
    assert problem_of(data=data).data.train.y[:, 0].tolist() == values
