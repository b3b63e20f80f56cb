"""SPSS, Stata and SAS files: precision, labels, order, and times."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import imputax as ix
from tests.imputation.io.helpers import notes, passed_through

HOUR = 3600.0
SPSS_1970 = 12_219_379_200.0


@pytest.fixture
def saved(tmp_path):
    def save(suffix, columns, **metadata):
        path = tmp_path / f"in.{suffix}"
        getattr(pyreadstat, f"write_{suffix}")(pd.DataFrame(columns), str(path), **metadata)
        return path

    return save


def written(data, path):
    """The first table as pyreadstat reads it, with times as they are stored, and its metadata."""
    passed_through(data).write(path.with_stem("{}"))
    read = getattr(pyreadstat, f"read_{path.suffix[1:]}")
    return read(str(path.with_stem("1")), disable_datetime_conversion=True)


@pytest.mark.parametrize("unit", [0.1, 4001], ids=["tenths", "past 2**24"])
@pytest.mark.parametrize("suffix", ["dta", "sav", "csv", "xlsx", "parquet"])
def test_single_precision_balances_hold_when_read_and_when_written(unit, suffix, tmp_path):
    a, b = np.random.default_rng(2).integers(1, 9999, (2, 200)) * unit
    data = pd.DataFrame({"a": a, "b": b, "total": a + b}).astype("float32")
    data.to_stata(tmp_path / "in.dta", write_index=False)
    table, rules = ix.read_table(tmp_path / "in.dta"), ix.Rules(["total == a + b"])
    pd.testing.assert_frame_equal(table, data, check_exact=True)
    assert rules.check(table).empty
    assert len(rules.check(table.assign(total=table.total + np.float32(unit)))) == 200
    passed_through(table).write(tmp_path / f"{{}}.{suffix}")
    back = ix.read_table(tmp_path / f"1.{suffix}")
    pd.testing.assert_frame_equal(back.astype("float32"), data, check_exact=True)
    assert unit > 1 or rules.check(back).empty


def test_doubles_that_fit_single_precision_by_chance_stay_doubles(saved):
    assert ix.read_table(saved("sav", {"x": [0.5, 1048576.25]})).x.dtype == float


@pytest.mark.parametrize("code", [99.9, -0.1, 999.99, 99_999_999])
def test_missing_codes_match_in_single_precision(code, tmp_path):
    pd.DataFrame({"x": np.float32([1.5, code, 2])}).to_stata(tmp_path / "in.dta")
    assert ix.read_table(tmp_path / "in.dta", missing=[code]).x.isna().tolist() == [0, 1, 0]


REGIONS = {1: "north", 2: "east", 3: "west"}


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize(
    ("cells", "labels", "missing", "levels", "ordered"),
    [
        ([1, 2, 3, -99], REGIONS, [-99], "north east west", False),
        ([1, 2, 3, *range(50, 70)], REGIONS, range(50, 70), "north east west", False),
        ([1, 2, 3, 5], REGIONS | {9: "other"}, [5], "north east west other", False),
        ([1, 2, 3], REGIONS | {9: "refused"}, ["refused"], "north east west", False),
        ([1, 2, 3, -99], REGIONS, [], "-99 north east west", False),
        ([1, 2, 3, 7, 8, 9], REGIONS, [], "north east west 7 8 9", False),
        ([1, 2, 3, -1, -2, -3], REGIONS, [], "-3 -2 -1 north east west", False),
        ([1, 2, 3, 4], REGIONS, [], "north east west 4", False),
        ([1, 2, 3, 99], {1: "low", 3: "high"}, [99], "low 2 high", True),
        ([0, 7, 8, 9, 10], {0: "low", 10: "high"}, [], "low 7 8 9 high", True),
        ([0, 1, 2, 3], {3: "more"}, [], "0 1 2 more", True),
        ([-2, -1, 0, 1, 2], {-2: "no", 2: "yes"}, [], "no -1 0 1 yes", True),
    ],
)
def test_only_a_scale_is_ordered(saved, suffix, cells, labels, missing, levels, ordered):
    path = saved(suffix, {"x": cells}, variable_value_labels={"x": labels})
    column = ix.read_table(path, missing=missing).x
    assert (column.cat.categories.tolist(), column.cat.ordered) == (levels.split(), ordered)


def test_a_column_labelled_only_at_its_missing_code_is_an_amount(saved):
    path = saved("sav", {"age": [31, 45, 99]}, variable_value_labels={"age": {99: "refused"}})
    assert ix.read_table(path, missing=["refused"]).age.tolist() == [31, 45, pd.NA]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_an_amounts_value_labels_are_written_also_from_a_saved_run(saved, suffix, tmp_path):
    labels = {"age": {0: "under one", 30: "30 or more"}, "pay": {999: "top code"}}
    path = saved(suffix, {"age": range(31), "pay": np.arange(31) / 2}, variable_value_labels=labels)
    passed_through(ix.read_table(path)).save(tmp_path / "run")
    ix.load(tmp_path / "run").write(tmp_path / f"out.{suffix}")
    _, metadata = getattr(pyreadstat, f"read_{suffix}")(str(tmp_path / f"out.{suffix}"))
    assert metadata.variable_value_labels == labels


@pytest.mark.parametrize(
    ("cells", "labels", "caution"),
    [
        (np.arange(30) / 2, {0.5: "half", 1: "one"}, "cannot label the values 0.5 of 'x'"),
        (["f", "m"], {"f": "female", "m": "male"}, "'x' cannot keep their codes"),
    ],
)
def test_labels_that_stata_cannot_hold_get_a_warning(saved, cells, labels, caution, tmp_path):
    table = ix.read_table(saved("sav", {"x": cells}, variable_value_labels={"x": labels}))
    assert written(table, tmp_path / "out.sav")[1].variable_value_labels == {"x": labels}
    with pytest.warns(ix.ImputaxWarning, match=caution):
        written(table, tmp_path / "out.dta")


@pytest.mark.parametrize(
    ("cells", "caution"),
    [
        (pd.Categorical(["é" * 61]), "only 120 bytes of the value labels"),
        (pd.Categorical([0], [2, 0], ordered=True), "loses its order 2, 0"),
        (pd.to_datetime([1]), "fractions of a second in 'x' are rounded"),
        ([datetime.date(1500, 1, 1)], "dates before 1582"),
    ],
)
def test_what_spss_changes_gets_a_warning(cells, caution, tmp_path):
    with pytest.warns(ix.ImputaxWarning, match=caution):
        written({"x": cells}, tmp_path / "out.sav")


@pytest.mark.parametrize(
    ("suffix", "display", "stored", "expected"),
    [
        ("sav", "TIME10", [2 * HOUR, 26 * HOUR], pd.to_timedelta([2, 26], "h")),
        ("sav", "TIME10", [-HOUR, 0.25], pd.to_timedelta([-HOUR, 0.25], "s")),
        ("sav", "DTIME11", [HOUR, 2 * HOUR], pd.to_timedelta([1, 2], "h")),
        ("xport", "TIME8.", [HOUR, 48 * HOUR], pd.to_timedelta([1, 48], "h")),
        ("sav", "TIME8", [0, 9.5 * HOUR], [datetime.time(0), datetime.time(9, 30)]),
        ("dta", "%tcHH:MM", [0, 9.5e3 * HOUR], [datetime.time(0), datetime.time(9, 30)]),
        ("dta", "%tcHH:MM", [26e3 * HOUR], [datetime.datetime(1960, 1, 2, 2)]),
        ("sav", "MOYR8", [SPSS_1970], [datetime.date(1970, 1, 1)]),
        ("sav", "DATE11", [SPSS_1970 + HOUR], [datetime.datetime(1970, 1, 1, 1)]),
        ("sav", "DATETIME23.3", [SPSS_1970 + 0.007], [pd.Timestamp("1970-01-01 00:00:00.007")]),
        ("dta", "%tdDD/NN/CCYY", [-99], [datetime.date(1959, 9, 24)]),
        ("dta", "%td", [2_936_549], [datetime.date(9999, 12, 31)]),
        ("dta", "%td", [2_936_550], np.array(["10000-01-01"], "M8[us]")),
        ("sav", "DATETIME20", [1e12], np.array(["1582-10-14"], "M8[s]") + 10**12),
        ("xport", "MONYY7.", [31], [datetime.date(1960, 2, 1)]),
        ("dta", "%ty", [2020], [2020]),
    ],
)
def test_times_are_read_as_their_format_shows_them(saved, suffix, display, stored, expected):
    path = saved(suffix, {"x": [*stored, np.nan], "y": 1}, variable_format={"x": display})
    column = ix.read_table(path).x
    assert column[:-1].tolist() == pd.Series(expected).tolist()
    assert pd.isna(column.iloc[-1])


def test_a_number_too_large_for_a_date_is_named_and_can_be_a_missing_code(saved):
    path = saved("dta", {"x": [-99, 1e15]}, variable_format={"x": "%td"})
    with pytest.raises(ix.DataError, match=r"'x' .* rows 2 hold 1000000000000000.0"):
        ix.read_table(path)
    assert ix.read_table(path, missing=[1e15, -99]).x.isna().tolist() == [False, True]


def test_durations_are_written(tmp_path):
    data = pd.DataFrame({"stay": pd.to_timedelta([2, None, 26.5], "h").as_unit("us")})
    _, metadata = written(data, tmp_path / "out.sav")
    assert metadata.original_variable_types["stay"].startswith("DTIME")
    pd.testing.assert_frame_equal(ix.read_table(tmp_path / "1.sav"), data)
    with pytest.warns(ix.ImputaxWarning, match="'stay' is written as seconds"):
        table, _ = written(data, tmp_path / "out.dta")
    np.testing.assert_array_equal(table.stay, [2 * HOUR, np.nan, 26.5 * HOUR])


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize("dtype", [None, object, "timestamp[s, tz=Europe/Oslo][pyarrow]"])
def test_zoned_times_become_utc_with_one_warning(suffix, dtype, tmp_path):
    moments = pd.Series(pd.to_datetime(["2020-07-01 12:00"]).tz_localize("Europe/Oslo"))
    result = passed_through({"seen": moments.astype(dtype or moments.dtype)})
    with pytest.warns(ix.ImputaxWarning, match="'seen' is written in UTC.*Oslo") as caught:
        result.write(tmp_path / f"{{}}.{suffix}")
    assert len(caught) == 1
    assert ix.read_table(tmp_path / f"2.{suffix}").seen[0] == pd.Timestamp("2020-07-01 10:00")


@pytest.mark.parametrize("line_end", [b"\r\n", b"\n"])
def test_an_spss_portable_file(saved, line_end):
    path = saved("por", {"X": [1.5, 99.9, 999.99, None], "Y": ["a", "b", "", "c"]})
    path.write_bytes(path.read_bytes().replace(b"\r\n", line_end))
    table = ix.read_table(path, missing=[99.9, 999.99])
    expected = pd.DataFrame({"X": [1.5, None, None, None], "Y": ["a", "b", None, "c"]})
    pd.testing.assert_frame_equal(table, expected)
    assert "SPSS portable" in notes(table)
