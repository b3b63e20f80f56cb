"""The analyses that run on each completed table and pool the results."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from .descriptives import means_of, shares_of
from .formulas import columns_in
from .hypotheses import PooledTest, compare_fits
from .per_table import Analysis, analyse, fit_each
from .rubin import pool


class Poolable(Sequence[pd.DataFrame]):
    """A sequence of completed tables, with the analyses that pool over them."""

    def pool(
        self,
        analysis: Analysis,
        *,
        family: Any = None,
        dof: float | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Analyse each table, and combine the results by Rubin's rules as `imputax.pool` does.

        Args:
            analysis: a formula, or a function of one table that returns a fitted statsmodels
                result or (estimates, variances).
            family: for a formula, "logistic", "poisson" or a statsmodels family. By default it is
                fitted by least squares.
            dof: the complete-data degrees of freedom. By default they are the fit's residual
                degrees of freedom, or infinite if it has none.
            confidence: the level of the intervals.
        """
        estimates, variances, own_dof = analyse(
            fit_each(self._rows_for(analysis), analysis, family)
        )
        return pool(estimates, variances, own_dof if dof is None else dof, confidence=confidence)

    @abstractmethod
    def _skipped(self) -> list[Hashable]:
        """The columns that skips leave blank in some rows."""

    def _rows_for(self, analysis: Analysis) -> Iterator[pd.DataFrame]:
        """Each table; for a formula, its rows to which all of the formula's columns apply."""
        skipped = self._skipped() if isinstance(analysis, str) else []
        used = [name for name in skipped if str(name) in columns_in(str(analysis))]
        return (table.dropna(subset=used) if used else table for table in self)

    def means(
        self, columns: Any = None, by: Any = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """The pooled mean of some columns, or of all numeric ones, within each group of `by`."""
        return pool(*means_of(self, columns, by, self._skipped()), confidence=confidence)

    def shares(self, column: Hashable, by: Any = None, *, confidence: float = 0.95) -> pd.DataFrame:
        """The pooled share of each of a column's levels, within each group of `by`."""
        pooled = pool(*shares_of(self, column, by, self._skipped()), confidence=confidence)
        return pooled.assign(**pooled[["conf_low", "conf_high"]].clip(0, 1))

    def test(
        self,
        full: Analysis,
        reduced: Analysis,
        *,
        method: str = "D1",
        family: Any = None,
        dof: float | None = None,
    ) -> PooledTest:
        """Test whether the terms that `full` has and `reduced` lacks are all zero.

        Args:
            full: a formula, or a function as for `pool`.
            reduced: the same for the model without those terms.
            method: "D1" (Wald), "D2" (from each table's chi-square) or "D3" (likelihood ratio).
            family: as for `pool`.
            dof: as for `pool`. Only D1 uses them.
        """
        larger, smaller = (
            fit_each(self._rows_for(full), analysis, family) for analysis in (full, reduced)
        )
        return compare_fits(larger, smaller, method, dof)
