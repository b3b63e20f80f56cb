"""Files as users save them."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._io import content as _content
from imputax._io.decoding import decode
from tests.imputation.io.helpers import notes, read, workbook

CLEAN = "town,zip,count,amount\nTromsø,01234,3,1.5\nZürich,99999,,20.25\n,00501,12,\n"
EXPECTED = pd.DataFrame(
    {
        "town": ["Tromsø", "Zürich", None],
        "zip": ["01234", "99999", "00501"],
        "count": pd.array([3, None, 12], "Int64"),
        "amount": [1.5, 20.25, None],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("survey.csv", content)
    return file.getvalue()


CELLS = [
    list(EXPECTED),
    ["Tromsø", "01234", 3, 1.5],
    ["Zürich", "99999", "n/a", 20.25],
    [None, "00501", 12],
]
VARIANTS = {
    "plain": (CLEAN, "encoded as utf-8; separated by ','"),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), "utf-8-sig"),
    "UTF-16": (CLEAN.encode("utf-16"), "utf-16"),
    "UTF-16 without a mark": (CLEAN.encode("utf-16-be"), "utf-16-be"),
    "CR LF": (CLEAN.replace("\n", "\r\n"), "CR LF"),
    "CR": (CLEAN.replace("\n", "\r"), "end in CR"),
    "CR CR LF": (CLEAN.replace("\n", "\r\r\n"), "end in CR CR LF"),
    "LF CR": (CLEAN.replace("\n", "\n\r"), ""),
    "mixed line ends": (CLEAN.replace("\nZ", "\rZ").replace("amount\n", "amount\r\n"), ""),
    "dashes": (CLEAN.replace("\nT", "\n-,-,-,-\nT"), "1 row of dashes is"),
    "dashes for units": (CLEAN.replace("\nT", "\n,,–,–\nT"), "1 row of dashes is"),
    "one underline": ("=====\n" + CLEAN.replace("\nT", "\n----+---\nT") + "---\n", "2 rows of"),
    "Markdown": (
        "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.split()).replace(
            "\n| T", "\n|:--|---|--:|:-:|\n| T"
        ),
        "1 row of dashes is",
    ),
    "full-width digits": (CLEAN.replace("20.25", "２０．２５").replace(",12,", ",１２,"), ""),
    "Arabic digits": (CLEAN.replace("20.25", "\u200f٢٠٫٢٥").replace(",12,", ",۱۲,"), ""),
    "full-width commas": (CLEAN.replace(",", "，"), "'，'"),
    "a formula's error": (CLEAN.replace("12,\n", "12,#DIV/0!\n"), ""),
    "spaces before quotes": (CLEAN.replace(",1.5", ', "1.5"'), ""),
    "many notes": ("A note\n" * 9 + "Notes, with commas\n" * 3 + EUROPEAN, "row 13"),
    "gzip in a zip": (zipped(gzip.compress(CLEAN.encode())), "gzip"),
    "decimal commas": (EUROPEAN, "decimal mark is ',' in 'amount'"),
    "quoted decimal commas": (CLEAN.replace("1.5", '"1,5"').replace("20.25", '"20,25"'), "mark"),
    "tabs": (CLEAN.replace(",", "\t"), r"'\t'"),
    "sep line": ("sep=|\n" + CLEAN.replace(",", "|"), "'|'"),
    "title": ("Survey, 2020\n\n" + EUROPEAN, "row 3, under 'Survey, 2020'"),
    "padded title": ("Survey,,,\n,,,\n" + CLEAN, "row 3"),
    "empty rows": (CLEAN.replace("\nZ", "\n\n,,,\nZ") + "\n \n", "4 empty rows"),
    "trailing separators": (CLEAN.replace("\n", ",,\n"), ""),
    "spaces": (CLEAN.replace(",", ", "), ""),
    "no last line end": (CLEAN[:-1], ""),
    "gzip": (gzip.compress(CLEAN.encode()), "gzip"),
    "bzip2": (bz2.compress(CLEAN.encode()), "bzip2"),
    "xz": (lzma.compress(CLEAN.encode()), "xz"),
    "zip": (zipped(CLEAN), "survey.csv"),
    "workbook": (workbook([["Survey"], [], *CELLS[:2], [], *CELLS[2:]]), "sheet 'wave 1'"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_form_gives_the_clean_table_and_says_what_it_found(name):
    content, said = VARIANTS[name]
    pd.testing.assert_frame_equal(table := read(content), EXPECTED, check_exact=True)
    assert said in notes(table)


def test_ascii_is_utf_8():
    assert "encoded as utf-8" in notes(read("Wave 1\nregion;age\nnorth;34\nsouth;51"))


def test_a_code_page_is_a_guess_and_so_gets_a_warning():
    with pytest.warns(ix.ImputaxWarning, match="read as cp1252, so line 2 has 'Tromsø'"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("a\nŁódź\n".encode("cp1250"), encoding="cp1250").a[0] == "Łódź"
    russian = "город,n\nМосква,1\n".encode("cp1251")
    with pytest.warns(ix.ImputaxWarning, match="line 1 has 'ãîðîä'; if that is wrong, give its"):
        read(russian)
    assert read(russian, encoding="cp1251").columns[0] == "город"


@pytest.mark.filterwarnings("ignore:the file is not UTF-8")
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("plain_rows", [0, 30_000])
def test_one_accent_is_read_rightly_in_a_short_file_or_at_the_end_of_a_long_one(
    encoding, plain_rows
):
    for word in ["Tromsø", "Muñoz", "São Paulo", "élève", "£12", "25°C €"]:
        content = "name,age\n" + "Ann,31\n" * plain_rows + f"{word},40\n"
        assert decode(content.encode(encoding), None, []) == content


@pytest.mark.parametrize(
    ("content", "regions"),
    [
        ("region,n\nNA,1\nEU,\n", ["NA", "EU"]),
        ("region,n\nNA,1\nEU,.\n", ["NA", "EU"]),
        ("region,n\nNA,1\nNA,\n", ["NA", "NA"]),
        ("region,n\nNA,1\n,2\nEU,3\n", ["NA", None, "EU"]),
        ("region,day\nNA,2020-01-31\nEU,\n", ["NA", "EU"]),
        ('"region","n"\n"NA",1\n"EU",\n', ["NA", "EU"]),
        (workbook([["region", "n"], ["NA", 1], ["EU", None]]), ["NA", "EU"]),
        # As R's write.csv and readr write them.
        ('"region","n"\nNA,1\n"EU",NA\n', [None, "EU"]),
        ('"region","note"\nNA,""\n"EU","x"\n', [None, "EU"]),
        ('"region";"n"\r\nNA;1\r\n"NA";NA\r\n"EU";2\r\n', [None, "NA", "EU"]),
        ("region,n\nNA,1\nEU,NaN\n", [None, "EU"]),
        ("region,n,note\nNA,1,\nEU,NA,x\n", [None, "EU"]),
        ("region,day,note\nNA,2020-01-31,\nEU,NA,x\n", [None, "EU"]),
        ('region,n\nNA,1\n"NA",NA\nEU,2\n', [None, "NA", "EU"]),
        ('"region","n"\n"NA","1"\n"EU","NA"\n', [None, "EU"]),
    ],
    ids=range(15),
)
def test_na_is_an_answer_where_the_file_marks_its_gaps_otherwise(content, regions):
    assert [None if pd.isna(cell) else cell for cell in read(content).region] == regions


@pytest.mark.parametrize(("gaps", "codes"), [("NA,", []), ("-99,4", [-99])])
def test_na_beside_other_marks_for_gaps_must_be_settled(gaps, codes):
    content = f"region,a,b\nNA,1,2\nEU,{gaps}\n"
    with pytest.raises(ix.DataError, match=r"'NA' in 'region' may be a gap .* not_missing"):
        read(content, missing=codes)
    assert read(content, missing=[*codes, "NA"]).region.isna()[0]
    assert read(content, missing=codes, not_missing={"region": "NA"}).region[0] == "NA"


TICKS = ["1", "2", "3", "1,2", "2,3"] * 4


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(
    ("cells", "other", "are_ticks"),
    [
        (["1,2", "3"], "1.5", True),
        (["3,1", "10,2"], "1.5", True),
        (TICKS, "7", True),
        (TICKS, "7,25", True),
        (["1,5", "20,05"], "1.5", False),
        (["1,2", "2,3", "3"], "7", False),
        (["1", "1,5", "2", "2,5", "3,5", "5"] * 4, "7", False),
        (["1", "1,3", "1,7", "2", "2,3", "2,7"] * 4, "7,25", False),
    ],
)
def test_ticked_options_are_no_decimals(cells, other, are_ticks, separator):
    table = read(pd.DataFrame({"a": cells, "b": other}).to_csv(sep=separator, index=False))
    decimals = [float(cell.replace(",", ".")) for cell in cells]
    assert table.a.tolist() == (cells if are_ticks else decimals)
    assert table.b[0] == float(other.replace(",", "."))


def test_ticked_options_are_categories_unless_the_decimal_mark_is_given():
    content = "a;b\n" + "".join(f"{cell};x\n" for cell in TICKS)
    assert ix.impute(read(content), progress=False).kinds["a"] == "nominal"
    assert read(content, decimal=",").a[3] == 1.2


def test_standard_input_and_the_summary(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a;b\n1,5;x\n2;y\n")))
    summary = ix.impute(ix.read_table("-"), progress=False).summary()
    assert "separated by ';'; the decimal mark is ',' in 'a'" in summary


def test_numbers_keep_their_digits_and_their_gaps_have_many_spellings():
    table = read("n,x\n9007199254740993,0.30000000000000004\n.,NA\nN/A, \n 7,−1e-3\n")
    assert table.n.tolist() == [9007199254740993, pd.NA, pd.NA, 7]
    np.testing.assert_array_equal(table.x, [0.1 + 0.2, np.nan, np.nan, -0.001])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,234.5",x\n"12,000",y\n', {}, [1234.5, 12000]),
        ("a;b\n1.234,5;x\n12 000;y\n", {}, [1234.5, 12000]),
        ("a;b\n1.250;0,5\n2.500;1\n", {}, [1250, 2500]),
        ("a;b\n1.250;x\n2.500;y\n", {"decimal": "."}, [1.25, 2.5]),
        ("a\tb\n1.250\tx\n2.500\ty\n", {}, [1.25, 2.5]),
        ("a\n1,5\n2,25\n3\n", {}, [1.5, 2.25, 3]),
        ("1.5,2\n3,4\n", {"header": 0}, [1.5, 3]),
        ("one,two\na,b\n1,2\n", {"header": 2}, [1]),
        ("a b\n1 x\n", {"separator": " "}, [1]),
        ('a,b\n1,"two\nlines"\n2,"say ""x"""\n', {}, [1, 2]),
        ("a,b\n1,2\n,\n3,4\n", {"keep_empty_rows": True}, [1, pd.NA, 3]),
        ("a\n1\n\n3\n\n", {}, [1, pd.NA, 3]),
        ("a\n-\n3\n", {}, [pd.NA, 3]),
        ("a,b\n-,-\n3,4\n", {"keep_empty_rows": True}, [pd.NA, 3]),
        ("a,b\n++,-\n---,---\n---,+\n", {}, ["++", "---", "---"]),
        ("a,b\nx\ry,1\nz,2\n", {}, ["x\ry", "z"]),
        ('a,b\r\r\n"x\ry",1\r\r\n"z\r\nw",2\r\r\n', {}, ["x\ry", "z\r\nw"]),
        ('a,b\r"x\ny",1\r"z\rw",2\r', {}, ["x\ny", "z\rw"]),
        ('"two\rlines",b\nc,d\n1,2\n', {"header": 2}, [1]),
        ("a§b\n1§2\n", {"separator": "§"}, [1]),
        ("a,b\n－１２,x\n３,y\n", {}, [-12, 3]),
        ("a,b\n０１２,x\n３,y\n", {}, ["０１２", "３"]),
        ("a,b\n－９９,x\n３,y\n", {"missing": [-99]}, [pd.NA, 3]),
        ("a,b\n00,x\n3,y\n", {"missing": ["00"]}, [pd.NA, 3]),
        ("a,b\n-99,x\nyes,y\n", {"missing": [-99.0]}, [np.nan, "yes"]),
        ("a,b\n(1.50),x\n2.25-,y\n3,z\n", {}, [-1.5, -2.25, 3]),
        ("a,b\n2-,x\n(1),y\n3,z\n", {}, ["2-", "(1)", "3"]),
        ('a,b\n"12,34,567.5",x\n1,y\n', {}, [1234567.5, 1]),
    ],
)
def test_marks_and_overrides(content, options, expected):
    cells = read(content, **options).iloc[:, 0].tolist()
    assert [np.nan if isinstance(c, float) and np.isnan(c) else c for c in cells] == expected


def test_na_and_none_among_labels_are_reported_and_can_be_overridden():
    content = "region,pets,income\nNA,None,-99\nEU,cat,refused\nEU,dog,-99.0\nAS,dog,12\n"
    table = read(content)
    assert (table.region.isna()[0], table.pets[0]) == (True, "None")
    assert "'NA' in 'region' is read as a gap" in notes(table)
    assert "'None' in 'pets' is read as an answer" in notes(table)
    missing = {"pets": "None", "income": [-99, "refused"]}
    table = read(content, missing=missing, not_missing={"region": "NA"})
    assert (table.region[0], table.pets.isna()[0]) == ("NA", True)
    assert table.income.isna().tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;b\n1.250;x\n2.500;y\n", {}, "'a' holds numbers such as 1.250.*give the decimal mark"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "line 3 has 2 cells, and line 1 has 3"),
        ('a,b\n1,"x\n2,y\n', {}, "quotes from line 2"),
        ("1.5,2\n3,4\n", {}, "no header, give 0"),
        ("a b c\n1 2 3\n4 5 6\n", {}, "separated by spaces"),
        ('"a","b"\n"1",2,3\n"2",4,5\n', {}, "row names"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "truncated or damaged"),
        (b"\x89PNG\r\n\0\0\0", {}, "not text|not valid"),
        (CLEAN.encode() + b"\xff,1,2,3\n", {"encoding": "utf-8"}, "line 5 is not valid utf-8"),
        (b"PAR1 and no more", {}, "cannot be read as Parquet"),
        (b"$FL2 and no more", {}, "cannot be read as SPSS"),
        (workbook(CELLS, CELLS), {}, "sheets 'wave 1', 'wave 2'; give the sheet"),
        (CLEAN, {"sheet": 1}, "'sheet' does not apply"),
        ("a,b\n1,2\n3\n", {}, "line 3 has 1 cells"),
        ("a,b\n1,2\n3,\0\n", {}, "line 3 has a NUL"),
        ('[{"a": 1, "b": 2},\n{"a": 3, "b": 4}]', {}, "it is JSON"),
        ("<html><table><tr><td>1</td></tr></table>", {}, "it is HTML"),
        ("% weather\n@RELATION w\n@DATA\n1,2\n", {}, "ARFF"),
        ("ID;PWXL;N;E\nP;PGeneral\nC;Y1;X1;K1\nE\n", {}, "SYLK"),
        ("A\n3\n262658\n197888\n5\nUTF-8\n", {}, "R data file"),
        ("**COMPRESSED** " * 9, {}, "SAS CPORT"),
        ("version https://git-lfs.github.com/spec/v1\nsize 9\n", {}, "git lfs pull"),
    ],
    ids=range(22),
)
def test_a_file_that_is_ambiguous_or_broken_is_named(content, options, message):
    with pytest.raises(ix.DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize("values", [range(100), np.arange(8) / 4])
def test_one_stray_word_among_numbers_is_named(values):
    table = read("x,y\n" + "".join(f"{value},a\n" for value in values) + "tbd,b\n")
    with pytest.raises(ix.DataError, match=f"'x' holds numbers, but rows {len(values)} hold 'tbd'"):
        ix.impute(table)


def test_a_word_among_few_numbers_is_a_level_with_a_warning():
    with pytest.warns(ix.ImputaxWarning, match="rows 15 hold 'rotary'.*taken as levels"):
        result = ix.impute(pd.DataFrame({"x": ["4", "6", "8"] * 5 + ["rotary"]}), progress=False)
    assert result.kinds == {"x": "nominal"}


def test_dates_and_codes_in_text_are_no_amounts_or_levels():
    rows = np.arange(9000)
    columns = {
        "day": [f"{1 + row % 28}.{1 + row % 12}.1961" for row in rows],
        "clock": [f"{row % 24}:{row % 60:02}" for row in rows],
        "case": [f"2:{row // 3}:x" for row in rows],
        "station": [f"{'c' * int(row % 30 < 3)}{row % 30}" for row in rows],
    }
    kinds = ix.impute(pd.DataFrame(columns), groups=[], progress=False).kinds
    assert list(kinds.values()) == ["date", "date", "ignore", "nominal"]


def test_amounts_with_units_do_not_become_labels():
    table = read("price,y\n" + "".join(f"${value}.50,a\n" for value in list(range(30)) * 3))
    with pytest.raises(ix.DataError, match="'price' holds numbers as text"):
        ix.impute(table)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install 'imputax\[excel\]'"):
        read(workbook(CELLS))


def test_a_file_that_unpacks_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_content, "memory_limit", lambda: 3e6)
    with pytest.raises(ix.DataError, match="unpacks to over"):
        read(gzip.compress(b"a" * 2_000_000))


def test_a_file_too_large_for_memory_is_refused_from_its_first_megabyte(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.write(b"a,b\n" + b"1,2\n" * 300_000)
        file.truncate(int(_content.memory_limit() / 8))  # a hole, which takes no space
    with pytest.raises(ix.DataError, match=r"huge.csv: it is too large: reading it takes over"):
        ix.read_table(path)


def test_a_stream_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_content, "memory_limit", lambda: 1e7)
    with pytest.raises(ix.DataError, match="too large: it holds over 1 MB"):
        read(b"a,b\n" + b"1,2\n" * 500_000)


def test_running_out_of_memory_all_the_same_is_a_refusal(monkeypatch):
    monkeypatch.setattr(pd, "factorize", lambda _: np.empty(2**58))
    with pytest.raises(ix.DataError, match="too large for the memory"):
        read(CLEAN)


@pytest.mark.parametrize("header", ["ID;Parent", "PAR1,PAR2", "[id],[x]", "<5,5+", "TABLE,n"])
def test_names_like_another_formats_signature_are_names(header):
    separator = ";" if ";" in header else ","
    assert list(read(f"{header}\n1{separator}2\n")) == header.split(separator)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float16", "float64", "category"])
@pytest.mark.parametrize("code", [99.9, "99.9", np.float32(99.9)])
def test_a_missing_code_matches_at_the_columns_precision(dtype, code):
    table = pd.DataFrame({"x": [1.5, 99.9, 99.0]}).astype("float32").astype(dtype)
    assert read(table.to_parquet(), missing=[code]).x.isna().tolist() == [False, True, False]


def test_missing_codes_match_long_integers_exactly_and_dates_by_their_text():
    dates = np.array(["9999-12-31", "2020-01-01T09:30"], "M8[ms]")
    content = pd.DataFrame({"id": [2**60, 2**60 + 1], "day": dates}).to_parquet()
    table = read(content, missing=[2**60, "9999-12-31"])
    assert table.isna().to_numpy().tolist() == [[True, True], [False, False]]


def test_files_saved_by_spss_stata_and_sas(shared):
    tables = {path.name: ix.read_table(path) for path in (shared / "formats").iterdir()}
    assert len(tables) == 7
    electric = tables["electric.sav"]
    assert electric.VITAL10.value_counts().to_dict() == {"ALIVE": 179, "DEAD": 61}
    assert electric.DAYOFWK.isna().sum() == 130
    assert "MISSING" not in electric.DAYOFWK.cat.categories
    assert tables["sample_missing.sav"].mynum.isna().sum() == 2
    assert tables["sample.dta"].mylabl.tolist()[:2] == ["Male", "Female"]
    assert tables["sample.sas7bdat"].mynum.tolist()[:2] == [1.1, 1.2]
    assert tables["tagged-na-double.dta"].x.isna().sum() == 3
    assert "ä" in "".join(tables["umlauts.sav"].iloc[:, 0].cat.categories)
    without = ix.read_table(shared / "formats" / "electric.sav", missing={"VITAL10": 1})
    assert without.VITAL10.cat.categories.tolist() == ["ALIVE"]
