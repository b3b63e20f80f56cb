"""The result of imputing by strata: a run for each stratum, and their tables put together."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._completed.tables import CompletedTables, merge_strata
from .._core.errors import DataError, listing, warning_about
from .._engine.executor import Runner
from .._engine.fitted_model import Fit
from .._engine.messages import RunOutcome
from .._engine.strata import for_each_stratum, stratum_seed
from .._plan.strata import cells_within, in_stratum, stratum_rows
from .._settings.base import Model
from .._store.saved_run import Stored
from .._table.encoding import Blanked
from .predictive import Statistic, compare_tables
from .single_run import SingleRun


class Split(NamedTuple):
    """How a table was split into strata, and the choices that were made for all of them."""

    by: tuple[Hashable, ...]
    seed: int
    kinds: dict[Hashable, str]
    choices: str  # the whole table's plan, in words


def describe_stratum(label: Hashable, fit: Fit) -> str:
    """Return a stratum's size and the outcome of its run, in words."""
    rows = len(fit.plan.table.data)
    return f"Stratum {label!r}, {rows:,} rows. " + "\n  ".join(fit.outcome.lines)


class Stratified:
    """A `SingleRun` for each stratum, which together answer the questions of `Imputations`.

    Attributes:
        shared: the columns that define the strata, and the choices common to all.
        strata: each stratum's result, by its label, in order of appearance.
        tables: the completed tables of all rows.
    """

    def __init__(self, data: pd.DataFrame, shared: Split, runs: Sequence[SingleRun]) -> None:
        rows = stratum_rows(data, shared.by)
        self.shared = shared
        self.strata = dict(zip(rows, runs, strict=True))
        self.tables = merge_strata(data, list(rows.values()), [run.tables for run in runs])

    @property
    def fits(self) -> list[Fit]:
        """The strata's fitted models, with those that mix worst first."""

        def largest_r_hat(fit: Fit) -> float:
            return np.nan_to_num(fit.run.verdict.pooled_r_hat.max(), nan=np.inf) if fit.run else 0

        return sorted((run.fit for run in self.strata.values()), key=largest_r_hat, reverse=True)

    @property
    def kinds(self) -> dict[Hashable, str]:
        return dict(self.shared.kinds)

    @property
    def model(self) -> Model:
        return self.fits[0].plan.model._as_given()

    @property
    def seed(self) -> int:
        return self.shared.seed

    @property
    def outcome(self) -> RunOutcome:
        failed = [label for label, run in self.strata.items() if not run.fit.converged]
        strata = f"{len(self.strata):,} strata by {listing(self.shared.by)}"
        settings = [
            f"Model: {type(self.model).__name__}",
            f"Run: m={len(self.tables)}, seed={self.seed}, {strata}",
        ]
        verdict = (
            f"Not converged in {listing(failed, 20)}." if failed else "Converged in every stratum."
        )
        return RunOutcome(settings, [verdict], converged=not failed)

    def summary(self) -> str:
        by_stratum = (describe_stratum(label, run.fit) for label, run in self.strata.items())
        lines = [self.shared.choices, *by_stratum, *self.outcome.lines]
        return "\n".join([*lines, *self.tables.provenance.shifts])

    def diagnostics(self) -> pd.DataFrame:
        frames = [run.diagnostics() for run in self.strata.values()]
        labels = pd.Index(list(self.strata), tupleize_cols=False).repeat([*map(len, frames)])
        stacked = pd.concat([frame for frame in frames if len(frame)] or frames)
        return stacked.set_axis(
            pd.MultiIndex.from_arrays([labels, stacked.index], names=["stratum", "quantity"])
        )

    def warn(self) -> None:
        """Give each stratum's warnings, under its label."""
        for label, run in self.strata.items():
            with warning_about(f"in stratum {label!r}, "):
                run.warn()

    def sliced(self, index: slice) -> "Stratified":
        runs = [run.sliced(index) for run in self.strata.values()]
        return Stratified(self.tables.data, self.shared, runs)

    def stored(self) -> Stored:
        parts = [run.stored() for run in self.strata.values()]
        strata = {"shared": self.shared._asdict(), "parts": parts}
        return Stored(self.tables.data, {}, [], None, None, strata)

    def impute(
        self,
        new_rows: pd.DataFrame,
        on_violation: str,
        reliability: Mapping[Hashable, float] | None,
        seed: int | None,
        left_blank: Blanked | None = None,
    ) -> CompletedTables:
        """Fill the gaps of other rows, each from the model of its stratum."""
        rows = stratum_rows(new_rows, self.shared.by)
        if unknown := [label for label in rows if label not in self.strata]:
            raise DataError(f"no fitted row is in stratum {listing(unknown)}; impute those apart")
        completed = []
        for label, positions in rows.items():
            with in_stratum(label):
                completed.append(
                    self.strata[label].impute(
                        new_rows.iloc[positions],
                        on_violation,
                        reliability,
                        self._seed(label, seed),
                        left_blank=left_blank and cells_within(positions, left_blank),
                    )
                )
        return merge_strata(new_rows, list(rows.values()), completed)

    def replicate(self, seed: int | None) -> CompletedTables:
        """Draw posterior predictive tables, each stratum's rows from its model."""
        replicates = [run.replicate(self._seed(label, seed)) for label, run in self.strata.items()]
        rows = stratum_rows(self.tables.data, self.shared.by)
        return merge_strata(self.tables.data, list(rows.values()), replicates)

    def compare(self, statistic: Statistic | None, seed: int | None) -> list[pd.DataFrame]:
        """Return the statistics of the completed tables, and those of their replicates.

        A user's statistic sees whole tables. The default ones are computed within each stratum.
        """
        if statistic is not None:
            return compare_tables(self.tables, self.replicate(seed), statistic, self.fits[0].plan)
        by_stratum = [
            [frame.add_prefix(f"{label}: ") for frame in run.compare(None, self._seed(label, seed))]
            for label, run in self.strata.items()
        ]
        return [pd.concat(frames, axis=1) for frames in zip(*by_stratum, strict=True)]

    def extended(self, m: int, runner: Runner) -> "Stratified":
        """Return this result with m more tables, from continuing every stratum's chains."""
        runs = list(self.strata.values())

        def extend(number: int, stratum_runner: Runner) -> SingleRun:
            return runs[number].extended(m, stratum_runner)

        return Stratified(
            self.tables.data, self.shared, for_each_stratum(list(self.strata), extend, runner)
        )

    def _seed(self, label: Hashable, seed: int | None) -> int | None:
        """Return a stratum's seed under the user's, or `None` to keep that of its run."""
        return None if seed is None else stratum_seed(seed, list(self.strata).index(label))
