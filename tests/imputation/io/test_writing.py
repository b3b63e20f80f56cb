"""Outputs come back as they went in. Only a constant column has gaps, so nothing is sampled."""

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._io import writing as _writing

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
