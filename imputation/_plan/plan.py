"""The plan of a table: all that is decided before sampling. Runs and checkpoints store it whole."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputax.samplers._core.padded_sizes import Sizes

from .._core.errors import DataError, listing
from .._formulas.analysis import Analysis
from .._regions.base import Region
from .._rules.check import bind, broken
from .._rules.tree import Rule
from .._settings.base import Model
from .._settings.editing import Odds
from .._settings.features import Feature
from .._table.decoding import decoded
from .._table.encoding import Blanked, Cells, Encoding
from .editing import prior_odds


class Plan(NamedTuple):
    """A table that is ready for sampling.

    Attributes:
        table: the encoded table, in which blanked cells count as gaps. Its columns' choices say
            which are derived, and which carry a design or the limits of intervals.
        model: the user's model or the default one, with the settings that were left open.
        resolved: the same, with those settings chosen for the fitted rows.
        region: the rules in the form that the model's sampler needs; `None` if there are no rules.
        changes: the blanked cells, as `Imputations.changes` lists them.
        analysis: the regression that the tables are for, with its knots fixed.
        solved: the gaps that derived or finer columns fix. The table holds their values.
        editing: the columns' reliability, if the chain decides which of `changes` are wrong.
        left_blank: the gaps that are sampled, but stay blank in the completed tables.
        blank_conditions: the conditions that gave those, which hold in new rows too.
        blanked_by: the columns whose values decided `left_blank`.
        set_aside: observed values that stand far apart from the rest. The model sees gaps there,
            and the completed tables keep the values.
        sizes: the lengths to which a stratum is padded, so that strata share compiled code.
    """

    table: Encoding
    model: Model
    resolved: Model
    region: Region | None
    changes: pd.DataFrame
    analysis: Analysis | None = None
    solved: Blanked = {}  # noqa: RUF012  these are never changed
    editing: Mapping[Hashable, float] | None = None
    left_blank: Blanked = {}  # noqa: RUF012
    blank_conditions: Mapping[Hashable, str] = {}
    blanked_by: tuple[str, ...] = ()
    set_aside: Blanked = {}  # noqa: RUF012
    sizes: Sizes | None = None

    def edited(self, reliability: Mapping[Hashable, float] | None) -> "Plan":
        """Return the plan in which the chain decides on the blanked cells, unless given `None`."""
        plan = self._replace(editing=None if reliability is None else dict(reliability))
        return (
            plan._replace(region=plan.region.for_editing()) if plan.region and plan.odds else plan
        )

    @property
    def odds(self) -> Odds:
        """The suspect cells' prior odds of being wrong; none unless the chain edits."""
        if self.editing is None:
            return {}
        return prior_odds(self.table, self.rules, self.changes, self.editing)

    @property
    def rules(self) -> Sequence[Rule]:
        return self.region.rules if self.region else ()

    @property
    def has_gaps(self) -> bool:
        """Whether any modelled column has a gap, so that there is something to sample."""
        return any(len(column.gaps) for column in self.table.modelled)

    def unfilled(self, name: Hashable) -> np.ndarray:
        """Return the positions of a column's cells that are sampled, but stay as they are."""
        return np.union1d(self.left_blank.get(name, []), self.set_aside.get(name, [])).astype(int)

    @property
    def draws_amounts(self) -> bool:
        """Whether the sampler has its own margins, and so gives amounts in the columns' units."""
        return Feature.MARGINS in self.model.supports

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table's level codes and standardised values, from the sampler's arrays."""
        if self.region:
            return self.region.completed(codes, values)
        return codes, self.table.values_of(values) if self.draws_amounts else values

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        """Return one table's imputed cells, from the sampler's arrays."""
        if self.region:
            return self.region.cells(codes, values, rng)
        if self.draws_amounts:
            return decoded(self.table, codes, values, rng)
        return self.table.decode(codes, values, rng)

    def broken(self, completed: pd.DataFrame) -> list[tuple[int, Rule]]:
        """Return a row's position and a rule, for each violation in a completed table."""
        values = bind(self.rules, self.table.with_known_levels(self.table.in_days(completed)))
        return broken(self.rules, values, pending=False)

    def unsampled(self) -> Cells:
        """Return the imputed cells when nothing needs sampling: those of constant columns."""
        cells = self.table.decode(self.table.codes, self.table.values)
        return self.region.unsampled(cells) if self.region else cells


def leaving_blank(plan: Plan, cells: Blanked) -> Plan:
    """Return the plan in which these gaps stay."""
    for name, rows in cells.items():
        if len(solved := np.intersect1d(rows, plan.solved.get(name, [])).astype(int)):
            raise DataError(
                f"{name!r} cannot be left blank in rows {listing(plan.table.data.index[solved])}, "
                "where it follows from a recorded derived value"
            )
    return plan._replace(left_blank=cells)
