"""No default changes the user's problem: a table reaches a formula as it is, or is refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, codes, own_spec, problem_of, run, write
from scipy.stats import norm

import efpcli
from efpcli import InputError, Measure, Problem, fit

LINE = """
dimension = 2
def feature(x, z, *, first=1.0, second=1.0):
    return x[0] * z["a"] / first + x[1] * (z["B"] - 3 * second) / second
"""
ROWS = [(k % 7 + 0.5, "pq"[k % 2], k * k % 11 + 0.25) for k in range(30)]


def optimum(spec, **options):
    return efpcli.optimum(spec, threads=1, **options)


def table(rows, header="a,kind,y", encoding="utf-8", **data):
    write("t.csv", "\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding)
    data = {"kind": "csv", "path": "t.csv", "target": "y"} | data
    return {"problem": {"data": data, "model": "linear"}}


@pytest.mark.parametrize("seed", range(5))
def test_a_formula_gives_one_result_from_a_file_a_frame_and_fit_in_any_units(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(12, 60)
    z = rng.normal(size=(count, 2))
    y = 5 + z @ rng.normal(size=2) + rng.normal(size=count)
    weights = rng.integers(1, 5, count)
    first, second = map(float, 10 ** rng.uniform(-6, 6, 2))
    frame = pd.DataFrame({"A": first * z[:, 0], "b": second * (z[:, 1] + 3), "n": weights, "y": y})
    frame.loc[0, "A"] = np.nan
    frame.to_csv("t.csv", index=False)

    # The optimum of a linear model is Gaussian. The row with a gap is no part of it.
    z, y, shares = z[1:], y[1:], weights[1:] / weights[1:].sum()
    precision = np.eye(2) / 2 + (shares * z.T) @ z
    pull = z.T @ (shares * y)
    exact = (shares @ y**2 - pull @ np.linalg.solve(precision, pull)) / 2

    data = {"kind": "csv", "path": "t.csv", "target": "y", "weight": "n"}
    spec = own_spec(LINE, {"data": data, "temperature": 0.5})
    units = {"problem.model.parameters": {"first": first, "second": second}}

    def feature(x, z):
        return x[0] * z["a"] / first + x[1] * (z["b"] - 3 * second) / second

    arrays = {"kind": "arrays", "x": frame, "target": "y", "weight": "n"}
    terms = [fit(feature, Measure("m", 2), data=rows) for rows in (data, arrays)]
    found = [optimum(spec, overrides=units, data=rows) for rows in (None, frame)]
    found += [optimum(Problem(term, temperature=0.5)) for term in terms]
    assert [one.final["free_energy"] for one in found] == pytest.approx([exact] * 4, abs=1e-5)
    assert not any(one.warnings for one in found)


def test_a_frame_keeps_its_groups():
    frame = pd.DataFrame({"who": [*"aabbcc"], "v": [0.1, -0.2, 5.1, 4.8, 0.3, 0.0]})
    frame.to_csv("t.csv", index=False)
    model = "dimension = 1\ndef feature(x, z): return np.exp(-((z[0] - x[0]) ** 2) / 2)"
    data = {"kind": "csv", "path": "t.csv", "group": "who"}
    spec = own_spec(model, {"data": data, "temperature": 0})
    for rows in (None, frame):
        assert optimum(spec, data=rows).atoms == pytest.approx(
            np.array([[2 / 3, 0.05], [1 / 3, 4.95]]), abs=1e-4
        )


@pytest.mark.parametrize("domain", ["euclidean", {"kind": "box", "low": 0, "high": 40}])
def test_a_bandwidth_is_in_the_tables_units(efp, domain):
    data = {"kind": "csv", "path": ROOT / "experiments/galaxies.csv"}
    model = {"kind": "mixture", "bandwidth": 1}
    found = optimum({"problem": {"data": data, "model": model, "domain": domain, "temperature": 0}})
    assert found.final["log_likelihood"] == pytest.approx(-199.34236, abs=1e-4)
    density = found.atoms[:, 0] @ norm.pdf(20, found.atoms[:, 1])
    assert len(found.atoms) == 6 and found.predict([20.0]) == pytest.approx([density])
    assert optimum(found.directory).final == pytest.approx(found.final)


def test_a_bandwidth_is_one_length_in_columns_of_unlike_spreads():
    rows = np.random.default_rng(0).normal(size=(20, 2)) * [1, 8]
    model = {"kind": "mixture", "bandwidth": 2}
    found = optimum({"problem": {"model": model, "temperature": 0}}, data=rows)
    bumps = norm.pdf(rows[:, None], found.atoms[:, 1:], 2).prod(axis=2)
    assert found.final["log_likelihood"] == pytest.approx(np.log(bumps @ found.atoms[:, 0]).sum())


def test_only_a_built_in_model_with_a_target_and_no_weights_holds_rows_out():
    def held(**problem):
        return len(problem_of(**problem).data.validation.z)

    plain = table(ROWS)["problem"]
    assert held(**plain) == 6
    assert held(**table(ROWS, weight="a")["problem"]) == 0
    assert held(**table(ROWS, target=None)["problem"] | {"model": "mixture"}) == 0
    own = own_spec("dimension = 1\ndef feature(x, z): return x[0] * z[0]", {"data": plain["data"]})
    assert held(**own["problem"]) == 0


@pytest.mark.parametrize("seed", range(8))
def test_every_class_is_among_the_training_rows(seed):
    rows = [(k, "p", "rare" if k < 2 else "usual") for k in range(12)]
    train = problem_of(**table(rows, seed=seed)["problem"]).data.train
    assert len(np.unique(train.y)) == 2


@pytest.mark.parametrize(
    ("row", "cause", "setting"),
    [
        ((-9999, "p", 1), r"line 32, column 1 \(a\): -9999", {"missing": [-9999]}),
        ((1, "p", -32768), "-32768 lies far", {"missing": []}),
        ((1, "P", 1), "the labels 'P' and 'p'", {"categorical": ["kind"]}),
    ],
)
def test_a_doubt_is_refused_until_its_setting_settles_it(row, cause, setting):
    with pytest.raises(InputError, match=f"{cause}.*problem.data.{next(iter(setting))}"):
        optimum(table([*ROWS, row]))
    assert not optimum(table([*ROWS, row], **setting)).warnings


def test_a_far_measurement_and_a_mostly_blank_column_are_no_doubts():
    far = optimum(table([*ROWS, (5000.5, "p", 1)]))
    assert codes(far) == {"suspect_value"} and not far.warnings
    ink = [0] * 25 + [3, 7, 12, 99, 99]
    assert not optimum(table([(a, *row[1:]) for a, row in zip(ink, ROWS, strict=True)])).notices


def test_a_row_that_may_be_a_comment_is_refused():
    rows = [(kind, a, y) for a, kind, y in ROWS]
    with pytest.raises(InputError, match="line 32: this begins like a comment"):
        optimum(table([*rows, ("#bad", 1, 900)], "kind,a,y"))
    for cell, count, more in (
        ("# bad", 30, {}),
        ('"#bad"', 31, {}),
        ("#b", 31, {"categorical": "kind"}),
    ):
        spec = table([*rows, (cell, 1, 9)], "kind,a,y", validation=0, **more)
        assert not optimum(spec).warnings and problem_of(**spec["problem"]).rows == count


def test_a_measured_column_is_no_identifier():
    for first, inputs in ((0.5, ["Id"]), (1, [])):
        rows = [(k + first, *row[1:]) for k, row in enumerate(ROWS)]
        features = problem_of(**table(rows, "Id,kind,y")["problem"]).data.encoding.features
        assert [column.name for column in features] == [*inputs, "kind"]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("низкий", "cp1251"), ("да", "cp1251"), ("Αθήνα", "cp1253"), ("北京", "gbk")],
)
def test_another_alphabet_is_not_garbled(word, encoding):
    with pytest.raises(InputError, match="save it as UTF-8"):
        optimum(table([*ROWS, (1, word, 1)], encoding=encoding))


@pytest.mark.parametrize("word", ["Größe", "é", "ação", "€5", "Þórður", "°C"])
def test_windows_1252_is_read_as_written(word):
    spec = table([*ROWS, (1, word, 1)], encoding="cp1252", validation=0)
    assert word in problem_of(**spec["problem"]).data.encoding.features[1].levels


def test_groups_have_their_labels_checked_and_namibia_is_one():
    model = "dimension = 1\ndef feature(x, z): return np.exp(-((z[0] - x[0]) ** 2) / 2)"

    def groups(labels, **more):
        data = table(zip(labels, range(4), strict=True), "g,v", target=None, group="g", **more)
        found = optimum(own_spec(model, {"data": data["problem"]["data"], "temperature": 0}))
        return found.posterior("t.csv").kept["g"].tolist()

    assert groups(["DE", "NA", "NA", "FR"]) == ["DE", "NA", "FR"]
    assert groups(["aa", "AA", "Aa", "aa"], categorical="g") == ["aa", "AA", "Aa"]
    for labels, cause in (
        (["Ben", "BEN", "Al", "Al"], "spell them alike"),
        ([1, "NA", 2, 2], "missing"),
    ):
        with pytest.raises(InputError, match=cause):
            groups(labels)


def test_a_list_of_points_has_its_labels_checked_and_its_names_matched():
    write("p.csv", "DOSE,Drug\n1,new\n2,New\n3,old\n")
    model = 'def potential(x): return -x["dose"] * (x["drug"] == "new")'
    domain = {"kind": "points", "path": "p.csv"}
    with pytest.raises(InputError, match=r"'New' and 'new'.*problem\.domain\.categorical"):
        optimum(own_spec(model, {"domain": domain, "temperature": 0}))
    found = optimum(own_spec(model, {"domain": domain | {"categorical": "drug"}, "temperature": 0}))
    assert found.atoms.tolist() == [[1, 1, "new"]]


def test_like_notes_are_one_line():
    x = np.random.default_rng(0).normal(size=(30, 40))
    x[:, :30] = 0
    x[0, 30:] = np.nan
    found = run({"problem": {}}, {"outer.horizon": 1}, data=(x, x[:, -1] ** 2 > 1))
    assert found.report["notes"][0].startswith("30 columns are constant: 'x1'")
    assert len(found.report["notes"]) == 2
