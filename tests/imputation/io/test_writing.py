"""Outputs come back as they went in. Only a constant column has gaps, so nothing is sampled."""

import datetime
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._io import writing as _writing
from tests.imputation.io.helpers import notes, passed_through, read

DATA = pd.DataFrame(
    {
        "zip": ["01234", "99999", "00501"],
        "remark": ["=SUM(A1:A2)", "<b>é</b>, and\ttab", None],
        "amount": [0.1 + 0.2, 1e-9, 123456789012.25],
        "count": [3, 4, 5],
        "country": ["NO", None, "NO"],
    }
)
RESULT = ix.impute(DATA, m=2, kinds={"remark": "ignore"}, progress=False)


@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "csv.gz", "csv.bz2", "tsv.xz", "parquet", "xlsx", "sav", "dta"]
)
def test_the_long_form_and_a_file_a_table(suffix, tmp_path):
    RESULT.write(tmp_path / f"long.{suffix}")
    RESULT.write(tmp_path / f"table{{}}.{suffix}")
    assert len(list(tmp_path.iterdir())) == 3
    back = ix.Imputations.from_long(ix.read_table(tmp_path / f"long.{suffix}"))
    assert len(back) == 2
    for table in (back[1].reset_index(drop=True), ix.read_table(tmp_path / f"table2.{suffix}")):
        pd.testing.assert_frame_equal(table, RESULT[1], check_exact=True)


def test_text_that_starts_with_an_equals_sign_stays_text(tmp_path):
    RESULT.write(tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["D2"]
    assert (cell.value, cell.data_type) == ("=SUM(A1:A2)", "s")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_keep_their_codes(suffix, tmp_path):
    labels = {"vote": {10: "yes", 20: "no"}, "trust": {1: "none", 3: "full"}}
    given = pd.DataFrame({"vote": [20, 10, 20], "trust": [1, 2, 3]})
    source, output = (str(tmp_path / f"{name}.{suffix}") for name in ("in", "out{}"))
    getattr(pyreadstat, f"write_{suffix}")(
        given, source, variable_value_labels=labels, column_labels=["Voted?", "Trust"]
    )
    assert ix.read_table(source).trust.tolist() == ["none", "2", "full"]
    with pytest.raises(SystemExit, match="0"):
        main(["impute", source, "-o", output, "-m", "1"])
    found, meta = getattr(pyreadstat, f"read_{suffix}")(output.format(1))
    assert (found == given).all(axis=None)
    assert (meta.variable_value_labels, meta.column_labels) == (labels, ["Voted?", "Trust"])


def test_a_write_that_fails_leaves_the_old_files(tmp_path, monkeypatch):
    (tmp_path / "out1.csv").write_text("old")
    written, write = [], _writing._write

    def second_fails(*arguments):
        if written:
            raise OSError(28, "No space left on device")
        written.append(write(*arguments))

    monkeypatch.setattr(_writing, "_write", second_fails)
    with pytest.raises(OSError, match="No space"):
        RESULT.write(tmp_path / "out{}.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out1.csv": "old"}


def test_a_long_form_too_long_for_a_sheet_is_refused_before_sampling(tmp_path):
    with pytest.raises(ix.DataError, match="do not fit in a sheet"):
        _writing.check_writable(tmp_path / "out.xlsx", DATA, 400_000)


FORMULAS = ["=1+1", "@SUM(A1)", "+cmd|x", "-A1", "-1+1", "-2+3+cmd|' /C calc'!A0", "-1 +SUM(A1)"]
FORMULAS += ["＝1+1", "'=1+1", "''-A1"]
LABELS = ["-99", "--", "+47 555", "-1e-5", "a=b", "-5 to 0", "-10% to -5%", "-1 (not asked)"]
LABELS += ["-inf", "=", "'s-Hertogenbosch", "'-5 to 0"]


@pytest.mark.parametrize("name", ["long.csv", "each{}.tsv.gz"])
def test_only_a_formula_gains_an_apostrophe_and_reading_takes_it_off(name, tmp_path):
    cells = FORMULAS + LABELS
    passed_through({"=a": cells, "b": pd.Categorical(cells), "c": -1.5}).write(tmp_path / name)
    path = tmp_path / name.format(2)
    written = pd.read_csv(path, sep="\t" if "tsv" in name else ",", dtype=str).tail(len(cells))
    expected = [f"'{cell}" for cell in FORMULAS] + LABELS
    assert written["'=a"].tolist() == written.b.tolist() == expected
    assert set(written.c) == {"-1.5"}
    back = ix.read_table(path).tail(len(cells))
    assert back["=a"].tolist() == back.b.tolist() == cells


def test_a_formula_is_guarded_though_only_a_later_table_has_it(tmp_path):
    blank, filled = pd.DataFrame({"a": [None]}), pd.DataFrame({"a": ["\t=1+1"]})
    _writing.write_tables(blank, [filled], tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").a[1] == "'\t=1+1"
    assert filled.a[0] == "\t=1+1"


def test_the_check_before_sampling_leaves_the_warnings_to_the_writing(tmp_path):
    zoned = DATA.assign(seen=pd.Timestamp("2020-01-01", tz="UTC")).set_axis([0, 0, 1])
    for path in (tmp_path / "out.csv", tmp_path / "out.sav"):
        assert _writing.check_writable(path, zoned, 2) == [path]  # a warning would be an error


@pytest.mark.parametrize("name", ["long.csv", "each{}.tsv"])
def test_the_answer_na_comes_back_from_a_file_without_gaps(name, tmp_path):
    data = pd.DataFrame({"country": ["NA", "NO", "NA"], "remark": ["a,NA,b", "NA", 'c\r\n"NA"']})
    passed_through(data).write(tmp_path / name)
    back = ix.read_table(tmp_path / name.format(1))[:3]
    pd.testing.assert_frame_equal(back[list(data)], data)


@pytest.mark.parametrize(
    ("suffix", "name"),
    [
        *[("sav", name) for name in ("Imputation_", "Row_", "imputation_", "ROW_")],
        *[("dta", name) for name in ("_mj", "_mi")],
    ],
)
def test_a_column_named_like_a_key_is_refused_in_the_long_form_alone(suffix, name, tmp_path):
    data = pd.DataFrame({name: [7, 8]})
    with pytest.raises(ix.DataError, match=f"rename the column '{name}'"):
        _writing.check_writable(tmp_path / f"out.{suffix}", data, 2)
    passed_through(data).write(tmp_path / f"{{}}.{suffix}")
    pd.testing.assert_frame_equal(ix.read_table(tmp_path / f"1.{suffix}"), data)


@pytest.mark.parametrize("suffix", ["dta", "csv"])
def test_columns_named_like_another_programs_keys_stay_data(suffix, tmp_path):
    data = pd.DataFrame({"Imputation_": [7, 8], "Row_": [1, 1]})
    passed_through(data).write(tmp_path / f"out.{suffix}")
    back = ix.Imputations.from_long(ix.read_table(tmp_path / f"out.{suffix}"))
    assert back[1].to_dict("list") == data.to_dict("list")


@pytest.mark.parametrize(
    ("data", "suffix", "message"),
    [
        ({"age": [1], "Age": [2]}, "sav", "cannot tell the names 'age', 'Age' apart"),
        ({1: [1], "1": [2]}, "parquet", "more than one column is named 1"),
        ({"x": [1], "if": [2]}, "dta", "column 'if' .*reserved word"),
        ({"x": [0.0] * 200 + [np.inf]}, "dta", "cannot hold inf in 'x'"),
        ({"x": pd.Categorical([2**53 + 1])}, "sav", "would round the numbers in 'x'"),
        ({"x": ["a\0b"]}, "dta", "NUL"),
        ({"x": pd.Series([10**400], dtype=object)}, "dta", "would round"),
        ({"x": pd.Series(["a\ud800"], dtype=object)}, "sav", "not valid Unicode"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_sampling(data, suffix, message, tmp_path):
    with pytest.raises(ix.DataError, match=message):
        _writing.check_writable(tmp_path / f"out.{suffix}", pd.DataFrame(data), 2)


@pytest.mark.parametrize(
    "index",
    [["a", "b", "a"], [1.0, np.nan, 2], ["1", "01", "2"], ["NA", "NO", "SE"], [1, "1", 2]],
    ids=str,
)
def test_an_index_that_cannot_name_the_rows_is_replaced_by_their_numbers(index, tmp_path):
    with pytest.warns(ix.ImputaxWarning, match="'.id' numbers them from 1"):
        passed_through(pd.DataFrame({"x": [4, 5, 6]}, index)).write(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")[".id"].tolist() == [1, 2, 3] * 3


@pytest.mark.system
def test_mice_reads_the_long_form_of_a_repeated_index(tmp_path):
    has_mice = ["Rscript", "-e", "invisible(mice::mice)"]
    if not shutil.which("Rscript") or subprocess.run(has_mice).returncode:
        pytest.skip("R's mice is absent")
    columns = {".id": [0, 1, 0, 1] * 2, "x": [1.5, 2, 4, 3] * 2, "y": [7, None, 5, 8, 7, 6, 5, 8]}
    result = ix.Imputations.from_long(pd.DataFrame({".imp": [0] * 4 + [1] * 4} | columns))
    assert result.long()[".id"].tolist() == [1, 2, 3, 4] * 2
    with pytest.warns(ix.ImputaxWarning, match="numbers them from 1"):
        result.write(tmp_path / "out.csv")
    script = "cat(mice::complete(mice::as.mids(read.csv('out.csv')), 1)$y)"
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "7 6 5 8"


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "dta"])
def test_an_index_of_several_levels_is_written_as_text(suffix, tmp_path):
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    passed_through(pd.DataFrame({"x": [4, 5]}, index)).write(tmp_path / f"out.{suffix}")
    back = ix.Imputations.from_long(ix.read_table(tmp_path / f"out.{suffix}"))
    assert back[0].x.to_dict() == {"('a', 1)": 4, "('a', 2)": 5}


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    "levels",
    [
        [2, 0, 9, 1],
        [0.5, -1.5, 9],
        [True, False],
        ["b", "unused", "a"],
        [datetime.date(2020, 1, 2), datetime.date(2019, 1, 1)],
        pd.to_datetime(["2020-01-02", "2019-01-01"]).as_unit("s"),
        pd.to_timedelta([2, 1], "h"),
        pd.date_range("2020", periods=2, tz="CET").tolist(),
        pd.interval_range(0, 3),
        pd.period_range("2020-01", periods=3, freq="M"),
    ],
    ids=lambda levels: type(levels[0]).__name__,
)
def test_a_categorical_survives_parquet(levels, ordered, tmp_path):
    data = pd.DataFrame({"grade": pd.Categorical.from_codes([1, -1, 0], levels, ordered)})
    passed_through(data).write(tmp_path / "out.parquet")
    back = ix.Imputations.from_long(ix.read_table(tmp_path / "out.parquet"))[1]
    pd.testing.assert_frame_equal(back.reset_index(drop=True), data)


def test_a_categorical_of_numbers_that_pandas_wrote_is_one_again():
    data = pd.DataFrame({"grade": pd.Categorical([3, None, 1], ordered=True)})
    pd.testing.assert_frame_equal(table := read(data.to_parquet()), data)
    assert "order of 'grade', which is taken as increasing" in notes(table)


def test_a_time_of_day_keeps_its_zone_in_parquet(tmp_path):
    result = passed_through({"call": [datetime.time(9, tzinfo=datetime.UTC), None]})
    with pytest.warns(ix.ImputaxWarning, match="'call' becomes text"):
        result.write(tmp_path / "out.parquet")
    assert ix.read_table(tmp_path / "out.parquet").call[0] == "09:00:00+00:00"
