"""Design-based estimates, against R's survey and mitools (tests/data/survey_reference.R)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import imputax as ix
from benchmarks.shares import stacked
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
    dof = theirs.dof.to_numpy()
    missing = (ours.riv / (1 + ours.riv)).clip(1e-4)
    expected = 1 / (missing**2 / 2 + (dof + 3) / ((dof + 1) * dof * (1 - missing)))
    np.testing.assert_allclose(ours.df, expected, rtol=1e-9)


def with_columns(**columns):
    return ix.Imputations.from_long(LONG.assign(**columns))


def test_a_domain_has_the_degrees_of_freedom_of_the_strata_that_hold_it():
    means = with_columns(is_late=LONG.stratum > 2).means("time", by="is_late", design=CLUSTERS)
    np.testing.assert_allclose(means.df, [2 * 3 / 5, 6 * 7 / 9], rtol=1e-3)


IN_DOMAINS = pd.read_csv(FILES / "survey_domains.csv").set_index(["design", "domain", "analysis"])
FIRST = LONG[LONG[".imp"] == 1].drop(columns=[".imp", ".id"]).reset_index(drop=True)
DOMAINS = {
    "three_strata": FIRST.stratum <= 3,
    "uneven": (FIRST.stratum <= 3) | ((FIRST.stratum <= 6) & (FIRST.psu == 1)),
    "east": FIRST.region == "east",
}


def asked_only_in(domain, table=FIRST):
    """Two equal tables, in which y and the event are questions that only a domain was asked."""
    skipping = table.assign(y=table.y.where(domain), event=table.event.where(domain))
    return stacked(table.assign(y=np.nan, event=np.nan), [skipping] * 2)


def complete_dof(pooled):
    """Undo Barnard and Rubin's formula for tables that agree."""
    df = pooled.df.iloc[-1]
    return round((df - 1 + np.sqrt((df - 1) ** 2 + 12 * df)) / 2)


@pytest.mark.parametrize(("design", "domain"), IN_DOMAINS.index.droplevel(2).unique())
def test_a_domain_has_the_errors_and_degrees_of_freedom_of_the_subset_in_r(design, domain):
    tables, chosen = asked_only_in(DOMAINS[domain]), DESIGNS[design]
    ours = {
        "mean": tables.means("y", design=chosen),
        "total": tables.totals("y", design=chosen),
        "median": tables.quantiles("y", 0.5, design=chosen),
        "linear": tables.pool("y ~ x", design=chosen),
        "share": tables.shares("event", design=chosen),
    }
    for analysis, pooled in ours.items():
        theirs = IN_DOMAINS.loc[design, domain, analysis].dropna()
        assert complete_dof(pooled) == theirs.pop("dof")
        np.testing.assert_allclose(pooled[theirs.index].iloc[-1], theirs, rtol=1e-6)


@pytest.mark.parametrize("design", ["clusters", "brr", "fay", "jk", "paired", "boot"])
def test_a_domain_in_one_cluster_has_an_estimate_and_no_interval(design):
    is_island, chosen = (FIRST.stratum == 2) & (FIRST.psu == 1), DESIGNS[design]
    table = FIRST.assign(island=is_island)
    tables = stacked(table, [table] * 2)
    for ask in (tables.means, tables.totals, tables.quantiles, tables.shares):
        with pytest.warns(ix.ImputaxWarning, match=r"\(True, .* lie in one cluster"):
            pooled = ask("event", by="island", design=chosen)
        assert pooled.loc[True].drop(columns="estimate").isna().all(axis=None)
        assert pooled.estimate.notna().all()
        assert pooled.loc[False].notna().all(axis=None)
    with pytest.raises(ix.DataError, match="one cluster"):
        asked_only_in(is_island).pool("y ~ x", design=chosen)
    with pytest.raises(ix.DataError, match=r"island.*True.* one cluster"):
        tables.pool("y ~ 0 + C(island)", design=chosen)


def test_a_prediction_from_one_cluster_is_refused():
    tables = with_columns(island=(LONG.stratum == 2) & (LONG.psu == 1))
    with pytest.raises(ix.DataError, match="one cluster"):
        tables.predict("y ~ island", {"island": True}, design=CLUSTERS)


def test_clusters_in_strata_of_their_own_leave_one_degree_of_freedom():
    assert complete_dof(asked_only_in(FIRST.psu == 1).means("y", design=CLUSTERS)) == 1


def test_clusters_without_weight_add_no_degree_of_freedom():
    tables = with_columns(wt=LONG.wt * (LONG.stratum <= 3))
    assert complete_dof(tables.means("time", design=CLUSTERS)) == 3


@pytest.mark.parametrize("design", ["brr", "fay", "jk", "paired"])
def test_rounding_the_replicates_adds_no_degree_of_freedom(design):
    table = FIRST.assign(wt=10 * FIRST.wt, **(10 * FIRST.filter(regex=rf"^{design}\d")).round())
    chosen = replace(DESIGNS[design], scales=1)
    pooled = asked_only_in(DOMAINS["three_strata"], table).means("y", design=chosen)
    assert complete_dof(pooled) == IN_DOMAINS.dof[design, "three_strata", "mean"]


@pytest.mark.parametrize(
    "extra",
    [{"fay": 1}, {"fay": LONG.event}, {"fay_note": "a"}, {"fay_age": LONG.time / 100}],
    ids=["constant", "flag", "text", "amount"],
)
def test_a_pattern_leaves_out_what_is_no_replicate_weight(extra):
    found = with_columns(**extra).totals("y", design=DESIGNS["fay"])
    pd.testing.assert_frame_equal(found, TABLES.totals("y", design=DESIGNS["fay"]))


def test_what_may_or_may_not_be_a_replicate_weight_is_refused():
    persons = {f"fayp{k}": 1.1 * LONG[f"fay{k}"] for k in range(1, 13)}
    for extra in (persons, {"fay_household": LONG.wt}):
        with pytest.raises(ix.DataError, match=f"also '{next(iter(extra))}'.*narrower"):
            with_columns(**extra).means("y", design=DESIGNS["fay"])
    listed = replace(DESIGNS["fay"], replicates=["fay", *LONG.filter(like="fay")])
    for flag in (20, LONG.event):
        with pytest.raises(ix.DataError, match="'fay' cannot be a replicate weight"):
            with_columns(fay=flag).means("y", design=listed)


def test_a_replicate_weight_may_be_negative():
    table = FIRST.assign(
        time=FIRST.time.mask(FIRST.index == 4, 999), event=FIRST.event | (FIRST.index == 4)
    )
    table.loc[[4, 50], "fay3"] = -3
    tables, design = stacked(table, [table] * 2), DESIGNS["fay"]
    weights, predictors = table.filter(regex="wt|fay").to_numpy().T, np.c_[np.ones(128), table.x]

    def error(estimates):
        return np.sqrt(np.mean((estimates[1:] - estimates[0]) ** 2) / 0.7**2)

    def cox_slope(w):
        """Solve the weighted score equation, on times without ties."""
        order = np.argsort(-distinct.time.to_numpy())
        w, x, event = w[order], table.x.to_numpy()[order], table.event.to_numpy()[order]

        def score(slope):
            risks = w * np.exp(slope * x)
            return (w * event) @ (x - np.cumsum(risks * x) / np.cumsum(risks))

        return optimize.newton(score, 0.5)

    slopes = [
        np.linalg.solve(predictors.T * w @ predictors, predictors.T * w @ table.y)[1]
        for w in weights
    ]
    assert tables.totals("y", design=design).std_error["y"] == pytest.approx(
        error(weights @ table.y)
    )
    assert tables.pool("y ~ x", design=design).std_error["x"] == pytest.approx(
        error(np.array(slopes))
    )
    distinct = table.assign(time=table.time + table.index / 1000)
    cox = stacked(distinct, [distinct] * 2).pool("Surv(time, event) ~ x", design=design)
    assert cox.std_error["x"] == pytest.approx(error(np.array([*map(cox_slope, weights)])))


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
