"""Design-based estimates, against R's survey and mitools (tests/data/survey_reference.R)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from imputax._cli.app import main

FILES = Path(__file__).parents[2] / "data"
LONG = pd.read_csv(FILES / "survey_long.csv.gz")
TABLES = ix.Imputations.from_long(LONG)
CLUSTERS = ix.Design(weights="wt", strata="stratum", clusters="psu")
DESIGNS = {
    "weights": ix.Design("wt"),
    "clusters": CLUSTERS,
    "fpc": ix.Design("wt", "stratum", "psu", fpc="schools"),
    "brr": ix.Design("wt", replicates="brr*", method="BRR"),
    "fay": ix.Design("wt", replicates="fay*", fay=0.3, mse=True),
    "jk": ix.Design("wt", replicates="jk*", method="jackknife"),
    "paired": ix.Design("wt", replicates="paired*", scales=0.5),
    "boot": ix.Design("wt", replicates=[f"boot{k}" for k in range(1, 11)], method="bootstrap"),
} | {
    remedy: ix.Design("wt", "lone", "psu", single_cluster=remedy)
    for remedy in ("certainty", "adjust", "average")
}
ANALYSES = {
    "mean": lambda design: TABLES.means(["x", "y"], design=design),
    "domain": lambda design: TABLES.means("y", by="region", design=design),
    "share": lambda design: TABLES.shares("region", design=design),
    "total": lambda design: TABLES.totals("y", design=design),
    "quantile": lambda design: TABLES.quantiles("y", [0.4, 0.6], design=design),
    "linear": lambda design: TABLES.pool("y ~ x + region", design=design),
    "logistic": lambda design: TABLES.pool("event ~ x", family="logistic", design=design),
    "poisson": lambda design: TABLES.pool(
        "visits ~ x + offset(np.log(time))", family="poisson", design=design
    ),
    "cox": lambda design: TABLES.pool("Surv(time, event) ~ x + y", design=design),
}
IN_R = dict(list(pd.read_csv(FILES / "survey_pooled.csv").groupby(["design", "analysis"])))


@pytest.mark.parametrize(("design", "analysis"), IN_R)
def test_estimates_and_errors_are_those_of_survey_and_mitools(design, analysis):
    ours, theirs = ANALYSES[analysis](DESIGNS[design]), IN_R[design, analysis]
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-6)
    dof = theirs.dof.iloc[0]
    missing = (ours.riv / (1 + ours.riv)).clip(1e-4)
    expected = 1 / (missing**2 / 2 + (dof + 3) / ((dof + 1) * dof * (1 - missing)))
    np.testing.assert_allclose(ours.df, expected, rtol=1e-9)


def with_columns(**columns):
    return ix.Imputations.from_long(LONG.assign(**columns))


def test_a_domain_has_the_degrees_of_freedom_of_the_strata_that_hold_it():
    means = with_columns(is_late=LONG.stratum > 2).means("time", by="is_late", design=CLUSTERS)
    np.testing.assert_allclose(means.df, [2 * 3 / 5, 6 * 7 / 9], rtol=1e-3)


def test_the_rows_that_skip_a_question_are_outside_its_domain():
    is_east = LONG.region == "east"
    skipping = with_columns(y=LONG.y.where(is_east))
    domain = TABLES.means("y", by="region", design=CLUSTERS).loc["east"]
    for pooled in (skipping.means("y", design=CLUSTERS), skipping.pool("y ~ 1", design=CLUSTERS)):
        np.testing.assert_allclose(pooled, domain, rtol=1e-8)


def test_totals_count_levels_and_quantiles_go_by_group():
    counts = TABLES.totals("region", design=CLUSTERS).estimate
    pd.testing.assert_series_equal(counts, TABLES[0].groupby("region").wt.sum(), check_names=False)
    found = TABLES.quantiles(["time", "visits"], [0.3, 0.5], by="region").estimate
    for (region, name, share), value in found.items():
        values = TABLES[0][name][TABLES[0].region == region]
        assert value == np.quantile(values, share, method="inverted_cdf")


def test_a_test_and_a_prediction_use_the_design():
    row = TABLES.pool("y ~ region + time", design=CLUSTERS).loc["time"]
    test = TABLES.test("y ~ region + time", "y ~ region", design=CLUSTERS)
    assert test.statistic == pytest.approx(row.statistic**2)
    assert test.df2 < 8
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, 1, test.df2))
    predicted = TABLES.predict("y ~ region", {"region": "west"}, design=CLUSTERS)
    domain = TABLES.means("y", by="region", design=CLUSTERS).loc["west"]
    same = ["estimate", "std_error", "riv"]  # the regression's degrees of freedom are all regions'
    np.testing.assert_allclose(predicted[same], domain[same], rtol=1e-8)


def test_a_function_is_told_that_it_gets_no_design():
    with pytest.warns(ix.ImputaxWarning, match="not given the design"):
        TABLES.pool(lambda table: (table.y.mean(), 1.0), design=CLUSTERS)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: TABLES.means("y", design=ix.Design("wt", "lone", "psu")), "9, 1 .*'certainty'"),
        (lambda: TABLES.means("y", design=ix.Design("wgt")), "no column 'wgt'.*'wt'"),
        (lambda: TABLES.means("y", design=ix.Design("x")), "negative .* in rows"),
        (lambda: TABLES.means("x", design=ix.Design(strata="y")), "differs from table to table"),
        (lambda: TABLES.means("y", design=ix.Design("region")), "must be numeric"),
        (lambda: TABLES.means("y", design=ix.Design("wt", "stratum", fpc="psu")), "one value"),
        (lambda: TABLES.totals("y"), "need weights"),
        (lambda: TABLES.quantiles("y", 50), "between 0 and 1"),
        (lambda: TABLES.test("y ~ x", "y ~ 1", method="D3", design=CLUSTERS), "no likelihood"),
        (lambda: TABLES.pool(ix.Analysis("y ~ x", groups="psu"), design=CLUSTERS), "mixed model"),
        (
            lambda: TABLES.means(
                "y", design=ix.Design("wt", replicates="pai*", method="jackknife")
            ),
            "stratified",
        ),
        (
            lambda: with_columns(wt=100 * LONG.wt).means("y", design=DESIGNS["brr"]),
            "if they are factors",
        ),
    ],
)
def test_what_gives_no_valid_variance_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs weights, strata or clusters"),
        ({"weights": "wt", "replicates": "r*"}, "need a method"),
        ({"weights": "wt", "replicates": "r*", "method": "fay"}, "needs fay"),
        ({"weights": "wt", "method": "brr"}, "only to a design with replicates"),
    ],
)
def test_a_design_checks_its_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ix.Design(**settings)


@pytest.mark.parametrize(
    ("command", "analysis"),
    [
        (["pool", "long.csv", "y ~ x + region"], "linear"),
        (["describe", "long.csv", "means", "y", "--by", "region"], "domain"),
        (["describe", "long.csv", "quantiles", "y", "--q", "0.4", "--q", "0.6"], "quantile"),
    ],
)
def test_the_command_line_takes_a_design_for_imported_tables(
    command, analysis, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    LONG.to_csv("long.csv", index=False)
    Path("s.toml").write_text('[design]\nweights = "wt"\nreplicates = "brr*"\nmethod = "brr"')
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--spec", "s.toml", "-o", "out.csv"])
    expected = IN_R["brr", analysis].std_error
    np.testing.assert_allclose(pd.read_csv("out.csv").std_error, expected, rtol=1e-6)
