"""Tables come back from the saved form with their dtypes, index and cells."""

import datetime
import decimal
import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import imputax as ix
from imputax._store.codec import Codec
from tests.imputation.io.helpers import passed_through

STAMPS = pd.to_datetime(["2020-03-29 00:30", None, "2021-01-01 12:00"])
COLUMNS = {
    "floats": np.array([0.1, np.nan, -np.inf]),
    "narrow": np.array([1.5, np.nan, 2], np.float32),
    "large": np.array([2**63 + 1, 0, 1], np.uint64),
    7: [True, False, True],
    "Int8": pd.array([1, None, 3], "Int8"),
    "Float32": pd.array([1.1, None, 3], "Float32"),
    "boolean": pd.array([True, None, False]),
    "text": ["é", None, "<b>"],
    "string": pd.array(["a", None, ""], "string[python]"),
    "object text": pd.Series(["a", None, "b"], dtype=object),
    "mixed": pd.Series([decimal.Decimal("1.10"), np.nan, datetime.date(2020, 1, 2)], dtype=object),
    "nested": pd.Series([[1, (2, b"x")], {"a": pd.NA}, datetime.time(9)], dtype=object),
    "ordered": pd.Categorical(["b", None, "a"], ["b", "unused", "a"], ordered=True),
    "cut": pd.cut([1, 5, 99], [0, 2, 9]),
    "stamps": STAMPS,
    "zoned": STAMPS.tz_localize("Europe/Oslo"),
    "spans": STAMPS - STAMPS[0],
    "periods": STAMPS.to_period("M"),
    "arrow": pd.array([1, None, 3], pd.ArrowDtype(pa.int16())),
    "arrow text": pd.array(["a", None, "c"], pd.ArrowDtype(pa.string())),
}
INDEXES = [
    pd.RangeIndex(9, 3, -2, name="r"),
    pd.Index(["b", "a", "b"], dtype=object),
    pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["x", None]),
    pd.date_range("2020-01-01", periods=3, tz="UTC"),
    pd.CategoricalIndex(["u", "v", "u"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_every_dtype_and_index_survives(index, tmp_path):
    data = pd.DataFrame(COLUMNS).set_axis(index)
    passed_through(data).save(tmp_path / "run")
    pd.testing.assert_frame_equal(ix.load(tmp_path / "run")[1], data, check_exact=True)


def test_a_cell_that_cannot_be_saved_is_named_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "run").write_text("old")
    with pytest.raises(ix.DataError, match="column 'odd', a value of type object"):
        passed_through(pd.DataFrame({"odd": [object()]})).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("run", "old")]


def rewrite(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated or damaged"),
        (lambda path: path.write_text("a,b\n1,2"), "not a saved imputax run"),
        (lambda path: rewrite(path, format="other"), "not a saved imputax run"),
        (lambda path: rewrite(path, version=4), "has format 4.*upgrade imputax"),
        (lambda path: rewrite(path, data={"$": "eval", "of": ["1"]}), "truncated or damaged"),
    ],
)
def test_a_file_that_cannot_be_opened_is_named(spoil, message, tmp_path):
    passed_through(pd.DataFrame(COLUMNS)).save(path := tmp_path / "run")
    spoil(path)
    with pytest.raises(ix.DataError, match=message):
        ix.load(path)


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
def test_text_that_pandas_3_saved_opens_under_any_pandas(storage):
    packed = {"$": "strings", "of": [{"$": "objects", "of": ["a", None]}, "str", storage]}
    cells = Codec({}).unpack(packed)
    assert (cells[0], cells[1] != cells[1]) == ("a", True)
