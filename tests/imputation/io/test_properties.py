"""Seeded property tests: written tables come back, and any text gives a table or our own error."""

import contextlib
import csv
import datetime
import io
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imputax as ix
from imputax._io.cells.text_values import MISSING_NUMBER
from imputax._io.writing import write_tables
from tests.imputation.io.helpers import passed_through, read, workbook

pytestmark = pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
EFFORT = int(os.environ.get("IMPUTAX_EXAMPLES", 1))  # a multiplier, for a longer search


def seeded(examples):
    return settings(max_examples=examples * EFFORT, derandomize=True, database=None, deadline=None)


# Text formats have no types and readers strip spaces, so a label starts and ends with a letter.
AWKWARD = [*",;\t|\"'\r\n =-#<>&\\é語😀\x01\x85\u2028", "\r\n", "_x000D_", "<r>", "1.0"]
LABELS = st.lists(st.sampled_from(AWKWARD), max_size=5).map(lambda inner: f"a{''.join(inner)}z")
LABELS |= st.sampled_from(["=A1", "<r>a</r>", "http://a.b"])
MILLISECONDS = st.integers(-(2 * 10**12), 10**13)
DAYS = st.dates(datetime.date(1901, 1, 1))


def whole_milliseconds(time):
    return time.replace(microsecond=time.microsecond // 1000 * 1000)


def categoricals(levels):
    @st.composite
    def dtypes(draw):
        dtype = pd.CategoricalDtype(
            draw(st.lists(levels, min_size=1, max_size=4, unique=True)), draw(st.booleans())
        )
        return st.sampled_from(list(dtype.categories)), dtype

    return dtypes()


# Each kind of column is a strategy for (a strategy for its cells, its dtype).
PLAIN = [
    st.just((st.integers(-(10**15) + 1, 10**15 - 1), "Int64")),
    st.just((st.floats(-1e300, 1e300), float)),
    st.just((LABELS, object)),
    categoricals(LABELS),
    categoricals(st.integers(-9, 9)),
]
TIMES = [
    *(
        st.just((MILLISECONDS.map(lambda n: np.datetime64(n, "ms")), f"M8[{u}]"))
        for u in ("ms", "us")
    ),
    st.just((st.integers(0, 10**10).map(lambda n: np.datetime64(n, "s")), "M8[s]")),
    st.just((DAYS, object)),
    st.just((st.times().map(whole_milliseconds), object)),
]
BOOLEANS = st.just((st.booleans(), "boolean"))
DURATIONS = st.just((st.integers(0, 10**11).map(lambda n: np.timedelta64(n, "ms")), "m8[ms]"))
SINGLES = st.just((st.floats(width=32, allow_nan=False, allow_infinity=False), "float32"))
LONG_INTEGERS = st.just((st.integers(-(2**63), 2**63 - 1), "Int64"))
EVERYTHING = [*PLAIN, *TIMES, BOOLEANS, DURATIONS, SINGLES, LONG_INTEGERS]
HELD = {
    "csv": PLAIN,
    "tsv.gz": PLAIN,
    "parquet": [*EVERYTHING, st.just((st.text(), object)), categoricals(st.floats(-9, 9))],
    "xlsx": [*PLAIN, *TIMES, BOOLEANS, DURATIONS],
    "sav": [*PLAIN, *TIMES, BOOLEANS, DURATIONS, SINGLES],
    "dta": [*PLAIN, *TIMES, BOOLEANS, SINGLES],
}


@st.composite
def tables(draw, kinds):
    rows, columns = draw(st.integers(1, 5)), {}
    for number in range(draw(st.integers(1, 4))):
        cells, dtype = draw(st.one_of(kinds))
        drawn = draw(st.lists(cells | st.none(), min_size=rows, max_size=rows))
        columns[f"v{number}"] = pd.Series(drawn, dtype=dtype)
    return pd.DataFrame(columns)


def values(column):
    """The cells, whatever their dtype. A sheet does not tell a date from its midnight."""
    cells = [None if pd.isna(cell) else cell for cell in column.astype(object)]
    return [pd.Timestamp(cell) if isinstance(cell, datetime.date) else cell for cell in cells]


@pytest.mark.parametrize("suffix", HELD)
@seeded(30)
@given(data=st.data())
def test_a_written_long_form_comes_back(suffix, data):
    table = data.draw(tables(HELD[suffix]))
    with tempfile.TemporaryDirectory() as folder:
        write_tables(table, [table, table], path := Path(folder) / f"out.{suffix}")
        back = ix.Imputations.from_long(ix.read_table(path))
    assert (len(back), list(back[1]), list(back[1].index)) == (2, list(table), list(table.index))
    for name, column in table.items():
        assert values(back[1][name]) == values(column)
        if suffix == "parquet" and isinstance(column.dtype, pd.CategoricalDtype):
            assert back[1][name].dtype == column.dtype


@seeded(25)
@given(tables(EVERYTHING))
def test_a_saved_run_comes_back_exactly(table):
    with tempfile.TemporaryDirectory() as folder:
        passed_through(table).save(path := Path(folder) / "run")
        pd.testing.assert_frame_equal(ix.load(path)[1], table, check_exact=True)


@seeded(60)
@given(
    table=tables(PLAIN[:3]),
    separator=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    title=st.sampled_from(["", "Survey", "Wave 3, final"]),
)
def test_every_dialect_gives_the_same_table(table, separator, line_end, encoding, title):
    table = table.assign(row=range(len(table)), one=1, two=2)
    lines = [title] if title else []
    for row in [list(table), *zip(*(values(table[name]) for name in table), strict=True)]:
        csv.writer(line := io.StringIO(), delimiter=separator).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n"))
    back = read(line_end.join(lines).encode(encoding), decimal=".")
    assert {name: values(back[name]) for name in back} == {
        name: values(table[name]) for name in table
    }


PIECES = [
    *',,,;\t|""\' \r\n\n\n.-+(1)0a#:é１，\x1a\ufeff\x0c\u2028',
    *("\r\n", "\r\r\n", "---", "sep=", "a,b\n", "1,2\n", "1.250", "1e999", "9" * 30, "Total", "²"),
    *("Source: x", *sorted(MISSING_NUMBER)[:8]),
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(0, 4),
        "decimal": st.sampled_from(".,"),
        "missing": st.lists(st.sampled_from([*PIECES, 1, 1.25, np.nan, 10**400]), max_size=2),
        "not_missing": st.lists(st.sampled_from(["", "-", "NA", "."]), max_size=2),
        "keep_empty_rows": st.booleans(),
    },
)


def assert_table_or_refusal(content, options):
    with contextlib.suppress(ix.DataError):
        assert all(isinstance(name, str) and name for name in read(content, **options))


@seeded(400)
@given(
    TEXTS | st.binary(max_size=40) | TEXTS.map(lambda text: text.encode("cp1252", "ignore")),
    st.none() | st.sampled_from(",; ^]\\é"),
    st.none() | st.sampled_from(["utf-8", "cp1252", "utf-16"]),
    OPTIONS,
)
def test_any_text_gives_a_table_or_a_data_error(content, separator, encoding, options):
    assert_table_or_refusal(content, options | {"separator": separator, "encoding": encoding})


SHEET_CELLS = st.sampled_from(
    [None, None, "", " ", "a", "b", "-", "---", "1,5", "Note: x", 0, 1, 2.5, 1e300, True]
) | st.one_of(DAYS, st.datetimes(datetime.datetime(1900, 1, 1)), st.times())


@seeded(40)
@given(st.lists(st.lists(SHEET_CELLS, max_size=4), max_size=6), OPTIONS)
def test_any_sheet_gives_a_table_or_a_data_error(rows, options):
    assert_table_or_refusal(workbook(rows), options)
