"""Each kind of fitted model is read as its own summary shows it, or is refused."""

import re
from types import SimpleNamespace

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.discrete import conditional_models as conditional
from statsmodels.discrete import truncated_model as truncated
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.genmod.qif import QIF
from statsmodels.miscmodels.count import PoissonGMLE
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.multivariate import multivariate_ols
from statsmodels.othermod.betareg import BetaModel
from statsmodels.regression.rolling import RollingOLS
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.treatment.treatment_effects import TreatmentEffect

import imputax as ix
from imputax._analysis.per_table import read

from .tables import EQUAL, TABLE, TABLES, constant, df_of, with_columns

T = TABLE.reset_index(drop=True).assign(
    share=lambda t: 1 / (1 + t.time), visits=lambda t: t["count"] * (t.index % 4 > 0)
)
X = sm.add_constant(T[["a", "b"]])
N, SITES, EVENTS = len(T), 15, T.died.sum()
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": T.site}}
QUIET = {"disp": 0, "maxiter": 300}
POISSON = sm.families.Poisson()
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def ols(**settings):
    return smf.ols("y ~ a + b", T).fit(**settings)


def mixed(formula="y ~ a + b", table=T, **settings):
    return smf.mixedlm(formula, table, groups=table.site, **settings).fit()


# Each fit, and its complete-data degrees of freedom.
FITS = {
    "OLS": (ols, N - 3),
    "OLS of arrays": (lambda: sm.OLS(T.y.to_numpy(), X.to_numpy()).fit(), N - 3),
    "WLS": (lambda: sm.WLS(T.y, X, T.weight).fit(), N - 3),
    "GLS": (lambda: sm.GLS(T.y, X, 0.5 * np.eye(N) + 0.5).fit(), N - 3),
    "GLSAR": (lambda: sm.GLSAR(T.y, X, 1).iterative_fit(20), N - 4),
    "HC1": (lambda: ols(cov_type="HC1"), N - 3),
    "HAC": (lambda: ols(cov_type="HAC", cov_kwds={"maxlags": 2}), N - 3),
    "cluster": (lambda: ols(**CLUSTER), SITES - 1),
    "cluster afterwards": (lambda: ols().get_robustcov_results("cluster", groups=T.site), 14),
    "two-way cluster": (
        lambda: ols(cov_type="cluster", cov_kwds={"groups": np.c_[T.site, T.index % 10]}),
        9,
    ),
    "panel": (lambda: ols(cov_type="hac-panel", cov_kwds={"groups": T.site, "maxlags": 1}), 14),
    "2SLS": (lambda: IV2SLS(T.y, X, X.assign(b=T.b + T.weight)).fit(), N - 3),
    "recursive": (lambda: sm.RecursiveLS(T.y, X).fit(), N - 3),
    "quantile": (lambda: smf.quantreg("y ~ a + b", T).fit(0.3), N - 3),
    "RLM": (lambda: smf.rlm("y ~ a + b", T).fit(), N - 3),
    "GLM": (lambda: sm.GLM(T.visits, X, POISSON).fit(), N - 3),
    "quasi-Poisson": (lambda: sm.GLM(T.visits, X, POISSON).fit(scale="X2"), N - 3),
    "GLM cluster": (lambda: sm.GLM(T.visits, X, POISSON).fit(**CLUSTER), SITES - 1),
    "GLM frequencies": (lambda: sm.GLM(T.y, X, freq_weights=np.full(N, 2)).fit(), 2 * N - 3),
    "GLM constrained": (lambda: sm.GLM(T.visits, X, POISSON).fit_constrained("a = b"), N - 2),
    "logit": (lambda: sm.Logit(T.died, X).fit(**QUIET), N - 3),
    "logit cluster": (lambda: sm.Logit(T.died, X).fit(**QUIET, **CLUSTER), SITES - 1),
    "lasso that keeps all": (lambda: sm.Logit(T.died, X).fit_regularized(alpha=0.1, disp=0), N - 3),
    "probit": (lambda: sm.Probit(T.died, X).fit(**QUIET), N - 3),
    "Poisson": (lambda: sm.Poisson(T.visits, X, exposure=T.time).fit(**QUIET), N - 3),
    "negative binomial": (lambda: sm.NegativeBinomial(T.visits, X).fit(**QUIET), N - 3),
    "negative binomial P": (lambda: sm.NegativeBinomialP(T.visits, X).fit(**QUIET), N - 3),
    "generalised Poisson": (lambda: sm.GeneralizedPoisson(T.visits, X).fit(**QUIET), N - 3),
    "zero-inflated": (lambda: sm.ZeroInflatedPoisson(T.visits, X, X).fit(**QUIET), N - 3),
    "zero-inflated NB": (lambda: sm.ZeroInflatedNegativeBinomialP(T.visits, X).fit(**QUIET), N - 3),
    "hurdle": (lambda: truncated.HurdleCountModel(T.visits, X).fit(**QUIET), N - 6),
    "truncated": (
        lambda: truncated.TruncatedLFPoisson(T.visits, X).fit(**QUIET),
        (T.visits > 0).sum() - 3,
    ),
    "generic likelihood": (lambda: PoissonGMLE(T.visits, X).fit(**QUIET), N - 3),
    "multinomial": (lambda: sm.MNLogit(T.g, X).fit(**QUIET), N - 6),
    "multinomial cluster": (lambda: sm.MNLogit(T.grade, X).fit(**QUIET, **CLUSTER), SITES - 1),
    "multinomial of arrays": (
        lambda: sm.MNLogit(T.grade.to_numpy() + 5.0, X.to_numpy()).fit(**QUIET),
        N - 6,
    ),
    "ordered": (lambda: OrderedModel(T.grade, T[["a", "b"]]).fit(method="bfgs", **QUIET), N - 4),
    "conditional logit": (
        lambda: conditional.ConditionalLogit(T.died, T[["a", "b"]], groups=T.site).fit(),
        EVENTS - 2,
    ),
    "conditional Poisson": (
        lambda: conditional.ConditionalPoisson(T.visits, T[["a", "b"]], groups=T.site).fit(),
        N - SITES - 2,
    ),
    "beta": (lambda: BetaModel(T.share, X, exog_precision=X[["const", "a"]]).fit(**QUIET), N - 5),
    "GEE": (lambda: sm.GEE(T.y, X, T.site, cov_struct=sm.cov_struct.Exchangeable()).fit(), 14),
    "GEE naive": (lambda: sm.GEE(T.y, X, T.site).fit(cov_type="naive"), SITES - 1),
    "GEE bias-reduced": (lambda: sm.GEE(T.y, X, T.site).fit(cov_type="bias_reduced"), SITES - 1),
    "ordinal GEE": (lambda: smf.ordinal_gee("grade ~ 0 + a + b", "site", T).fit(), SITES - 1),
    "nominal GEE": (lambda: smf.nominal_gee("grade ~ a + b", "site", T).fit(500), SITES - 1),
    "QIF": (lambda: QIF.from_formula("y ~ a + b", "site", T).fit(), SITES - 1),
    "Cox": (lambda: smf.phreg("time ~ g + a", T, status=T.died).fit(), EVENTS - 3),
    "Cox strata": (
        lambda: smf.phreg("time ~ a + b", T, status=T.died, strata=T.grade).fit(),
        EVENTS - 2,
    ),
    "Cox cluster": (lambda: smf.phreg("time ~ a + b", T, status=T.died).fit(groups=T.site), 14),
    "autoregression": (lambda: sm.tsa.AutoReg(T.y, 1, exog=T[["a"]]).fit(), N - 4),
    "ARDL": (lambda: sm.tsa.ARDL(T.y, 1, T[["a"]], 1).fit(), N - 5),
    "ARIMA": (lambda: sm.tsa.ARIMA(T.y, T[["a"]], order=(1, 0, 0)).fit(), np.inf),
    "SARIMAX of arrays": (lambda: sm.tsa.SARIMAX(T.y.to_numpy(), X.to_numpy()).fit(disp=0), np.inf),
    "local level": (lambda: sm.tsa.UnobservedComponents(T.y, "llevel").fit(disp=0), np.inf),
    "VARMAX": (lambda: sm.tsa.VARMAX(T[["y", "a"]], order=(1, 0)).fit(**QUIET), N - 9),
    "VAR": (lambda: sm.tsa.VAR(T[["y", "a"]]).fit(1), N - 4),
}


def summary_rows(fit):
    """The name, estimate and standard error in each row of the printed summary, as text."""
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    row = rf"^(\S.*?) +({number}) +({number})(?:(?: +{number}){{2,5}})? *$"
    return [cells for cells in re.findall(row, str(fit.summary()), re.M) if ":" not in cells[0]]


def assert_shown(number, text):
    digits = len(text.partition(".")[2].partition("e")[0]) - int(text.partition("e")[2] or 0)
    assert abs(number - float(text)) <= 0.51 * 10.0**-digits


@pytest.mark.parametrize("name", FITS)
def test_a_statsmodels_fit_is_pooled_as_its_summary_shows(name):
    make, dof = FITS[name]
    fit = make()
    pooled = EQUAL.pool(constant(fit))
    np.testing.assert_allclose(pooled.df, df_of(dof)[0])
    covariance = pd.DataFrame(read(fit).covariance, pooled.index, pooled.index)
    if pooled.index.nlevels == 2:  # the summary has a table for each outcome
        outcomes = pooled.index.unique("outcome")
        assert all(re.search(rf"[= ]{outcome}\b", str(fit.summary())) for outcome in outcomes)
        pooled = pd.concat([pooled.xs(key, level=1, drop_level=False) for key in outcomes])
    order = covariance.index if name == "VAR" else pooled.index
    np.testing.assert_allclose(covariance.loc[order, order], fit.cov_params())
    rows = summary_rows(fit)
    if name == "VAR":  # its summary ends with the residuals' correlations
        rows = rows[:-2]
    if name == "autoregression":  # its summary ends with the roots
        rows = rows[:-1]
    if name == "VARMAX":  # its summary is by equation, under shorter names
        assert list(pooled.index) == fit.param_names
        rows = zip(fit.param_names, fit.params.map(str), fit.bse.round(9).map(str), strict=True)
    for (term, found), (shown, estimate, error) in zip(pooled.iterrows(), rows, strict=True):
        assert (term[0] if isinstance(term, tuple) else term) == shown
        assert_shown(found.estimate, estimate)
        assert_shown(found.std_error, error)


@pytest.mark.skipif(not hasattr(multivariate_ols, "MultivariateLS"), reason="statsmodels 0.14")
def test_several_outcomes_at_once_are_each_outcomes_regression():
    pooled = TABLES.pool(
        lambda t: multivariate_ols.MultivariateLS.from_formula("y + time ~ a + b", t).fit()
    )
    np.testing.assert_allclose(pooled.xs("time", level="outcome"), TABLES.pool("time ~ a + b"))


def test_a_conditional_multinomials_errors_belong_to_their_terms():
    def pooled(factor):
        design = T[["a", "b"]] * [factor, 1]
        model = conditional.ConditionalMNLogit(T.grade, design, groups=T.index // 3)
        return EQUAL.pool(constant(model.fit(start_params=np.zeros(4), method="newton")))

    np.testing.assert_allclose(pooled(1).std_error / pooled(10).std_error, [10, 10, 1, 1], 1e-3)


def test_a_fixed_parameter_has_no_error():
    fit = sm.tsa.SARIMAX(T.y, T[["a"]]).fit_constrained({"ar.L1": 0.5}, disp=0)
    assert EQUAL.pool(constant(fit)).loc["ar.L1", ["estimate", "std_error"]].tolist() == [0.5, 0]


def test_a_gam_has_its_effective_degrees_of_freedom():
    fit = GLMGam.from_formula("y ~ b", T, smoother=BSplines(T[["a"]], [5], [3]), alpha=1.0).fit()
    pooled = EQUAL.pool(constant(fit))
    assert list(pooled.index) == [row[0] for row in summary_rows(fit)]
    np.testing.assert_allclose(pooled[["estimate", "std_error"]].T, [fit.params, fit.bse])
    np.testing.assert_allclose(pooled.df, df_of(N - fit.edf.sum())[0])


@pytest.mark.parametrize("method", ["fit_vb", "fit_map"])
def test_a_bayesian_mixed_model_gives_its_posterior_means_and_deviations(method):
    model = sm.BinomialBayesMixedGLM.from_formula("died ~ b", {"site": "0 + C(site)"}, T)
    fit = getattr(model, method)()
    pooled, shown = EQUAL.pool(constant(fit)), fit.summary().tables[0]
    assert list(pooled.index) == list(shown.index)
    expected = shown[["Post. Mean", "Post. SD"]].astype(float)
    np.testing.assert_allclose(pooled[["estimate", "std_error"]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "settings", "dof"),
    [
        ("y ~ level + b", {}, [13, 13, N - 16, 14]),
        ("y ~ b + a * level", {"re_formula": "a"}, [13, N - 16, 13, 13, 13, 14, 14, 14]),
        (
            "y ~ b",
            {"re_formula": "1", "vc_formula": {"half": "0 + C(a > 0)"}},
            [14, N - 31, 14, 29],
        ),
    ],
)
def test_a_mixed_models_variances_are_its_summarys_and_dof_go_by_level(formula, settings, dof):
    fit = mixed(formula, **settings)
    pooled, shown = EQUAL.pool(constant(fit)), fit.summary().tables[1]
    assert list(pooled.index) == list(shown.index)
    np.testing.assert_allclose(pooled.estimate, shown["Coef."].astype(float), atol=6e-4)
    np.testing.assert_allclose(pooled.std_error[: fit.k_fe], fit.bse_fe)
    np.testing.assert_allclose(pooled.df, df_of(dof))


def test_a_variances_error_has_the_units_of_a_variance():
    metres, decimetres = (EQUAL.pool(constant(mixed(f"I({k} * y) ~ b"))) for k in (1, 10))
    np.testing.assert_allclose(decimetres.std_error / metres.std_error, [10, 10, 100], 1e-4)
    # In a balanced one-way layout, the variance is a difference of two scaled chi-squares.
    fit = mixed("y ~ 1")
    between = fit.scale + 10 * fit.cov_re.iloc[0, 0]
    exact = np.sqrt(2 * between**2 / (SITES - 1) + 2 * fit.scale**2 / (N - SITES)) / 10
    assert EQUAL.pool(constant(fit)).std_error["Group Var"] == pytest.approx(exact, 1e-3)


SURVIVAL = T[["time", "died", "a", "b"]]


@pytest.mark.parametrize(
    ("fitter", "settings", "dof"),
    [
        (lifelines.CoxPHFitter(), {}, EVENTS - 2),
        (lifelines.CoxPHFitter(penalizer=0.1), {"robust": True}, EVENTS - 2),
        (
            lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=2),
            {},
            EVENTS - 5,
        ),
        (lifelines.WeibullAFTFitter(), {"ancillary": True}, N - 6),
        (lifelines.LogNormalAFTFitter(), {}, N - 4),
        (lifelines.LogLogisticAFTFitter(), {}, N - 4),
        (lifelines.PiecewiseExponentialRegressionFitter([1.0]), {}, N - 6),
        (lifelines.CoxTimeVaryingFitter(), {}, EVENTS - 2),
        (lifelines.WeibullFitter(), {}, N - 2),
        (lifelines.ExponentialFitter(), {}, N - 1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_lifelines_fit_is_pooled_as_its_summary_shows(fitter, settings, dof):
    if isinstance(fitter, lifelines.CoxTimeVaryingFitter):
        fitter.fit(SURVIVAL.assign(start=0), "died", stop_col="time")
    elif isinstance(fitter, lifelines.fitters.UnivariateFitter):
        fitter.fit(T.time, T.died)
    else:
        fitter.fit(SURVIVAL, "time", "died", **settings)
    pooled, shown = EQUAL.pool(constant(fitter)), fitter.summary
    assert list(pooled.index) == list(shown.index)
    np.testing.assert_allclose(
        pooled[["estimate", "std_error", "statistic"]], shown[["coef", "se(coef)", "z"]]
    )
    np.testing.assert_allclose(pooled.df, df_of(dof)[0])
    if settings.get("robust"):  # its matrix is the model-based one
        assert read(fitter).covariance is None
    else:
        np.testing.assert_allclose(read(fitter).covariance, fitter.variance_matrix_)


def test_one_lifelines_fitter_can_serve_every_table_and_both_models():
    shared = lifelines.CoxPHFitter()

    def cox(fitter, terms):
        return lambda t: (fitter or lifelines.CoxPHFitter()).fit(t, "time", "died", formula=terms)

    tables = TABLES[:2]
    assert tables.pool(cox(shared, "b")).riv["b"] > 0
    reused, fresh = (tables.test(cox(one, "b + a"), cox(one, "a")) for one in (shared, None))
    assert reused == fresh


@pytest.mark.parametrize(
    ("make", "dof"),
    [
        (lambda: ols().t_test("a - b = 0"), N - 3),
        (lambda: ols().t_test("a = 1, b = 0, Intercept = -2"), N - 3),
        (lambda: ols(**CLUSTER).t_test("a = b", use_t=True), SITES - 1),
        (lambda: sm.Logit(T.died, X).fit(disp=0).t_test(np.eye(3)[1:]), np.inf),
        (
            lambda: TreatmentEffect(
                smf.ols("y ~ a", T), T.died.to_numpy(), FITS["probit"][0]()
            ).ipw(),
            np.inf,
        ),
    ],
)
def test_contrasts_are_pooled_and_tested_against_their_own_values(make, dof):
    contrasts = make()
    pooled, shown = EQUAL.pool(constant(contrasts)), contrasts.summary_frame()
    assert list(pooled.index) == list(shown.index)
    np.testing.assert_allclose(pooled.iloc[:, :3], shown.iloc[:, :3])
    np.testing.assert_allclose(pooled.p_value, 2 * stats.t.sf(abs(shown.iloc[:, 2]), df_of(dof)))


def test_pairwise_contrasts_are_the_coefficients_differences():
    pooled = TABLES.pool(lambda t: smf.ols("y ~ g + b", t).fit().t_test_pairwise("g"))
    assert list(pooled.index) == ["q-p", "r-p", "r-q"]
    np.testing.assert_allclose(pooled[:2], TABLES.pool("y ~ g + b")[1:3])


@pytest.mark.parametrize(
    "name", ["logit", "logit cluster", "GLM", "negative binomial", "multinomial", "GEE"]
)
def test_marginal_effects_have_their_fits_degrees_of_freedom(name):
    make, dof = FITS[name]
    margins = make().get_margeff()
    pooled, shown = EQUAL.pool(constant(margins)), margins.summary_frame()
    assert list(pooled.index) == list(shown.index)
    np.testing.assert_allclose(pooled.iloc[:, :3], shown.iloc[:, :3])
    np.testing.assert_allclose(pooled.df, df_of(dof)[0])
    np.testing.assert_allclose(read(margins).covariance, margins.margeff_cov)


@pytest.mark.parametrize("name", ["OLS", "GLM", "logit", "ARIMA"])
def test_a_fits_own_predictions_are_pooled(name):
    prediction = FITS[name][0]().get_prediction()
    pooled = EQUAL.pool(constant(prediction))
    np.testing.assert_allclose(pooled.iloc[:, :2], prediction.summary_frame().iloc[:, :2])


def test_any_object_with_params_and_bse_is_read():
    def analysis(table):
        fit = smf.ols("y ~ a + b", table).fit()
        return SimpleNamespace(params=fit.params, bse=fit.bse[::-1], df_resid=fit.df_resid)

    pd.testing.assert_frame_equal(TABLES.pool(analysis), TABLES.pool("y ~ a + b"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.OLS(T.y, X).fit_regularized(alpha=0.1), "regularised fit has no standard"),
        (lambda: sm.OLS(T.y, X).fit_regularized(alpha=1.0, refit=True), "penalty removed"),
        (lambda: sm.Logit(T.died, X).fit_regularized(alpha=9, disp=0), "penalty removed"),
        (lambda: sm.Logit(T.died, X).fit(disp=0, method="bfgs", skip_hessian=True), "no standard"),
        (lambda: sm.OLS(T[["y", "time"]], X).fit(), "no standard errors"),
        (lambda: smf.ols("y ~ b + a + I(2 * a)", T).fit(), r"^'a', 'I\(2 \* a\)' cannot be"),
        (lambda: RollingOLS(T.y, X, 30).fit(), "many fits"),
        (lambda: sm.tsa.MarkovRegression(T.y, 2).smooth([0.5, 0.5, 0, 1, 1]), "regimes"),
        (lambda: sm.tsa.VECM(T[["y", "a"]]).fit(), "not a VECMResults"),
        (lambda: sm.tsa.ExponentialSmoothing(T.y).fit(), "no standard errors"),
        (lambda: sm.OLS(T.y, X), "not a OLS"),
        (lambda: ols().f_test("a = 0, b = 0"), "no estimates to pool"),
        (lambda: ols().wald_test("a = 0", use_f=False, scalar=True), "no estimates to pool"),
        (lambda: sm.Logit(T.died, X).fit(disp=0).get_margeff(at="all"), "no standard errors"),
        (lambda: sm.OLS(T.y[:3], X[:3]).fit(), "no degrees of freedom"),
        (
            lambda: sm.NegativeBinomial(T.visits, X.rename(columns={"a": "alpha"})).fit(disp=0),
            "several terms are named 'alpha'",
        ),
        (lambda: stats.ttest_ind(T.a, T.b), "a statistic and a p-value"),
        (lambda: lifelines.KaplanMeierFitter().fit(T.time, T.died), "use a Cox or parametric"),
        (lambda: lifelines.CoxPHFitter(), "has not been fitted"),
        (lambda: ("high", "low"), "must be numbers"),
        (lambda: ([1, 2], [1, 2, 3]), "shape"),
        (lambda: ({"a": 1, "b": 2}, [1, np.nan]), "'b' the variance is absent.* the other terms"),
        (lambda: None, "not a NoneType"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(make, message):
    with pytest.raises(ix.DataError, match=message):
        EQUAL.pool(constant(make()))


def test_a_level_that_one_table_lacks_is_not_pooled_as_zero():
    def level(long):
        rare = (long[".id"] == 1) & (long[".imp"] == 1)
        return pd.Categorical(long.g.mask(rare, "rare"), [*"pqr", "rare"]).copy()

    tables = with_columns(g=lambda t: pd.Series(level(t)).mask(t.b.isna()))
    with pytest.raises(ix.DataError, match=r"'g\[T.rare\]' cannot be estimated") as refusal:
        tables.pool(lambda t: smf.ols("y ~ g", t).fit())
    assert refusal.value.__notes__ == ["while analysing table 2"]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda column: lambda t: smf.ols(f"y ~ bs({column}, df=4)", t).fit(),
        lambda column: lambda t: GLMGam(t.y, t.weight, BSplines(t[[column]], [5], [3])).fit(),
        lambda column: (
            lambda t: lifelines.CoxPHFitter().fit(t, "time", "died", formula=f"bs({column}, df=4)")
        ),
    ],
)
def test_a_function_whose_knots_move_gets_a_warning(analysis):
    assert not TABLES.pool(analysis("a")).riv.any()
    with pytest.warns(ix.ImputaxWarning, match="knots anew in each table"):
        TABLES.pool(analysis("b"))
