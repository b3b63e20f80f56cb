import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputax as ix

pytestmark = pytest.mark.filterwarnings("ignore")  # statsmodels' own, at a variance near zero
GROUPS, SIZE = 30, 8


def make_table(seed=0, between=1.0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), SIZE)
    x, room = rng.normal(size=len(group)), np.arange(len(group)) // 4
    y = between * rng.normal(size=GROUPS)[group] + 2 * rng.normal(size=len(group))
    rich = y + x * rng.normal(size=GROUPS)[group] + 2 * rng.normal(size=2 * GROUPS)[room]
    return pd.DataFrame({"g": group, "room": room, "x": x, "y": y, "rich": rich})


def as_result(*tables):
    long = pd.concat(
        table.assign(**{".imp": number, ".id": table.index})
        for number, table in enumerate([tables[0].assign(x=np.nan, y=np.nan, rich=np.nan), *tables])
    )
    return ix.Imputations.from_long(long)


def intercepts(table):
    return smf.mixedlm("y ~ 1", table, groups="g").fit(method="powell", xtol=1e-8, ftol=1e-12)


def test_a_balanced_design_gives_the_analysis_of_variances_estimates_and_fishers_interval():
    table = make_table()
    pooled = as_result(table, table).variance_components(intercepts)
    between, within = SIZE * table.groupby("g").y.mean().var(), table.groupby("g").y.var().mean()
    variance, within_df = (between - within) / SIZE, GROUPS * (SIZE - 1)
    assert list(pooled.index) == ["g Var", "Residual Var", "icc"]
    np.testing.assert_allclose(
        pooled.estimate, [variance, within, variance / (variance + within)], 1e-3
    )
    squares = 2 * between**2 / GROUPS, 2 * within**2 / within_df
    np.testing.assert_allclose(
        pooled.std_error[:2], np.sqrt([sum(squares) / SIZE**2, squares[1]]), 1e-3
    )
    margin = stats.t.ppf(0.975, pooled.df["icc"]) * (2 / GROUPS + 2 / within_df) ** 0.5
    ratios = between / within * np.exp([-margin, margin])
    ends = pooled.loc["icc", ["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, (ratios - 1) / (ratios + SIZE - 1), 1e-3)


def test_a_variance_of_zero_in_some_tables_leaves_a_finite_interval_from_zero():
    tables = [make_table(seed, between=0.1) for seed in range(6)]
    estimates = [intercepts(table).cov_re.iloc[0, 0] for table in tables]
    assert min(estimates) < 1e-3 < max(estimates)
    pooled = as_result(*tables).variance_components(intercepts)
    assert np.isfinite(pooled).all(axis=None)
    assert pooled.conf_low["icc"] == pooled.conf_low["g Var"] == 0
    assert pooled.estimate["g Var"] == pytest.approx(np.mean(estimates), abs=0.03)
    assert 0.01 < pooled.conf_high["icc"] < 0.3


def test_slopes_and_a_third_level_have_the_errors_of_the_observed_information():
    """The expected and the observed information agree only roughly in a sample."""

    def analysis(table):
        terms = {"re_formula": "1 + x", "vc_formula": {"room": "0 + C(room)"}}
        return smf.mixedlm("rich ~ x", table, groups="g", **terms).fit()

    result = as_result(*[make_table(between=2)] * 2)
    pooled, plain = result.variance_components(analysis), result.pool(analysis)[2:]
    assert list(pooled.index) == [*plain.index, "Residual Var", "icc[g]", "icc[room]"]
    np.testing.assert_allclose(pooled.estimate[:4], plain.estimate)
    np.testing.assert_allclose(pooled.std_error[:4], plain.std_error, rtol=0.2)
    parts = pooled.estimate[["g Var", "room Var", "Residual Var"]]
    np.testing.assert_allclose(pooled.estimate[-2:], parts[:2] / parts.sum())


def test_the_units_of_a_slope_change_no_other_row():
    def pooled(unit):
        def analysis(table):
            model = smf.mixedlm(
                "rich ~ 1", table.assign(x=unit * table.x), groups="g", re_formula="x"
            )
            fit = smf.mixedlm("rich ~ 1", table, groups="g", re_formula="x").fit()
            start = fit.params_object.copy()
            start.cov_re = start.cov_re / np.outer([1, unit], [1, unit])
            return model.fit(start, method="nm", maxiter=0)

        return as_result(*[make_table()] * 2).variance_components(analysis).std_error

    np.testing.assert_allclose(
        pooled(1e4)[["g Var", "icc"]], pooled(1)[["g Var", "icc"]], rtol=0.05
    )


def test_another_kind_of_fit_is_refused():
    with pytest.raises(ix.DataError, match="returns a fitted statsmodels MixedLM"):
        as_result(make_table(), make_table(1)).variance_components("y ~ x")
