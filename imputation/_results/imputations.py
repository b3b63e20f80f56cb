"""The result of imputing: m tables, stored as the input and the imputed cells."""

import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd

from .._analysis.poolable import Poolable
from .._core.errors import check_count, check_share
from .._core.frames import as_frame
from .._engine.chain_history import Draw
from .._engine.executor import Runner
from .._engine.fitted_model import Fit
from .._engine.progress import Progress
from .._io.long_form import long_parts, split_long
from .._io.writing import write_tables
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._settings.base import Model
from .._settings.distribution_query import DistributionQuery
from .plots import Plots
from .predictive import Statistic, summarise_check
from .report import notebook_html, write_report
from .run_file import Stored, write_run
from .single_run import SingleRun
from .stratified import Stratified
from .tables import CompletedTables

_NO_RUN = (
    "these tables hold no run: they were read from the long form, or drawn from another result. "
    "Use the result of impute, or one that was saved"
)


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
        self._tables = CompletedTables(data, gaps, draws, changes)
        self._backing: SingleRun | Stratified | None = SingleRun(self._tables, fit) if fit else None

    @classmethod
    def _of(cls, source: CompletedTables | SingleRun | Stratified) -> "Imputations":
        """Return the public face of bare tables, of one run, or of a run in each stratum."""
        tables = source if isinstance(source, CompletedTables) else source.tables
        result = cls(tables.data, tables.gaps, tables.draws, changes=tables.changes)
        result._backing = None if isinstance(source, CompletedTables) else source
        return result

    def __len__(self) -> int:
        return len(self._tables)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if not isinstance(index, slice):
            return self._tables[index]
        return self._of(self._backing.sliced(index) if self._backing else self._tables[index])

    def __repr__(self) -> str:
        rows, columns = self._tables.data.shape
        verdict = {True: ", converged", False: ", NOT converged", None: ""}[self.converged]
        return f"<Imputations: {len(self)} tables of {rows:,} rows and {columns} columns{verdict}>"

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def long(self) -> pd.DataFrame:
        """All tables stacked as in mice, by `.imp` (0 is the input) and `.id` (the index)."""
        return pd.concat(long_parts(self._tables.incomplete(), self), ignore_index=True)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the long form, or one file a table if the name has `{}` for its number.

        The format follows the extension: .csv, .tsv, .parquet, .xlsx, .sav or .dta.
        """
        write_tables(self._tables.incomplete(), self, Path(path))

    @classmethod
    def from_long(cls, frame: pd.DataFrame) -> "Imputations":
        """Read the long form, with the input as `.imp` 0. The result can be pooled."""
        data, gaps, cells = split_long(as_frame(frame))
        return cls(data, gaps, [Draw(own, {}) for own in cells])

    def _skipped(self) -> list[Hashable]:
        """Without the rules, they are the columns that are filled only in part."""
        if self._fits():
            follow_ups = Routing(self._rules()).conditions
            return [name for name in self._tables.data.columns if str(name) in follow_ups]
        partly_filled = (
            name
            for draw in self._tables.draws
            for name, cells in draw.cells.items()
            if 0 < pd.isna(cells).sum() < len(cells)
        )
        return list(dict.fromkeys(partly_filled))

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
        run = self._run()
        return self._of(run.impute(as_frame(new_rows), on_violation, reliability, _checked(seed)))

    def replicate(self, *, seed: int | None = None) -> "Imputations":
        """Posterior predictive tables: every modelled cell drawn afresh, within the rules."""
        return self._of(self._run().replicate(_checked(seed)))

    def predictive_check(
        self, statistic: Statistic | None = None, *, seed: int | None = None
    ) -> pd.DataFrame:
        """Compare each completed table with its replicate. A small `p_value` shows a misfit.

        `statistic` is a function of one table that gives a number or several. By default they are
        the modelled columns' quantiles, shares and correlations.
        """
        return summarise_check(*self._compared(statistic, seed))

    def _compared(self, statistic: Statistic | None, seed: int | None) -> list[pd.DataFrame]:
        return self._run().compare(statistic, _checked(seed))

    def extend(self, m: int, *, progress: bool = True) -> "Imputations":
        """A new result with these tables and m more, from running the chains on."""
        m = check_count("m", m)
        with Runner(Progress(progress)) as runner:
            longer = self._run().extended(m, runner)
            runner.progress.say(str(longer.outcome))
        longer.warn()
        return self._of(longer)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file that `imputax.load` opens. See docs/file_format.md."""
        write_run(self._backing.stored() if self._backing else Stored.of(self._tables, None), path)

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
        return self._backing.outcome.converged if self._backing else None

    @property
    def strata(self) -> dict[Hashable, "Imputations"]:
        """Under `by`, each stratum's own result, by its label."""
        runs = self._backing.strata if isinstance(self._backing, Stratified) else {}
        return {label: self._of(run) for label, run in runs.items()}

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's summary of the monitored quantities. Those with `r_hat_pooled` are judged."""
        return self._run().diagnostics()

    def to_arviz(self) -> Any:
        """The monitored quantities as ArviZ's `posterior` group; `draw` is the sweep's number."""
        return self._fitted().traces.to_arviz()

    def summary(self) -> str:
        """What `impute` chose and how the run went."""
        return self._run().summary()

    @property
    def changes(self) -> pd.DataFrame:
        """The observed cells that `on_violation="blank"` replaced: each one's `row` label,
        `position`, `column` and `old_value`, and the `rules` that its row broke.
        """
        changes = self._tables.changes
        return (self._fitted().plan.changes if changes is None else changes).copy()

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        return self._run().kinds

    @property
    def model(self) -> Model | None:
        """The settings that were run, with every choice made; `None` if nothing was sampled."""
        return self._run().model

    @property
    def seed(self) -> int:
        """The seed that gives these tables again."""
        return self._run().seed

    def _fits(self) -> list[Fit]:
        """The one fit, or one for each stratum, or none."""
        return self._backing.fits if self._backing else []

    def _rules(self) -> Sequence[Rule]:
        return fits[0].plan.rules if (fits := self._fits()) else ()

    def _run(self) -> SingleRun | Stratified:
        """Return the run, or the strata's runs, from which the tables came."""
        if self._backing is None:
            raise ValueError(_NO_RUN)
        return self._backing

    def _fitted(self) -> Fit:
        """Return the fitted model, for a question that only a single run can answer."""
        run = self._run()
        if isinstance(run, Stratified):
            label = next(iter(run.strata))
            raise ValueError(f"each stratum has a run of its own; ask result.strata[{label!r}]")
        return run.fit


def _checked(seed: int | None) -> int | None:
    return None if seed is None else check_count("seed", seed, 0)
