"""A table as people really save it gives the same data as a clean one, or a clear message."""

import numpy as np
import pytest
from helpers import problem_of, texts, write

from efpcli import InputError

HEADER = ["size", "rooms", "town", "price"]
TOWNS = ["Zürich", "Köln, Süd", "Ayr"]
ROWS = [[f"{40 + 3.25 * k}", f"{k % 4 + 1}", TOWNS[k % 3], f"{1000.5 + k**3}"] for k in range(24)]


def text(header=HEADER, rows=ROWS, delimiter=",", cell=lambda value: value):
    def quoted(value):
        return f'"{value}"' if delimiter in value and not value.startswith('"') else value

    return "".join(delimiter.join(quoted(cell(c)) for c in row) + "\n" for row in [header, *rows])


def load(content, encoding="utf-8", loss=None, **settings):
    path = write("table.csv", content, encoding)
    data = {"kind": "csv", "path": path, "target": "price"} | settings
    return problem_of(data=data, loss=loss).data


def with_column(name, value):
    return text([name, *HEADER], [[value(k), *row] for k, row in enumerate(ROWS)])


def with_cell(row, column, value):
    rows = [list(one) for one in ROWS]
    rows[row][column] = value
    return text(rows=rows)


def commas(value):
    return value.replace(".", ",")


SAME = {
    "semicolons": text(delimiter=";"),
    "tabs": text(delimiter="\t"),
    "decimal commas": text(delimiter=";", cell=commas),
    "quoted decimal commas": text(cell=commas),
    "thousands": text(rows=[[*row[:3], f"{float(row[3]):,}"] for row in ROWS]),
    "crlf": text().replace("\n", "\r\n"),
    "all quoted": text(cell=lambda value: f'"{value}"'),
    "padded": text(delimiter="\t", cell=lambda value: f" {value} "),
    "other case": text([" Size", "ROOMS ", "Town", " Price "]),
    "title": "Houses of 2024\n\n" + text(),
    "padded title": "Houses of 2024,,,\n,,,\n" + text(),
    "declared delimiter": "sep=;\n" + text(delimiter=";"),
    "empty rows": text().replace("\n", "\n\n,,,\n", 3) + "\n\n",
    "trailing delimiters": text().replace("\n", ",\n"),
    "no last newline": text().rstrip(),
}
LEFT_OUT = {
    "identifiers-unnamed": with_column("", str),
    "identifiers-named": with_column("house_id", lambda k: str(900 + 7 * k)),
    "identifiers-codes": with_column("code", lambda k: f"H{k:03}"),
    "dates-iso": with_column("sold", lambda k: f"2024-01-{k % 5 + 1:02}"),
    "dates-local": with_column("sold", lambda k: f"{k + 1}/02/2024"),
    "dates-compact": with_column("birthdate", lambda k: str(19900101 + k)),
    "dates-serial": with_column("sale date", lambda k: str(45352 + k)),
    "constant-": with_column("floor", lambda k: "1"),
    "empty-": with_column("note", lambda k: ""),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving(name):
    found = load(SAME[name])
    assert found.digest == load(text()).digest


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    found = load(text(), encoding)
    assert found.digest == load(text()).digest
    assert found.encoding.features[2].levels == sorted(TOWNS)


@pytest.mark.parametrize("name", LEFT_OUT)
def test_columns_that_cannot_help_are_left_out_and_said_so(name):
    found = load(LEFT_OUT[name])
    assert found.digest == load(text()).digest
    (note,) = texts(found)
    assert note.startswith(f"1 column is left out ({name.split('-')[0]}")


def test_without_standardizing_the_values_are_the_files():
    z, y = load(text(), validation=0, standardize=False).train
    assert z[1].tolist() == [43.25, 2, 0, 1, 0] and y[1].tolist() == [1001.5]


def test_scaling_is_fitted_on_the_training_rows_only():
    data = load(text(), validation=0.5)
    np.testing.assert_allclose(data.train.z[:, :2].mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose([data.train.y.std(), data.train.z[:, 0].std()], [1, 3**-0.5])
    held = data.encoding.inputs_in_units(data.validation.z)[0, 0]
    changed = load(with_cell(round((held - 40) / 3.25), 0, "1e6"), validation=0.5)
    np.testing.assert_array_equal(changed.train.z, data.train.z)


def test_a_second_file_validates_by_name():
    write("held.csv", "Price;town;rooms;size\n1001,5;Köln, Süd;2;43,25\n")
    data = load(text(), validation="held.csv")
    assert len(data.train.z) == 24
    np.testing.assert_array_equal(data.validation.z, data.train.z[1:2])
    np.testing.assert_array_equal(data.validation.y, data.train.y[1:2])


FILLED = "1 missing value read as the training mean or no category"


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "?", " n/a "])
def test_missing_values_follow_one_rule_and_are_counted(gap):
    number, label, target = (
        load(with_cell(0, column, gap), validation=0, standardize=False) for column in (0, 2, 3)
    )
    assert number.train.z[0, 0] == pytest.approx(number.train.z[1:, 0].mean())
    assert texts(number) == [f"{FILLED}, in 'size'"]
    assert not label.train.z[0, 2:].any()
    assert texts(label) == [f"{FILLED}, in 'town'"]
    assert len(target.train.z) == 23 and "1 row" in texts(target)[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_cell(5, 0, "big"), ["line 7, column 1 (size)", "'big'"]),
        ("Title\n\n" + with_cell(5, 3, "12 k"), ["line 9, column 4 (price)"]),
        (with_cell(2, 0, "inf"), ["line 4, column 1", "infinite"]),
        (with_cell(2, 0, "1_000"), ["line 4, column 1"]),
        (with_cell(2, 0, "46,5"), ["line 4, column 1"]),
        (text() + "900,70,Total,5000\n", ["line 26, column 3", "row of sums"]),
        (text() + "1,2,3\n", ["line 26", "3 fields"]),
        (with_cell(20, 2, '"Ayr'), ["line 22"]),
        ('x,price\n"1,234",1\n"2,345",2\n"3,456",3\n', ["line 2, column 1", "decimal"]),
        ("x;price\n1.234;1\n2.345;2\n3.456;3\n", ["line 2, column 1", "decimal"]),
        (text(["size", "price", "town", "price"]), ["columns 2 and 4"]),
        (text(["size", "rooms", "town", "prize"]), ["no column 'price'", "did you mean 'prize'"]),
        ("1,2\n3,4\n5,6\n", ["header"]),
        ("x,price\n", ["no rows"]),
        ("\n\n", ["empty"]),
        ("PK\x03\x04", ["not a text file"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_doubt_is_a_message_never_a_guess(content, words):
    with pytest.raises(InputError) as caught:
        load(content)
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize(("decimal", "first"), [("point", 1234), ("comma", 1.234)])
def test_the_user_can_settle_the_decimal_mark(decimal, first):
    content = 'x,price\n"1,234",1\n"2,345",2\n'
    assert load(content, decimal=decimal, validation=0, standardize=False).train.z[0, 0] == first


def test_numbers_can_be_categories_and_classes():
    assert load(text(), categorical="rooms").encoding.features[1].levels == ["1", "2", "3", "4"]
    content = "x,price\n" + "".join(f"{k},{['10', '9.0', '-1', '9'][k % 4]}\n" for k in range(20))
    assert load(content, loss="cross_entropy").encoding.classes == ["-1", "9", "10"]


def test_long_decimals_are_read_to_the_last_bit():
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-30, 30, 5000)
    content = "x,price\n" + "".join(f"{value!r},{value:.17g}\n" for value in values.tolist())
    z, y = load(content, validation=0, standardize=False).train
    assert z[:, 0].tolist() == y[:, 0].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("content", "encoding", "note"),
    [
        (text(), "cp1252", "read as Windows-1252"),
        (with_cell(5, 2, "AYR"), "utf-8", "the labels 'AYR' and 'Ayr'"),
    ],
    ids=["code page", "letter case"],
)
def test_what_was_assumed_is_noted(content, encoding, note):
    (found,) = texts(load(content, encoding))
    assert note in found


def test_a_stray_byte_does_not_garble_a_file_of_utf8():
    with pytest.raises(InputError, match="line 7: a byte here is not UTF-8"):
        load(with_cell(5, 2, "@").encode().replace(b"@", b"\xe9").decode("latin-1"), "latin-1")
