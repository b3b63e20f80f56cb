"""The result of one run of the chains: that of a whole table, or of one stratum.

`Imputations` passes its questions on to a `SingleRun` or to a `Stratified`. The two have the same
methods wherever a question can be asked of both.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._completed.tables import CompletedTables
from .._core.errors import warn
from .._engine.chain_history import Draw
from .._engine.executor import Runner
from .._engine.fitted_model import Fit
from .._engine.messages import RunOutcome, warn_about_run
from .._engine.run_chains import continue_run
from .._plan.advice.summary import describe_wild_values
from .._plan.new_rows import plan_blanked, plan_new_rows
from .._plan.plan import leaving_blank
from .._plan.request import FaultBlanking
from .._settings.base import Model
from .._store.saved_run import Stored
from .._table.encoding import Blanked
from .predictive import Statistic, compare_tables

_NEW_ROWS, _REPLICATES = 2, 3  # each has a separate stream of random numbers


@dataclass(frozen=True, eq=False)
class SingleRun:
    """Completed tables, and the fitted model from which they were drawn."""

    tables: CompletedTables
    fit: Fit

    @classmethod
    def of(cls, fit: Fit, draws: list[Draw], earlier: CompletedTables | None = None) -> Self:
        """Return the result that has these draws, after checking them against the rules."""
        return cls(CompletedTables.checked(fit.plan, draws, earlier), fit)

    @property
    def fits(self) -> list[Fit]:
        return [self.fit]

    @property
    def kinds(self) -> dict[Hashable, str]:
        return self.fit.plan.table.kinds

    @property
    def model(self) -> Model | None:
        return self.fit.run.model._as_given() if self.fit.run else None

    @property
    def seed(self) -> int:
        return self.fit.request.seed

    @property
    def outcome(self) -> RunOutcome:
        return self.fit.outcome

    def summary(self) -> str:
        return "\n".join([self.fit.choices, *self.outcome.lines, *self.tables.provenance.shifts])

    def diagnostics(self) -> pd.DataFrame:
        run = self.fit.run
        if run is None:
            columns = ["mean", "sd", "ess_bulk", "ess_tail", "r_hat", "r_hat_pooled"]
            return pd.DataFrame(columns=columns, index=pd.Index([], name="quantity"), dtype=float)
        return run.traces.summary().assign(r_hat_pooled=run.verdict.pooled_r_hat)

    def warn(self) -> None:
        """Warn if the chains have not converged, or have filled a truncation level."""
        if self.fit.run:
            warn_about_run(self.fit.run)

    def sliced(self, index: slice) -> Self:
        return replace(self, tables=self.tables[index])

    def stored(self) -> Stored:
        return Stored.of(self.tables, self.fit)

    def impute(
        self,
        new_rows: pd.DataFrame,
        on_violation: str,
        reliability: Mapping[Hashable, float] | None,
        seed: int | None,
        new_labels: bool = False,
        left_blank: Blanked | None = None,
    ) -> CompletedTables:
        """Fill the gaps of other rows, once from the parameters behind each table."""
        seed = self.seed if seed is None else seed
        blanking = FaultBlanking.of(on_violation, reliability, seed)
        plan = plan_new_rows(self.fit.plan, new_rows, blanking, left_blank, new_labels)
        for caution in describe_wild_values(plan):
            warn(caution)
        draws = self.fit.fill(plan, self.tables.draws, [seed, _NEW_ROWS])
        return CompletedTables.checked(plan, draws)

    def replicate(self, seed: int | None) -> CompletedTables:
        """Draw a posterior predictive table from the parameters behind each table."""
        seed = self.seed if seed is None else seed
        data = self.fit.plan.table.data
        plan = plan_blanked(self.fit.plan, data, np.arange(len(data)), {})
        plan = leaving_blank(plan, self.fit.plan.left_blank)
        draws = self.fit.fill(plan, self.tables.draws, [seed, _REPLICATES])
        return CompletedTables.checked(plan, draws)

    def compare(self, statistic: Statistic | None, seed: int | None) -> list[pd.DataFrame]:
        """Return the statistics of the completed tables, and those of their replicates."""
        return compare_tables(self.tables, self.replicate(seed), statistic, self.fit.plan)

    def extended(self, m: int, runner: Runner) -> Self:
        """Return this result with m more tables, from continuing its chains."""
        fit = replace(self.fit, request=replace(self.fit.request, m=len(self.tables) + m))
        if fit.run is None:
            return self.of(fit, [Draw(fit.plan.unsampled(), {})] * fit.request.m)
        run, draws = continue_run(fit.plan, fit.request, fit.run, m, runner)
        return self.of(replace(fit, run=run), draws, self.tables)
