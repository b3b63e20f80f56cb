"""Shifting the log-odds of a categorical column's imputed levels.

Each gap's chances given the rest of its row are estimated from the m tables, by a multinomial
logistic regression. As few cells then change as the shifted chances require.
"""

import numpy as np
import pandas as pd
from scipy import special

from .._core.series import filled, is_missing
from .._table.columns import Categories, match_levels
from .stack import Stack

MOST_FITTED = 20_000  # rows of the stack


class LevelChances:
    """A column's imputed levels in a stack, and the chances from which they were drawn."""

    def __init__(self, stack: Stack, column: Categories, rng: np.random.Generator) -> None:
        self._stack, self._column = stack, column
        cells = stack.frame[column.name]
        self._codes = np.where(is_missing(cells), -1, match_levels(column.labels, cells))
        everyone = np.ones(len(cells), int)
        allowed = [self._with_codes(level * everyone)[1] for level in range(len(column.labels))]
        is_own = self._codes[:, None] == np.arange(len(column.labels))
        is_open = np.transpose(allowed) | is_own
        self._is_open = is_open
        self._chances = _fitted_chances(self._predictors(), is_own, is_open)
        self._uniforms = rng.random((2, len(cells)))

    def with_odds(self, shifts: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        """Add `shifts`, which is rows × levels, to the log-odds in the chosen rows.

        A cell whose level has become less likely leaves it with the share of its chance that is
        lost, for another level in proportion to its gain.
        """
        before = self._chances
        with np.errstate(divide="ignore"):
            after = special.softmax(np.log(before) + shifts, 1)
        own = np.arange(len(before)), self._codes
        gains = np.cumsum(np.maximum(after - before, 0), 1)
        leaves = (self._uniforms[0] * before[own] > after[own]) & (gains[:, -1] > 1e-12)
        return self._moved(
            chosen & leaves, (gains > self._uniforms[1, :, None] * gains[:, -1:]).argmax(1)
        )

    def with_cumulative_odds(self, shift: float | np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        """Add to the log-odds of lying above each level. Every cell keeps its quantile."""
        below = np.cumsum(self._chances, 1).clip(0, 1)
        own = np.arange(len(below)), self._codes
        quantiles = below[own] - self._uniforms[0] * self._chances[own]
        quantiles = special.expit(special.logit(quantiles.clip(1e-12, 1 - 1e-12)) + shift)
        codes = ((below >= quantiles.clip(1e-12, 1 - 1e-12)[:, None]) & (self._chances > 0)).argmax(
            1
        )
        return self._moved(chosen, codes)

    def warn_if_held(self, chosen: np.ndarray) -> None:
        """Warn if the rules leave most of the chosen cells no other level."""
        self._stack.warn_if_held(self._column.name, ~self.are_free(chosen))

    def are_free(self, chosen: np.ndarray, shifts: np.ndarray | None = None) -> np.ndarray:
        """Return, for each chosen cell that is not skipped, whether a shift can move it.

        It can if the rules allow it two levels whose `shifts` differ. By default they all differ.
        """
        rows = chosen & (self._codes >= 0)
        shifts = np.arange(len(self._column.labels)) if shifts is None else shifts[rows]
        is_open = self._is_open[rows]
        return np.where(is_open, shifts, -np.inf).max(1) > np.where(is_open, shifts, np.inf).min(1)

    def _moved(self, moving: np.ndarray, codes: np.ndarray) -> pd.DataFrame:
        return self._with_codes(np.where(moving, codes, self._codes))[0]

    def _with_codes(self, codes: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the rows with these levels in their unskipped cells, and which meet the rules."""
        frame, name = self._stack.frame.copy(), self._column.name
        rows = np.flatnonzero((self._codes >= 0) & (codes != self._codes))
        frame[name] = filled(frame[name], rows, self._column.levels.take(codes[rows]))
        return self._stack.completed(frame)

    def _predictors(self) -> np.ndarray:
        """Return the other columns' standardised values and indicators, beside an intercept."""
        stack = self._stack
        revealing, table = stack.dependents(self._column.name), stack.plan.table
        rows = table.like(table.with_fitted_helpers(stack.frame, stack.positions), {})
        blocks = [np.ones((len(stack.frame), 1))]
        for column, values in zip(rows.numeric, rows.values.T, strict=True):
            blocks += [np.nan_to_num(values).clip(-4, 4)[:, None]] * (column.name not in revealing)
        for each, codes in zip(rows.categorical, rows.codes.T, strict=True):
            indicators = codes[:, None] == np.arange(len(each.labels))
            blocks += [indicators[:, indicators.mean(0) > 0.01]] * (each.name not in revealing)
        return np.hstack(blocks)


def _fitted_chances(design: np.ndarray, is_own: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Fit the regression with a standard normal prior on each slope, among the allowed levels."""
    from scipy import optimize  # slow to import

    offsets = np.where(allowed | ~allowed.any(1, keepdims=True), 0, -np.inf)
    rows = np.flatnonzero(is_own.any(1))
    rows = np.random.default_rng(0).permutation(rows)[:MOST_FITTED]
    some, own, ridge = design[rows], is_own[rows], np.r_[0.01, np.ones(design.shape[1] - 1)]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = flat.reshape(design.shape[1], -1)
        logs = special.log_softmax(some @ slopes + offsets[rows], 1)
        gradient = some.T @ (np.exp(logs) - own) + ridge[:, None] * slopes
        return ridge @ (slopes**2).sum(1) / 2 - logs[own].sum(), gradient.ravel()

    start = np.zeros(design.shape[1] * is_own.shape[1])
    fitted = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-7}).x
    return special.softmax(design @ fitted.reshape(design.shape[1], -1) + offsets, 1)
