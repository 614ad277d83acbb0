"""What a file or a frame knows of its cells is never guessed at."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import problem_of

from efpcli.data.tables.cells import ColumnReader
from efpcli.data.tables.frames import frame_of

DOSES = [1.125, 2.375, 3.625, 4.0] * 5
SIZES = ["1,5", "2,5", "1,5", "3,5"] * 5


def load(path, **more):
    data = {"kind": "csv", "path": path, "target": "y", "validation": 0, "standardize": False}
    return problem_of(data=data | more).data


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, columns in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize("values", [["cat", None, "dog"], [1, None, 2], [0.5, None, 1.5]])
def test_the_gaps_of_a_category_stay_gaps(values):
    arrow = pa.array(values * 2).dictionary_encode()
    columns = [arrow, pa.chunked_array([arrow[:3], arrow[3:]]), pd.Categorical(values * 2)]
    for column in [*columns, pl.Series(values * 2).cast(pl.String).cast(pl.Categorical)]:
        cells = ColumnReader(frame_of("x", {"y": column}).table("here"))
        assert cells.labels(0)[1].tolist() == [0, -1, 1] * 2


def test_a_parquet_file_keeps_its_gaps():
    frame = pd.DataFrame({"a": range(60), "y": pd.Categorical(["cat", None, "dog"] * 20)})
    frame.to_parquet("t.parquet")
    assert load("t.parquet").train.z[:4, 0].tolist() == [0, 2, 3, 5]


@pytest.mark.parametrize("more", [{}, {"decimal": "comma"}])
def test_a_stored_number_is_never_read_with_a_decimal_comma(more):
    columns = {"dose": DOSES, "size": SIZES, "y": [1.125, "2,5"] * 10}
    found = load(workbook(only=columns), **more).train
    np.testing.assert_array_equal(found.z, np.c_[DOSES, [1.5, 2.5, 1.5, 3.5] * 5])
    np.testing.assert_array_equal(found.y[:, 0], [1.125, 2.5] * 10)

    exact = [Decimal(f"{dose:.3f}") for dose in DOSES]
    pq.write_table(pa.table(columns | {"dose": exact, "y": DOSES}), "t.parquet")
    np.testing.assert_array_equal(load("t.parquet", **more).train.z, found.z)
    objects = frame_of("x", {"dose": np.array(DOSES, object), "size": SIZES}).table("here")
    np.testing.assert_array_equal(ColumnReader(objects).numbers(0), DOSES)


def test_a_stored_number_is_a_plain_name_or_label():
    data = load(workbook(only={0.5: DOSES, "y": range(20)}), categorical=["0.5"], header=True)
    assert data.encoding.features[0].levels == ["1.125", "2.375", "3.625", "4"]


def test_a_hidden_sheet_gives_way():
    path = workbook(
        hidden={"dose": DOSES, "size": SIZES, "y": range(20)}, shown={"b": DOSES, "y": range(20)}
    )
    assert [column.name for column in load(path).encoding.features] == ["b"]
