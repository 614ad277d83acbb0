"""What numerical programs write reads as the clean file does, or gets a clear message."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import problem_of, texts, tiny, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from efpcli import InputError

VALUES = np.random.default_rng(0).normal(size=(30, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "y"])
CLEAN = FRAME.to_csv(index=False)
LINES = CLEAN.splitlines()


def load(path="table", target="y", loss=None, **more):
    data = {"kind": "csv", "path": path, "target": target, "validation": 0, "standardize": False}
    return problem_of(data=data | more, loss=loss).data


def rows(form, values=VALUES):
    return "".join(form.format(*row, n=n + 1) + "\n" for n, row in enumerate(values))


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return packed.getvalue()


def saved(function, *arguments, **options):
    function(content := io.BytesIO(), *arguments, **options)
    return content.getvalue()


WRITTEN = {
    "savetxt": lambda: saved(np.savetxt, VALUES, header="a b y"),
    "savetxt with commas": lambda: saved(
        np.savetxt, VALUES, delimiter=",", header="made today\na,b,y", footer="end"
    ),
    "savetxt, two delimiters": lambda: saved(np.savetxt, VALUES, delimiter="\t", header="a b y"),
    "to_string": FRAME.to_string,
    "to_csv": FRAME.to_csv,
    "write.table": lambda: '"a" "b" "y"\n' + rows('"{n}" {} {} {}'),
    "write.table with commas": lambda: '"a","b","y"\n' + rows('"{n}",{},{},{}'),
    "fortran": lambda: "   a   b   y\n" + rows("  {:.6E}  {:.6E}  {:.6E}").replace("E", "D"),
    "matlab": lambda: "% a b y\n" + rows("   {:.7e}   {:.7e}\t{:.7e}\t"),
    "gnuplot": lambda: "\n# Curve 0 of 1, 30 points\n# a b y type\n" + rows("{} {} {}  i") + "\n\n",
    "stan": lambda: (
        "# model = m\n" * 300
        + f'{LINES[0]}\n# Step size = "0.9\n# 1, 2, 3\n'
        + "\n".join(LINES[1:])
        + "\n# \n"
    ),
    "units": lambda: "\n".join([LINES[0], "m,kg,s", *LINES[1:]]),
    "commented out": lambda: CLEAN + "#9,9,9\n",
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "bzip2": lambda: bz2.compress(CLEAN.encode("utf-16")),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zip": lambda: zipped(CLEAN),
    "structured npy": lambda: saved(np.save, FRAME.to_records(index=False)),
    "parquet": lambda: saved(FRAME.set_index(FRAME.index * 7 % 30).to_parquet),
    "excel": lambda: saved(FRAME.to_excel, startrow=2, engine="openpyxl"),
}


def put(content):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", WRITTEN)
def test_it_reads_as_the_clean_file_does(form):
    put(WRITTEN[form]())
    data = load()
    np.testing.assert_array_equal(np.hstack(data.train), VALUES)
    assert [column.name for column in data.encoding.features] == ["a", "b"]
    assert texts(data) or form not in ("stan", "units", "commented out")


@pytest.mark.parametrize(
    "content", [rows("{},{},{}"), saved(np.savetxt, VALUES), saved(np.save, VALUES)], ids=range(3)
)
def test_without_a_header_columns_go_by_position_also_in_predictions(efp, content):
    put(content)
    np.testing.assert_array_equal(np.hstack(load(target=3).train), VALUES)
    data = {"kind": "csv", "path": "table", "target": 1, "header": False, "validation": 0.2}
    result = tiny({"problem.data": data})
    write("new", rows("{1} {2}"))
    np.testing.assert_array_equal(result.predict("table"), result.predict("new"))
    np.testing.assert_array_equal(result.predict("table"), result.predict(VALUES[:, 1:]))


def test_a_data_row_is_never_the_header_and_numbers_can_be_names():
    put(
        "".join(f"{a},{b},{('ash', 'elm', 'oak')[n // 10]}\n" for n, (a, b, _) in enumerate(VALUES))
    )
    with pytest.raises(InputError, match=r"header of column names is missing.*--no-header"):
        load(target="elm")
    assert (len(load(target=3).train.z), load(target=3).encoding.classes) == (
        30,
        ["ash", "elm", "oak"],
    )
    for header, target in (("2019,2020,2021", "2021"), ("0,1,2", "2"), ("400,410,y", "y")):
        put("\n".join([header, *LINES[1:]]))
        np.testing.assert_array_equal(np.hstack(load(target=target).train), VALUES)


def test_a_label_may_begin_like_a_comment_and_a_commented_out_row_is_no_label():
    put(
        "colour,y\n"
        + "".join(f"{('#ff0000', '#00ff00', '#0000ff')[n % 3]},{n}\n" for n in range(12))
    )
    assert len(load().train.z) == 12
    put("size,y\n" + "".join(f"{'#' * (n == 4)}{'SML'[n % 3]},{n}\n" for n in range(12)))
    assert (
        load().encoding.features[0].levels == ["L", "M", "S"]
        and "1 comment line" in texts(load())[0]
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("@relation r\n@attribute y numeric\n@data\n1\n", "ARFF"),
        ("1 1:0.5 3:1\n-1 2:0.1 3:2\n", "LIBSVM"),
        ('[{"y": 1}, {"y": 2}]', "JSON"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "not a text"),
        (b"MATLAB 5.0 MAT-file" + bytes(99), "not a text"),
        (saved(np.savez, x=VALUES, y=VALUES), "NPZ"),
        (saved(FRAME.to_pickle), "not a text"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
    ],
    ids=lambda value: value if len(value) < 8 else "",
)
def test_another_format_is_named(content, words):
    put(content)
    with pytest.raises(InputError, match=words):
        load()


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_compressed_file_counts_at_its_unpacked_size(monkeypatch, pack):
    monkeypatch.setattr("efpcli.data.tables.formats.MOST_BYTES", 10_000)
    put(pack(b"x,y\n" + b"1,2\n" * 10_000))
    with pytest.raises(InputError, match="limit of 10,000 bytes"):
        load()


def test_suspect_numbers_are_noted_and_can_be_declared():
    put(
        FRAME.assign(a=FRAME.a.mask(FRAME.index % 10 == 0, -9999)).to_csv(index=False)
        + "#DIV/0!,1,1\n"
    )
    assert any(
        "-9999 lies far" in note and "problem.data.missing" in note for note in texts(load())
    )
    assert texts(load(missing=[-9999])) == [
        "4 missing values read as the training mean or no category, in 'a'"
    ]
    put(FRAME.assign(c=np.where(FRAME.index % 2, 0.3, 0.1 + 0.2)).to_csv(index=False))
    assert texts(load()) == ["1 column is left out (constant): 'c'"]


def test_repeated_names_dates_and_long_notes():
    put("\n".join(["a,a,y", *LINES[1:]]))
    assert [column.name for column in load().encoding.features] == ["a", "a.1"]
    put(FRAME.assign(day=pd.date_range("1970-01-01", periods=30)).to_csv(index=False))
    np.testing.assert_array_equal(load(features=["day"]).train.z[:, 0], np.arange(30))
    put(
        pd.concat(
            [FRAME, pd.DataFrame(0, range(30), [f"flat{n}" for n in range(500)])], axis=1
        ).to_csv(index=False)
    )
    assert len(texts(load())[0]) < 200 and "492 more" in texts(load())[0]


def test_a_stratified_split_keeps_each_class_and_another_warns():
    put(FRAME.assign(y=["rare"] * 2 + ["usual"] * 28).to_csv(index=False))
    lacking = [seed for seed in range(20) if texts(load(validation=0.2, seed=seed, stratify=False))]
    assert (
        "the class 'rare'"
        in load(validation=0.2, seed=lacking[0], stratify=False).notices[0]["text"]
    )
    for seed in lacking:
        data = load(validation=0.2, seed=seed)
        assert (texts(data), len(data.validation.y), len(data.train.y)) == ([], 7, 23)


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.lists(
        st.lists(st.floats(-1e6, 1e6, width=32), min_size=3, max_size=3), min_size=3, max_size=9
    ),
    st.sampled_from([" ", "   ", "\t", ",", ", "]),
    st.sampled_from([None, "", "# ", "#"]),
    st.lists(st.tuples(st.integers(0, 9), st.text("# ,\"'1a%\t", max_size=8)), max_size=3),
    st.sampled_from([bytes, gzip.compress]),
)
def test_any_layout_gives_the_clean_result_or_a_message(values, gap, mark, comments, pack):
    values = [*values, [0.5, 1.5, 2.5], [-7.5, -8.5, -9.5]]
    lines = [gap.join(f"{value:.17e}" for value in row) for row in values]
    for place, comment in comments:
        lines.insert(1 + place, f"# {comment}")
    put(pack("\n".join(([] if mark is None else [mark + gap.join("aby")]) + lines).encode()))
    try:
        data = load(target=3 if mark is None else "y")
    except InputError as error:
        assert mark is None and "header" in str(error)
    else:
        assert np.hstack(data.train).tolist() == values


@pytest.mark.parametrize(
    ("content", "target"),
    [
        ("size cm\n87 883\n30 168\n67 979\n", "size cm"),
        ("# rooms;y\n1;5\n2;6\n3;9\n", "# rooms"),
        ("My title here\n\nsize cm\ty\n7\t1\n8\t3\n9\t4\n", "size cm"),
        ("1,2020\n0.5,1.5\n0.7,2.5\n0.1,3.5\n", "1"),
    ],
    ids=range(4),
)
def test_a_header_that_looks_like_something_else_is_found(content, target):
    put(content)
    loss = None if set(content) & set(",;\t") else "negative_log"

    data = {"kind": "csv", "path": "table", "target": target, "validation": 0}
    assert len(problem_of(data=data, loss=loss, model="mixture").data.train.z) == 3


def test_a_position_that_occurs_among_the_values_makes_no_header():
    put("5,1,7\n6,3,8\n4,2,9\n5,2,7\n")
    assert len(load(target=3).train.z) == 4
