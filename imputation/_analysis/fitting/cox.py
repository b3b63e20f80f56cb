"""Fitting Cox's proportional hazards model to one completed table, with Efron's ties.

Importing this is slow, so it is done only when a Cox model is asked for.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from ..._core.errors import DataError, listing
from ..._core.fitters import maximise
from ..._formulas.formula import RightSide
from ..._formulas.transforms import follow_up


class CoxRegression(PHReg):
    """statsmodels' model, whose partial likelihood is summed here without a loop over the times.

    As in R, a row is at risk after its entry and up to its time.
    """

    def __init__(
        self,
        entry: np.ndarray,
        time: np.ndarray,
        event: np.ndarray,
        matrix: pd.DataFrame,
        offset: np.ndarray,
    ) -> None:
        super().__init__(time, matrix, event, offset=offset if offset.any() else None, ties="efron")
        self._events, self._shift = np.flatnonzero(event), offset - offset.mean()
        days, self._day, ties = np.unique(time[self._events], False, True, True)
        # The k-th of d tied events sees the others' risks less k/d of them.
        rank = pd.Series(self._day).groupby(self._day).cumcount().to_numpy()
        self._fractions, self._days = rank / ties[self._day], len(days)
        self._exit = np.searchsorted(days, time, "right")
        self._entry = np.searchsorted(days, entry, "right")

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """Return, for each event, the sum of the values over its risk set, with Efron's ties."""
        leaving, coming = (
            np.bincount(at, values, self._days + 1) for at in (self._exit, self._entry)
        )
        by_day = np.cumsum((leaving - coming)[::-1])[::-1][1:]
        tied = np.bincount(self._day, values[self._events])
        return by_day[self._day] - self._fractions * tied[self._day]

    def _risks(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's relative risk, and their sum over each event's risk set."""
        predictor = self.exog @ np.asarray(params) + self._shift
        risks = np.exp(predictor - predictor.max())
        return risks, self._at_risk(risks)

    def _means(self, risks: np.ndarray, totals: np.ndarray) -> np.ndarray:
        return np.array([self._at_risk(risks * column) / totals for column in self.exog.T])

    def loglike(self, params: np.ndarray) -> float:
        risks, totals = self._risks(params)
        return float(np.log(risks[self._events] / totals).sum())

    def score(self, params: np.ndarray) -> np.ndarray:
        return self.exog[self._events].sum(0) - self._means(*self._risks(params)).sum(1)

    def hessian(self, params: np.ndarray) -> np.ndarray:
        risks, totals = self._risks(params)
        hazard = np.r_[0, np.cumsum(np.bincount(self._day, 1 / totals))]
        exposure = hazard[self._exit] - hazard[self._entry]
        exposure[self._events] -= np.bincount(self._day, self._fractions / totals)[self._day]
        means = self._means(risks, totals)
        return means @ means.T - (self.exog.T * risks * exposure) @ self.exog

    def weighted_scores(self, weights: np.ndarray, params: np.ndarray) -> tuple[Any, Any]:
        """Return each row's weighted score residual, and the information (Therneau and Grambsch,
        2000, section 7.3). Tied events each count with their mean weight.
        """
        events, days, design = self._events, self._day, self.exog
        risks = weights * self._risks(params)[0]
        totals, ties = self._at_risk(risks), np.bincount(days)
        totals[totals == 0] = 1  # a replicate may give no weight to any row at risk
        counts = (np.bincount(days, weights[events]) / ties)[days]
        means = self._means(risks, totals)

        def while_at_risk(values: np.ndarray) -> np.ndarray:
            """Sum a value of each event, times its step of the hazard, over each row's time."""
            steps = values * counts / totals
            passed = np.r_[0, np.cumsum(np.bincount(days, steps))]
            sums = passed[self._exit] - passed[self._entry]
            sums[events] -= np.bincount(days, self._fractions * steps)[days]
            return risks * sums

        expected = while_at_risk(np.ones(len(events)))
        scores = np.transpose([*map(while_at_risk, means)]) - design * expected[:, None]
        on_the_day = np.transpose([np.bincount(days, each) / ties for each in means])[days]
        scores[events] += weights[events, None] * (design[events] - on_the_day)
        return scores, (design.T * expected) @ design - (means * counts) @ means.T


def fit_cox(outcomes: pd.DataFrame, design: RightSide) -> Any:
    """Return the fit. `outcomes` has the columns of any entry, the time and the event."""
    matrix, (entry, time, event) = design.matrix, follow_up(outcomes)
    if not event.any():
        raise DataError("no row has the event, so there is nothing to estimate")
    if design.strata.any():  # one after another in time, so that no two share a risk set
        ranks = np.unique([entry, time], return_inverse=True)[1].reshape(2, -1)
        entry, time = ranks + (ranks.max() + 1.0) * design.strata
    model = CoxRegression(entry, time, event, matrix - matrix.mean(), design.offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = model.fit(start_params=_ascended(model))
            is_infinite = ~(fit.bse * matrix.std().to_numpy() < 100)
        except np.linalg.LinAlgError:
            is_infinite = np.ones(matrix.shape[1], bool)
    if is_infinite.any():
        raise DataError(
            f"a coefficient among {listing(matrix.columns[is_infinite])} is infinite, as when a "
            "level has no event; merge levels, or drop the term"
        )
    return fit


def _ascended(model: CoxRegression) -> np.ndarray:
    """Return a start near the maximum, since statsmodels' steps overshoot on skewed covariates."""
    return maximise(
        model.loglike,
        lambda params: (model.score(params), -model.hessian(params)),
        start=np.zeros(model.exog.shape[1]),
        most_steps=8,
    )
