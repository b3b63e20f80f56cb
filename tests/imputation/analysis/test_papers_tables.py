"""What a paper reports, against R (tests/data/papers_reference.R) and against known answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputax as ix
from benchmarks.shares import stacked
from imputax._cli.app import main

from .tables import DATA, EQUAL, LONG, TABLE, TABLES, with_columns

SAMPLE = ix.Imputations.from_long(pd.read_csv(DATA / "survey_long.csv.gz"))
CLUSTERS = ix.Design("wt", "stratum", "psu")
JACKKNIFE = ix.Design("wt", replicates="jk*", method="jackknife")
IN_R = dict(list(pd.read_csv(DATA / "papers_pooled.csv").groupby("case")))


def fisher(pooled):
    r = pooled.estimate
    return pooled.assign(estimate=np.arctanh(r), std_error=pooled.std_error / (1 - r**2))


def cloglog(pooled):
    s = pooled.estimate
    return pooled.assign(estimate=np.log(-np.log(s)), std_error=pooled.std_error / -(s * np.log(s)))


CASES = {
    "robust linear": lambda: TABLES.pool("y ~ a + b", robust=True),
    "robust poisson": lambda: TABLES.pool("died ~ a + b", family="poisson", robust=True),
    "clustered linear": lambda: TABLES.pool("y ~ a + b", clusters="site"),
    "clustered logistic": lambda: TABLES.pool("died ~ a + b", family="logistic", clusters="site"),
    "robust cox": lambda: TABLES.pool("Surv(time, died) ~ a + b", robust=True),
    "clustered cox": lambda: TABLES.pool(
        ix.Analysis("Surv(np.ceil(time), died) ~ a + b + strata(g)"), clusters="site"
    ),
    "strata": lambda: TABLES.pool("Surv(time / 3, time, died) ~ a + b + strata(g, grade)"),
    "rows": lambda: TABLES.pool("y ~ a + b", rows="b > 0"),
    "survival": lambda: cloglog(
        TABLES.assign(high="b > 0").survival("Surv(time, died)", [0.5, 1.5], "high")
    ),
    "delayed survival": lambda: cloglog(
        TABLES.survival("Surv(np.floor(time), np.ceil(2 * time), died)", [1, 3], rows="b > -1")
    ),
    "correlation": lambda: fisher(TABLES.correlations(["b", "y"])),
    "weighted correlation": lambda: fisher(SAMPLE.correlations(["x", "y"], design=CLUSTERS)),
    "weighted survival": lambda: cloglog(
        SAMPLE.survival("Surv(time, event)", [2, 6], design=JACKKNIFE)
    ),
    "weighted rows": lambda: SAMPLE.pool("y ~ x", rows="x > -0.5", design=CLUSTERS),
}


@pytest.mark.parametrize("case", IN_R)
def test_estimates_errors_and_degrees_of_freedom_are_those_of_r(case):
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(CASES[case]()[columns], IN_R[case][columns], rtol=2e-6)


@pytest.mark.parametrize(
    ("adjusted", "in_mice"),
    [
        (False, [0.12397769405, 0.029654611406, 0.25936086918, 0.36168027225]),
        (True, [0.11190299644, 0.02232398683, 0.24698133182, 0.39164792688]),
    ],
)
def test_r_squared_is_that_of_mice_but_for_its_quantile(adjusted, in_mice):
    row = TABLES.r_squared("count ~ a + b", adjusted=adjusted).iloc[0]
    z, high = np.arctanh(np.sqrt([row.estimate, row.conf_high]))
    margin = (high - z) / stats.t.ppf(0.975, row.df) * stats.norm.ppf(0.975)
    found = [row.estimate, np.tanh(z - margin) ** 2, np.tanh(z + margin) ** 2, row.fmi]
    np.testing.assert_allclose(found, in_mice, rtol=1e-4)


def test_r_squared_of_one_predictor_is_its_squared_correlation_under_a_design_too():
    r = SAMPLE.correlations(["x", "y"], design=CLUSTERS)[["estimate", "conf_low", "conf_high"]]
    np.testing.assert_allclose(SAMPLE.r_squared("y ~ x", design=CLUSTERS)[r.columns], r**2)
    assert TABLES.r_squared("y ~ weight").conf_low.item() == 0


def test_a_curves_linearised_variance_is_close_to_the_jackknifes():
    tables, asked = SAMPLE.assign(unit="2 * stratum + psu"), ("Surv(time, event)", [2, 6])
    linear = tables.survival(*asked, design=ix.Design("wt", clusters="unit"))
    jackknife = tables.survival(*asked, design=JACKKNIFE)
    np.testing.assert_allclose(linear.estimate, jackknife.estimate)
    np.testing.assert_allclose(linear.std_error, jackknife.std_error, rtol=0.03)


def test_survival_has_an_interval_at_one_and_zero_and_no_estimate_beyond_its_follow_up():
    table = pd.DataFrame({"time": [2, 3, 4, 5] * 2, "status": [2] * 4 + [1] * 4})
    tables = stacked(table, [table, table])
    pooled = tables.survival("Surv(time, status)", [1, 6], by="status")
    wilson = stats.binomtest(4, 4).proportion_ci(method="wilson").low
    expected = [[1, wilson, 1], [np.nan] * 3, [1, wilson, 1], [0, 0, 1 - wilson]]
    np.testing.assert_allclose(pooled[["estimate", "conf_low", "conf_high"]], expected, rtol=1e-6)
    assert tables.survival("Surv(time, status)", 4, rows="status == 1").estimate.item() == 1


def test_the_plot_of_survival_has_each_groups_curve_to_its_last_time():
    axes = TABLES.plot.survival("Surv(time, died)", by="g").axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == ["p", "q", "r"]
    ends = TABLE.groupby("g").time.max()
    assert [line.get_xdata()[-1] for line in axes.lines] == ends.tolist()


def test_exponentiating_changes_the_estimates_and_limits_and_not_the_tests():
    plain, odds = (
        TABLES.pool("died ~ b", family="logistic", exponentiate=each) for each in (False, True)
    )
    scaled, kept = ["estimate", "conf_low", "conf_high"], ["statistic", "df", "p_value", "fmi"]
    pd.testing.assert_frame_equal(odds[scaled], np.exp(plain[scaled]))
    pd.testing.assert_frame_equal(odds[kept], plain[kept])
    np.testing.assert_allclose(odds.std_error, odds.estimate * plain.std_error)


def test_tests_and_predictions_take_clusters_and_rows():
    given = {"clusters": "site"}
    pooled = EQUAL.pool("y ~ a", rows="site > 3", **given)
    test = EQUAL.test("y ~ a", "y ~ 1", rows="site > 3", **given)
    assert test.statistic == pytest.approx(pooled.statistic["a"] ** 2)
    assert test.df2 < 11
    predicted = EQUAL.predict("y ~ a", {"a": 0}, analysis_rows="site > 3", **given)
    np.testing.assert_allclose(predicted.iloc[0], pooled.loc["Intercept"])


def test_a_variance_of_zero_is_pooled_with_the_errors_of_least_squares():
    rng = np.random.default_rng(7)
    table = pd.DataFrame({"g": np.arange(80) % 10, "x": rng.normal(size=80)})
    table["y"] = 5 + rng.normal(size=80)
    pooled = stacked(table, [table, table]).pool(ix.Analysis("y ~ x", groups="g"))
    plain = smf.ols("y ~ x", table).fit()
    np.testing.assert_allclose(pooled.estimate, [*plain.params, 0], atol=1e-5)
    np.testing.assert_allclose(pooled.std_error[:2], plain.bse, rtol=1e-4)
    # The expected information on a variance of zero, in ten groups of eight.
    assert pooled.std_error.iloc[2] == pytest.approx(plain.scale * (2 / 560) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda tables, **rows: tables.means("b", by="g", **rows),
        lambda tables, **rows: tables.shares(["g", "grade"], **rows),
        lambda tables, **rows: tables.quantiles("b", 0.5, **rows).estimate,
        lambda tables, **rows: tables.correlations(["a", "b", "y"], **rows),
        lambda tables, **rows: tables.r_squared("y ~ b", **rows),
        lambda tables, **rows: tables.describe(["b", "grade"], "g", text=False, **rows),
        lambda tables, **rows: tables.pool(lambda t: (t.b.mean(), t.b.var()), **rows),
        lambda tables, **rows: tables.variance_components(
            ix.Analysis("y ~ 1", groups="site"), **rows
        ),
    ],
)
def test_rows_give_what_the_tables_of_those_rows_do(analyse):
    expected = analyse(ix.Imputations.from_long(LONG[LONG.g != "q"]))
    assert analyse(TABLES, rows='g != "q"').equals(expected)


def test_a_mask_is_matched_by_its_labels_and_a_domain_keeps_the_whole_design():
    mask = (SAMPLE[0].region == "east")[::-1]
    for statistic in (SAMPLE.means, SAMPLE.totals):
        by_region = statistic("y", "region", design=CLUSTERS).loc["east"]
        np.testing.assert_allclose(statistic("y", rows=mask, design=CLUSTERS), by_region)


def test_shares_of_a_list_are_those_of_each_column():
    tables = TABLES.assign(high=lambda t: t.b > 0)
    pooled = tables.shares(["g", "grade", "high"], by="died")
    for name in ("g", "grade", "high"):
        np.testing.assert_allclose(pooled.xs(name, level="column"), tables.shares(name, "died"))
    assert pooled.loc[0].index.get_level_values("level").tolist()[3:] == [0, 1, 2, "False", "True"]


def test_a_count_of_zero_has_the_interval_of_its_share():
    tables = SAMPLE.assign(none="wt < 0", one=lambda t: 1.0 * (t.index == 5), many="event")
    totals, shares = (
        each(["none", "one", "many"], design=CLUSTERS) for each in (tables.totals, tables.means)
    )
    assert totals.conf_low["none"] == 0 < totals.conf_low["one"]
    assert totals.conf_high["none"] == pytest.approx(shares.conf_high["none"] * SAMPLE[0].wt.sum())
    assert totals.estimate["many"] == pytest.approx(
        totals.loc["many", "conf_low":"conf_high"].mean()
    )


def test_the_first_table_has_the_pooled_summaries_and_standardised_differences():
    table = TABLES.describe(["b", "time", "g"], by="died", text=False)
    groups = ["died = 0", "died = 1"]
    assert list(table.columns) == ["missing", "overall", *groups, "smd"]
    assert table.loc[("n", ""), groups].tolist() == TABLE.died.value_counts().sort_index().tolist()
    means = TABLES.means("b", "died").estimate.to_numpy()
    variances = np.mean([t.groupby("died").b.var() for t in TABLES], 0)
    smd = np.ptp(means) / variances.mean() ** 0.5
    np.testing.assert_allclose(table.loc["b"][groups], [means, variances**0.5])
    np.testing.assert_allclose(table.loc[("b", "mean"), ["missing", "smd"]], [0.2, smd])
    quartiles = TABLES.quantiles("time", [0.5, 0.25, 0.75]).estimate
    np.testing.assert_allclose(table.overall["time"], quartiles)
    shares = pd.crosstab(TABLE.g, TABLE.died, normalize="columns").to_numpy()
    np.testing.assert_allclose(table.loc["g"][groups], shares)
    gap, spread = (
        np.diff(shares[1:]).ravel(),
        sum(np.diag(p) - np.outer(p, p) for p in shares[1:].T),
    )
    assert table.smd["g", "p"] == pytest.approx((2 * gap @ np.linalg.solve(spread, gap)) ** 0.5)


def test_the_first_table_is_text_for_a_paper_and_keeps_labels_as_text():
    table = with_columns(g=LONG.g.replace("p", "<b>"), patient_id=LONG[".id"]).describe(by="died")
    assert "patient_id" not in table.index.levels[0]
    expected = f"{TABLE.a.mean():.2f} ({TABLE.a.std():.2f})"
    assert table.overall["a", "mean (SD)"] == expected
    assert table.missing["b", "mean (SD)"] == "20.0%"
    assert table.overall["g", "<b>"] == f"{(TABLE.g == 'p').mean():.1%}"
    assert "<b>" not in table._repr_html_()


def test_the_first_table_is_weighted_under_a_design():
    table = SAMPLE.describe(["y", "region"], text=False, design=CLUSTERS).overall
    assert table["y", "mean"] == pytest.approx(SAMPLE.means("y", design=CLUSTERS).estimate.item())
    np.testing.assert_allclose(table["region"], SAMPLE.shares("region", design=CLUSTERS).estimate)


def test_a_release_is_pooled_by_its_own_rules():
    release = stacked(TABLE.assign(b=np.nan), list(TABLES), is_release=True)
    z = [np.arctanh(table.b.corr(table.y)) for table in TABLES]
    error = fisher(release.correlations(["b", "y"])).std_error.item()
    assert error**2 == pytest.approx(1 / 147 + np.var(z, ddof=1) / 3)
    assert release.describe("b").missing.tolist() == ["", ""]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TABLES.pool("y ~ a", rows="a > 99"), "no row meets"),
        (lambda: TABLES.pool("y ~ a", rows=[True]), "1 values, and the table 150"),
        (lambda: TABLES.means("y", rows=TABLE.a), "only True and False"),
        (lambda: TABLES.pool("y ~ a", clusters="sites"), "did you mean 'site'"),
        (lambda: TABLES.pool("y ~ a", clusters="site", rows="site == 1"), "one cluster"),
        (lambda: TABLES.pool("y ~ g", clusters="g"), "within single clusters"),
        (lambda: TABLES.pool(lambda t: (1, 1), robust=True), "need a formula"),
        (lambda: TABLES.pool(ix.Analysis("y ~ a", groups="site"), robust=True), "mixed model"),
        (lambda: SAMPLE.pool("y ~ x", clusters="psu", design=CLUSTERS), "its own clusters"),
        (lambda: TABLES.test("y ~ a", "y ~ 1", method="D3", robust=True), "D3 would ignore"),
        (lambda: TABLES.pool("y ~ a + strata(g)"), "needs a Cox model"),
        (lambda: TABLES.pool("Surv(time, died) ~ a:strata(g)"), "term of its own"),
        (lambda: TABLES.pool("Surv(time, died) ~ level + strata(site)"), "'level'"),
        (lambda: TABLES.r_squared(ix.Analysis("died ~ a", "logistic")), "least squares"),
        (lambda: TABLES.correlations(["a"]), "two or more"),
        (lambda: TABLES.correlations(["a", "level"], rows="site == 1"), "both vary"),
        (lambda: TABLES.survival("Surv(time, died) ~ g"), "groups as by"),
        (lambda: TABLES.survival("Surv(time, died)", ["a year"]), "finite numbers"),
        (lambda: TABLES.describe("g", statistics={"g": "mean"}), "holds labels"),
        (lambda: TABLES.describe("a", statistics={"a": "medain"}), "mean 'median'"),
        (lambda: TABLES.predict("y ~ b", {"b": [np.nan]}), "no model to impute"),
        (lambda: TABLES.predict("y ~ b", {"c": [1]}), "no column 'b'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    with pytest.raises(ix.DataError, match=message):
        call()


def test_the_command_line_has_the_first_table_and_the_options_of_pool(tmp_path, capsys):
    def run(command, *arguments):
        with pytest.raises(SystemExit) as stop:
            main([command, str(DATA / "fits_long.csv"), *arguments, "-o", str(tmp_path / "o.csv")])
        return stop.value.code or ix.read_table(tmp_path / "o.csv")

    options = ["--family", "logistic", "--exponentiate", "--clusters", "site", "--rows", "a > -1"]
    given = {"family": "logistic", "exponentiate": True, "clusters": "site", "rows": "a > -1"}
    expected = TABLES.pool("died ~ b", **given)
    np.testing.assert_allclose(run("pool", "died ~ b", *options)[expected.columns], expected)
    assert run("describe", "--by", "g").overall.tolist() == TABLES.describe(by="g").overall.tolist()
    assert run("pool", "y ~ b", "--rows", "c > 1") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "no column 'c'" in line


def test_rows_that_are_all_censored_are_not_read_as_events_when_the_status_is_one_or_two():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.random(40), "status": [1, 2] * 20, "x": rng.random(40)})
    long = pd.concat([table] * 3, keys=range(3), names=[".imp", ".id"]).reset_index()
    with pytest.raises(ix.DataError, match="have no event"):
        ix.Imputations.from_long(long).pool("Surv(time, status) ~ x", rows="status == 1")
