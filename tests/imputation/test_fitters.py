"""The shared fitters, against scikit-learn's and a known maximum."""

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge

from imputax._core.fitters import logistic_chances, maximise, ridge_solve

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(80, 3))
RESPONSE = DESIGN @ [1, -2, 0] + RNG.normal(size=80)


def test_ridge_slopes():
    expected = Ridge(3, fit_intercept=False).fit(DESIGN, RESPONSE).coef_
    np.testing.assert_allclose(ridge_solve(DESIGN, DESIGN.T @ RESPONSE, 3), expected)


def test_logistic_chances_of_separated_outcomes():
    outcomes = DESIGN[:, 0] > 0
    fit = LogisticRegression(C=2, fit_intercept=False, tol=1e-10).fit(DESIGN, outcomes)
    chances = logistic_chances(DESIGN, outcomes, penalty=0.5, most_steps=25)
    np.testing.assert_allclose(chances, fit.predict_proba(DESIGN)[:, 1], atol=1e-6)


def test_a_step_to_a_point_that_is_not_allowed_is_halved():
    found = maximise(
        lambda x: np.log(x[0]) - x[0] if x[0] > 0 else -np.inf,
        lambda x: (1 / x - 1, np.diag(x**-2)),
        start=np.array([50.0]),
        most_steps=30,
    )
    np.testing.assert_allclose(found, 1, atol=1e-5)
