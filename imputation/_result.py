"""The result of imputing: m tables, stored as the input and the imputed cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from imputax._analysis import Analysis, analyse
from imputax._encoding import Cells, Encoding
from imputax._long import split_long, stack_long
from imputax._model import Model
from imputax._pool import pool
from imputax._question import Question
from imputax._run import Run
from imputax._series import blank, filled


@dataclass(frozen=True)
class Fit:
    table: Encoding
    seed: int
    summary: str
    run: Run | None  # none if no modelled column had a gap
    changes: pd.DataFrame


class Imputations(Sequence[pd.DataFrame]):
    """A sequence of m completed tables, from `impute` or `Imputations.from_long`.

    Each access builds a new DataFrame, so changing one table changes nothing else.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        gaps: dict[Hashable, np.ndarray],
        draws: list[Cells],
        fit: Fit | None = None,
    ) -> None:
        self._data, self._gaps, self._draws, self._fit = data, gaps, draws, fit

    def __len__(self) -> int:
        return len(self._draws)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if isinstance(index, slice):
            return Imputations(self._data, self._gaps, self._draws[index], self._fit)
        table = self._data.copy()
        for name, cells in self._draws[index].items():
            table.isetitem(
                table.columns.get_loc(name), filled(table[name], self._gaps[name], cells)
            )
        return table

    def __repr__(self) -> str:
        rows, columns = self._data.shape
        verdict = {True: ", converged", False: ", NOT converged", None: ""}[self.converged]
        return f"<Imputations: {len(self)} tables of {rows:,} rows and {columns} columns{verdict}>"

    def long(self) -> pd.DataFrame:
        """All tables stacked as in mice, by `.imp` (0 is the input) and `.id` (the index)."""
        given = self._data.copy()
        for name, cells in self.changes.groupby("column", sort=False) if self._fit else ():
            given.isetitem(given.columns.get_loc(name), blank(given[name], cells.position))
        return stack_long([given, *self])

    @classmethod
    def from_long(cls, frame: pd.DataFrame) -> "Imputations":
        """Read the long form, with the input as `.imp` 0. The result can be pooled."""
        return cls(*split_long(frame))

    def pool(
        self, analysis: Analysis, *, dof: float | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Analyse each table, and combine the results by Rubin's rules as `imputax.pool` does.

        Args:
            analysis: a formula for least squares, or a function of one table that returns a
                fitted statsmodels result or (estimates, variances).
            dof: the complete-data degrees of freedom. By default they are the fit's residual
                degrees of freedom, or infinite if it has none.
            confidence: the level of the intervals.
        """
        estimates, variances, own_dof = analyse(self, analysis)
        return pool(estimates, variances, own_dof if dof is None else dof, confidence=confidence)

    def distribution(
        self,
        column: Hashable,
        given: Mapping[Hashable, Any] | None = None,
        *,
        shares: pd.Series | None = None,
        at: Sequence[float] | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """A column's posterior `probability` by level, or `density`, under a `ConditionalMixture`.

        Args:
            column: a column that is not fixed.
            given: values of fixed and nominal columns. No row needs to have that combination.
            shares: the population's shares or counts, indexed by the fixed columns to average over.
            at: the points of a density. By default they span the observed values.
            confidence: the level of the credible intervals, `conf_low` to `conf_high`.
        """
        fit = self._fitted()
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}")
        if fit.run is None:
            raise ValueError("no modelled column had a gap, so nothing was sampled")
        question = Question(column, given or {}, shares, at, confidence)
        return fit.run.model._distribution(fit.table, fit.run.parameters, question)

    @property
    def converged(self) -> bool | None:
        """The verdict on the chains; `None` for tables read from the long form."""
        if self._fit is None:
            return None
        return self._fit.run is None or not self._fit.run.verdict.problems

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's summary of the monitored quantities. Those with `r_hat_pooled` are judged."""
        run = self._fitted().run
        if run is None:
            columns = ["mean", "sd", "ess_bulk", "ess_tail", "r_hat", "r_hat_pooled"]
            return pd.DataFrame(columns=columns, index=pd.Index([], name="quantity"), dtype=float)
        return run.traces.summary().assign(r_hat_pooled=run.verdict.pooled_r_hat)

    def to_arviz(self) -> Any:
        """The monitored quantities as ArviZ's `posterior` group; `draw` is the sweep's number."""
        run = self._fitted().run
        if run is None:
            raise ValueError("no modelled column had a gap, so there are no chains")
        return run.traces.to_arviz()

    def summary(self) -> str:
        """What `impute` chose and how the run went."""
        return self._fitted().summary

    @property
    def changes(self) -> pd.DataFrame:
        """The observed cells that `on_violation="blank"` replaced: each one's `row` label,
        `position`, `column` and `old_value`, and the `rules` that its row broke.
        """
        return self._fitted().changes.copy()

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        return {column.name: column.choice.kind for column in self._fitted().table.columns}

    @property
    def model(self) -> Model | None:
        """The settings that were run, with every choice made; `None` if nothing was sampled."""
        run = self._fitted().run
        return run.model if run else None

    @property
    def seed(self) -> int:
        """The seed that gives these tables again."""
        return self._fitted().seed

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise ValueError("these tables were read from the long form, which holds no run")
        return self._fit
