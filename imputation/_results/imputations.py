"""The result of imputing: m tables, stored as the input and the imputed cells."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import SamplingError

from .._analysis.poolable import Poolable
from .._core.errors import check_count, check_share, listing
from .._core.frames import as_frame
from .._core.series import blank, filled, is_missing
from .._engine.cautions import warn_about_run
from .._engine.chain_history import Draw
from .._engine.executor import Batch
from .._engine.fitted_model import Fit
from .._engine.plan import FaultBlanking, Plan, plan_blanked, plan_like
from .._engine.progress import Progress
from .._engine.run_chains import run_on
from .._io.long_form import long_parts, split_long
from .._io.writing import write_tables
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._settings.base import Model
from .._settings.distribution_query import DistributionQuery
from .plots import Plots
from .predictive import Statistic, compare_tables, summarise_check
from .report import notebook_html, write_report
from .run_file import Stored, write_run

_NEW_ROWS, _REPLICATES = 2, 3  # each has a stream of random numbers of its own


class Imputations(Poolable):
    """A sequence of m completed tables, from `impute`, `load` or `Imputations.from_long`.

    Each access builds a new DataFrame, so changing one table changes nothing else.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        gaps: dict[Hashable, np.ndarray],
        draws: list[Draw],
        fit: Fit | None = None,
        changes: pd.DataFrame | None = None,
    ) -> None:
        self._data, self._gaps, self._draws = data, gaps, draws
        self._fit, self._changes = fit, changes

    @classmethod
    def _checked(cls, plan: Plan, draws: list[Draw], fit: Fit | None = None) -> "Imputations":
        data, gaps = plan.table.data, {column.name: column.gaps for column in plan.table.filled}
        result = cls(data, gaps, draws, fit, plan.changes)
        for completed in result if plan.rules else ():
            if found := plan.broken(completed):
                row, rule = found[0]
                raise SamplingError(f"row {listing(data.index[[row]])} came out breaking {rule!r}")
        return result

    def __len__(self) -> int:
        return len(self._draws)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if isinstance(index, slice):
            return self._sliced(index)
        table = self._data.copy()
        for name, cells in self._draws[index].cells.items():
            table.isetitem(
                table.columns.get_loc(name), filled(table[name], self._gaps[name], cells)
            )
        return table

    def _sliced(self, index: slice) -> "Imputations":
        return Imputations(self._data, self._gaps, self._draws[index], self._fit, self._changes)

    def __repr__(self) -> str:
        rows, columns = self._data.shape
        verdict = {True: ", converged", False: ", NOT converged", None: ""}[self.converged]
        return f"<Imputations: {len(self)} tables of {rows:,} rows and {columns} columns{verdict}>"

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def long(self) -> pd.DataFrame:
        """All tables stacked as in mice, by `.imp` (0 is the input) and `.id` (the index)."""
        return pd.concat(long_parts(self._given(), self), ignore_index=True)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the long form, or one file a table if the name has `{}` for its number.

        The format follows the extension: .csv, .tsv, .parquet, .xlsx, .sav or .dta.
        """
        write_tables(self._given(), self, Path(path))

    def _given(self) -> pd.DataFrame:
        """The input, with a gap wherever a cell was imputed."""
        given = self._data.copy()
        for name, rows in self._gaps.items():
            if not is_missing(given[name])[rows].all():
                given.isetitem(given.columns.get_loc(name), blank(given[name], rows))
        return given

    @classmethod
    def from_long(cls, frame: pd.DataFrame) -> "Imputations":
        """Read the long form, with the input as `.imp` 0. The result can be pooled."""
        data, gaps, cells = split_long(as_frame(frame))
        return cls(data, gaps, [Draw(own, {}) for own in cells])

    def _skipped(self) -> list[Hashable]:
        """Without the rules, they are the columns that are filled only in part."""
        if self._fits():
            follow_ups = Routing(self._rules()).conditions
            return [name for name in self._data.columns if str(name) in follow_ups]
        drawn = (own for draw in self._draws for own in draw.cells.items())
        return [*{name: 0 for name, cells in drawn if 0 < pd.isna(cells).sum() < len(cells)}]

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
        question = DistributionQuery(
            column, given or {}, shares, at, check_share("confidence", confidence)
        )
        run, _ = self._fitted().posterior()
        return run.model._distribution(self._fitted().plan.table, run.posterior, question)

    def impute(
        self,
        new_rows: pd.DataFrame,
        *,
        on_violation: str = "error",
        reliability: Mapping[Hashable, float] | None = None,
        seed: int | None = None,
    ) -> "Imputations":
        """Fill other rows under the same model and rules, without refitting.

        Table k comes from the parameters behind this result's table k. The other arguments are
        those of `imputax.impute`; the seed is this result's by default.
        """
        fit, seed = self._fitted(), self.seed if seed is None else check_count("seed", seed, 0)
        plan = plan_like(
            fit.plan, as_frame(new_rows), FaultBlanking.of(on_violation, reliability, seed), {}
        )
        return self._checked(plan, fit.fill(plan, self._draws, [seed, _NEW_ROWS]))

    def replicate(self, *, seed: int | None = None) -> "Imputations":
        """Posterior predictive tables: every modelled cell drawn afresh, within the rules."""
        fit, seed = self._fitted(), self.seed if seed is None else check_count("seed", seed, 0)
        plan = plan_blanked(fit.plan, self._data, np.arange(len(self._data)), {})
        return self._checked(plan, fit.fill(plan, self._draws, [seed, _REPLICATES]))

    def predictive_check(
        self, statistic: Statistic | None = None, *, seed: int | None = None
    ) -> pd.DataFrame:
        """Compare each completed table with its replicate. A small `p_value` shows a misfit.

        `statistic` is a function of one table that gives a number or several. By default they are
        the modelled columns' quantiles, shares and correlations.
        """
        return summarise_check(*self._compared(statistic, seed))

    def _compared(self, statistic: Statistic | None, seed: int | None) -> list[pd.DataFrame]:
        return compare_tables(self, self.replicate(seed=seed), statistic, self._fitted().plan)

    def extend(self, m: int, *, progress: bool = True) -> "Imputations":
        """A new result with these tables and m more, from running the chains on."""
        with Batch(Progress(progress)) as batch:
            result = self._extended(check_count("m", m), batch)
            batch.progress.say(result._outcome())
        result._warn()
        return result

    def _extended(self, m: int, batch: Batch) -> "Imputations":
        fit = replace(old := self._fitted(), request=replace(old.request, m=len(self) + m))
        if fit.run is None:
            return self._checked(fit.plan, self._draws[:1] * fit.request.m, fit)
        run, draws = run_on(fit.plan, fit.request, fit.run, m, batch)
        return self._checked(fit.plan, self._draws + draws, replace(fit, run=run))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file that `imputax.load` opens. See docs/file_format.md."""
        write_run(self._stored(), path)

    def _stored(self) -> Stored:
        return Stored(self._data, self._gaps, self._draws, self._fit, self._changes)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file with the choices, the verdict, the rules, the changes and plots."""
        write_report(self, path)

    @property
    def plot(self) -> Plots:
        """The plots, each a method that returns a Matplotlib figure."""
        return Plots(self)

    @property
    def converged(self) -> bool | None:
        """The verdict on the chains; `None` for tables that hold no run."""
        return all(fit.converged for fit in fits) if (fits := self._fits()) else None

    @property
    def strata(self) -> dict[Hashable, "Imputations"]:
        """Under `by`, each stratum's own result, by its label."""
        return {}

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's summary of the monitored quantities. Those with `r_hat_pooled` are judged."""
        run = self._fitted().run
        if run is None:
            columns = ["mean", "sd", "ess_bulk", "ess_tail", "r_hat", "r_hat_pooled"]
            return pd.DataFrame(columns=columns, index=pd.Index([], name="quantity"), dtype=float)
        return run.traces.summary().assign(r_hat_pooled=run.verdict.pooled_r_hat)

    def to_arviz(self) -> Any:
        """The monitored quantities as ArviZ's `posterior` group; `draw` is the sweep's number."""
        return self._fitted().traces.to_arviz()

    def summary(self) -> str:
        """What `impute` chose and how the run went."""
        return f"{self._fitted().choices}\n{self._fitted().outcome}"

    @property
    def changes(self) -> pd.DataFrame:
        """The observed cells that `on_violation="blank"` replaced: each one's `row` label,
        `position`, `column` and `old_value`, and the `rules` that its row broke.
        """
        return (self._fitted().plan.changes if self._changes is None else self._changes).copy()

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        return {column.name: column.choice.kind for column in self._fitted().plan.table.columns}

    @property
    def model(self) -> Model | None:
        """The settings that were run, with every choice made; `None` if nothing was sampled."""
        run = self._fitted().run
        return run.model if run else None

    @property
    def seed(self) -> int:
        """The seed that gives these tables again."""
        return self._fitted().request.seed

    def _fits(self) -> list[Fit]:
        """The one fit, or one for each stratum, or none."""
        return [self._fit] if self._fit else []

    def _rules(self) -> Sequence[Rule]:
        return fits[0].plan.rules if (fits := self._fits()) else ()

    def _outcome(self) -> str:
        return self._fitted().outcome

    def _warn(self) -> None:
        if run := self._fitted().run:
            warn_about_run(run)

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise ValueError(
                "these tables hold no run: they were read from the long form, or drawn from "
                "another result. Use the result of impute, or one that was saved"
            )
        return self._fit
