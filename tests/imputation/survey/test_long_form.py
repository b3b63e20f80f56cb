"""The long form keeps a survey's design."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main

from .test_estimates import CLUSTERS, DESIGNS, IN_R, LONG, TABLES

COLUMN = "imputax_survey"


def under(design, long=LONG):
    """The tables as `impute` gives them under a design, with its replicates listed."""
    tables = ix.Imputations.from_long(long)._tables
    provenance = tables.provenance._replace(design=design._checked(tables.data))
    return ix.Imputations._of(replace(tables, provenance=provenance))


@pytest.mark.parametrize("name", DESIGNS)
def test_every_kind_of_design_comes_back(name):
    result = under(DESIGNS[name])
    again = ix.Imputations.from_long(result.long().sort_values("x"))
    assert again._planned_design() == result._planned_design()
    assert list(again[0]) == list(TABLES[0])


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "parquet", "xlsx", "sav", "dta"])
def test_every_format_keeps_it(suffix, tmp_path):
    names = [f"paired{k}" for k in range(16, 0, -1)]
    design = ix.Design("wt", replicates=names, scales=np.linspace(0.4, 0.6, 16), mse=np.True_)
    result = under(design, LONG[[".imp", ".id", "wt", "y", *names[::-1]]])
    result.write(path := tmp_path / f"long.{suffix}")
    again = ix.Imputations.from_long(ix.read_table(path))
    pd.testing.assert_frame_equal(again.means("y"), result.means("y"))


def test_a_series_of_replicates_is_recorded_as_a_pattern():
    (text,) = under(DESIGNS["brr"]).long()[COLUMN].unique()
    assert text == "Design(weights='wt', replicates='brr[0-9]*', method='brr')"


def test_columns_may_be_named_by_numbers_or_quotes():
    long = LONG.rename(columns={"wt": 0, "psu": 'it\'s "a, b"'})
    result = under(ix.Design(0, "stratum", 'it\'s "a, b"'), long)
    assert ix.Imputations.from_long(result.long())._planned_design() == result._planned_design()


def test_a_release_keeps_its_design_beside_its_nests():
    release = under(CLUSTERS, LONG.assign(y=LONG.y.mask(LONG[".imp"] == 0), imputax_nest=0))
    again = ix.Imputations.from_long(release.long())
    assert isinstance(again, ix.Release)
    pd.testing.assert_frame_equal(again.shares("event"), release.shares("event", design=CLUSTERS))


def test_an_analysis_may_overrule_it():
    again = ix.Imputations.from_long(under(CLUSTERS).long().drop(columns="psu"))
    for design in (False, DESIGNS["brr"]):
        assert again.means("y", design=design).equals(TABLES.means("y", design=design))
    with pytest.raises(ix.DataError, match="no column 'psu'"):
        again.means("y")


def test_the_command_line_reads_it_and_writes_it_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    under(CLUSTERS, LONG.iloc[:, :13]).write("long.csv")
    for command in (
        ["shift", "long.csv", "y", "--by", "0", "-o", "again.csv", "--save", "run"],
        ["pool", "again.csv", "y ~ x + region", "-o", "from_file.csv"],
        ["pool", "run", "y ~ x + region", "-o", "from_run.csv"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command)
    for name in ("from_file.csv", "from_run.csv"):
        expected = IN_R["clusters", "linear"].std_error
        np.testing.assert_allclose(pd.read_csv(name).std_error, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        None,
        "wt",
        "Design(weights=",
        "Design(weight='wt')",
        "Design(weights=str(1))",
        np.where(LONG.psu == 1, "Design(weights='wt')", "Design(strata='wt')"),
    ],
)
def test_a_damaged_record_is_refused(text):
    with pytest.raises(ix.DataError, match=f"'{COLUMN}' .* drop that column"):
        ix.Imputations.from_long(LONG.assign(**{COLUMN: text}))
