"""A whole table as the arrays that a model sees."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from imputax.models._blocks.transforms import Transform

from .._core.attrs import KNOWN_LEVELS
from .._core.either_array import assigned, namespace
from .._core.errors import DataError, listing
from .._core.series import as_amounts, is_missing
from .._formulas.parsing import as_operand
from .._survey.design import Design
from .columns import Categories, Column, Constant, Numbers, refuse_unseen
from .dates import DateFormat
from .decoding import decoded
from .derivations import Derivations, Operands
from .derived_limits import Limit, find_limits
from .helpers import (
    CLUSTER,
    STRATUM,
    DesignPart,
    Helper,
    IntervalEnd,
    Season,
    Written,
    with_days,
    with_helper_gaps,
    with_helpers,
)
from .known_levels import with_levels
from .lags import Lags
from .limits import check_table
from .nesting import nests_of
from .one_hot import Dummy, OneHot, one_hot_variables
from .panel import constants_of, groups_of, previous_of, time_of, times_of
from .rough_values import pilot_amounts
from .transforms.standardising import jittered, standardised, typical_amounts

Cells = dict[Hashable, Any]  # an array for each column, to fill its gaps
Blanked = Mapping[Hashable, np.ndarray]  # by column, the positions of some cells


class Encoding:
    """A table as two arrays: level codes for categorical columns, and values for numeric ones.

    A semicontinuous column is in both, as an indicator of a non-zero amount and as that amount.
    A one-hot set is one categorical variable, which takes the place of its dummies.

    Attributes:
        data: the table, with its dates in days.
        columns: how each of its columns is encoded, whether or not it is modelled.
        origin: the encoding from which the levels and scales come: this one, unless it holds new
            rows.
        one_hot: the variable of each one-hot set.
        modelled: what the model sees: no column that is constant or passed through.
        categorical: the columns of `codes`.
        levels: the number of levels of each.
        codes: rows × categorical columns, with −1 for a gap.
        numeric: the columns of `values`.
        values: rows × numeric columns, standardised, with NaN for a gap or a semicontinuous zero.
        rounding: the half-width of each value's rounding interval, on the same scale.
    """

    def __init__(
        self, data: pd.DataFrame, columns: list[Column], origin: "Encoding | None" = None
    ) -> None:
        self.data = data
        self.columns = columns
        self.origin = origin or self
        self.by_name = {column.name: column for column in columns}
        self.by_text = {str(column.name): column for column in columns}  # as rules name them
        self.one_hot: list[OneHot] = one_hot_variables(columns, origin.one_hot if origin else [])
        self.by_name |= {variable.name: variable for variable in self.one_hot}
        in_place_of = {variable.parts[0]: variable for variable in self.one_hot}
        variables = [in_place_of.get(column, column) for column in columns]
        self.modelled = [each for each in variables if each.labels or isinstance(each, Numbers)]
        self.categorical = [column for column in self.modelled if column.labels]
        self.numeric = [column for column in self.columns if isinstance(column, Numbers)]
        self.levels = tuple(len(column.labels) for column in self.categorical)
        self.codes = np.empty((len(data), len(self.categorical)), np.int32)
        for index, column in enumerate(self.categorical):
            self.codes[:, index] = column.codes()
        self.values, self.rounding = standardised(self.numeric, len(data))

    def variable_of(self, name: Hashable) -> Column:
        """Return the named column or, for a dummy, the variable of its one-hot set."""
        column = self.by_name[name]
        return self.by_name[column.choice.one_hot.name] if column.choice.one_hot else column

    def with_ends(self, ends: Mapping[Hashable, tuple[float, float]]) -> "Encoding":
        """Return this table, and its origin, with other bounds on some numeric columns."""
        changed = {c.name: c.with_ends(ends[c.name]) for c in self.numeric if c.name in ends}
        columns = [changed.get(column.name, column) for column in self.columns]
        return Encoding(
            self.data, columns, None if self.origin is self else self.origin.with_ends(ends)
        )

    def like(self, data: pd.DataFrame, blanked: Blanked) -> "Encoding":
        """Encode other rows with this table's levels and scales. Extra columns are left alone.

        A value that is none of its column's levels has the code of a gap, but is not imputed.
        """
        check_table(data)
        data, blanked = with_helpers(data, self.helpers), with_helper_gaps(blanked, self.helpers)
        needed = (part.name for column in (*self.modelled, *self.one_hot) for part in column.parts)
        if absent := [n for n in dict.fromkeys(needed) if n not in data and n not in self.helpers]:
            raise DataError(
                f"the new rows lack the columns {listing(absent)}; add them, if only blank"
            )
        data = data.copy()
        if KNOWN_LEVELS in self.data.attrs:
            data.attrs[KNOWN_LEVELS] = self.data.attrs[KNOWN_LEVELS]
        columns = []
        for fitted in self.columns:
            if (name := fitted.name) in data.columns:
                column = fitted.like(data[name], is_missing(data[name], blanked.get(name)))
                data.isetitem(data.columns.get_loc(name), column.source)
                columns.append(column)
        return Encoding(data, columns, self)

    def refuse_unseen(self, numbers_too: bool = False) -> None:
        """Refuse new rows with a label that no fitted row has, and if `numbers_too` any level."""
        for column in self.columns:
            refuse_unseen(self.origin.by_name[column.name], column, numbers_too)

    def with_known_levels(self, data: pd.DataFrame, *, is_part: bool = False) -> pd.DataFrame:
        """Return rows with the fitted levels declared, since rules may name ones that they lack.

        New rows may lack any level, as may a part of the table. All of the fitted rows lack only
        those whose cells were all blanked.
        """
        return with_levels(self.origin.columns, data, is_part or self.origin is not self)

    @cached_property
    def derivations(self) -> Derivations:
        """The derived columns."""
        chosen = ((column.name, column.choice.derived) for column in self.columns)
        return Derivations({name: each for name, each in chosen if each}, self.origin.data.columns)

    @cached_property
    def lags(self) -> Lags:
        """The derived columns that read earlier rows."""
        chosen = ((column.name, column.choice.lagged) for column in self.origin.columns)
        return Lags({name: each for name, each in chosen if each}, self.origin.data.columns)

    @cached_property
    def previous(self) -> np.ndarray:
        """The position of the row before each in its unit, or −1 for a first row."""
        return previous_of(self)

    @cached_property
    def operands(self) -> Operands:
        """The derived columns, their inputs and the censored ones, with NaN for an open gap."""
        operands = self.derivations.operands(self.data, {c.name: c.gaps for c in self.columns})
        operands |= {name: self._observed_amounts(name) for name in self.intervals}
        if self.origin is not self:  # a column of labels may be wholly blank in these rows
            fitted = self.origin.operands
            operands = {
                n: np.asarray(each, np.result_type(each, fitted[n])) for n, each in operands.items()
            }
        for column in self.columns:
            if isinstance(column, Constant) and column.name in operands:
                value = as_operand(pd.Series(column.value))
                operands[column.name] = np.where(
                    pd.isna(operands[column.name]), value, operands[column.name]
                )
        return operands

    @cached_property
    def limits(self) -> list[Limit]:
        """What intervals, and derived columns, say of gaps that they do not fix."""
        return find_limits(self)

    @cached_property
    def nests(self) -> dict[Categories, dict[Categories, np.ndarray]]:
        """The columns that fix others, as `nests_of` gives them."""
        return nests_of(self)

    @cached_property
    def groups(self) -> list[Hashable]:
        """The complete, unmodelled columns whose labels get random effects, with the unit last."""
        return groups_of(self)

    @cached_property
    def time(self) -> Hashable | None:
        """The complete, modelled column that orders each unit's rows, or all rows if no groups."""
        return time_of(self)

    @cached_property
    def times(self) -> np.ndarray | None:
        """Each row's place in time, on one scale for fitted and new rows."""
        return times_of(self)

    @cached_property
    def constants(self) -> dict[Hashable, Hashable]:
        """The coarsest group within which a modelled variable never varies, by its name."""
        return constants_of(self)

    @property
    def structure(self) -> list[Hashable]:
        """The groups and the time, which are never drawn."""
        return self.groups if self.time is None else [*self.groups, self.time]

    @cached_property
    def helpers(self) -> dict[Hashable, Helper]:
        """The columns that were added for the model's sake."""
        return {each.name: each.choice.helper for each in self.columns if each.choice.helper}

    @cached_property
    def written(self) -> dict[Hashable, Written]:
        """The helper that keeps each column of dates as it was given, by that column."""
        return {each.column: each for each in self.helpers.values() if isinstance(each, Written)}

    @property
    def dates(self) -> dict[Hashable, DateFormat]:
        """The format of each column of dates."""
        return {name: each.dates for name, each in self.written.items()}

    @property
    def input(self) -> pd.DataFrame:
        """The table without helper columns, and with its dates as they were written."""
        if not self.helpers:
            return self.data
        data = self.data.drop(columns=list(self.helpers))
        for name, each in self.written.items():
            data[name] = each.restored(self.data)
        return (
            data
            if data.columns.nlevels > 1
            else data.set_axis(data.columns.infer_objects(), axis=1)
        )

    def in_days(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return a user's rows, or completed ones, with their dates as this table holds them."""
        return with_days(data, self.written.values())

    def as_written(self, cells: Cells) -> Cells:
        """Return imputed cells with the dates among them in their columns' own form."""
        return cells | {
            name: each.dates.cells(as_amounts(pd.Series(cells[name])), self.data[each.name])
            for name, each in self.written.items()
            if name in cells
        }

    def with_fitted_helpers(self, data: pd.DataFrame, rows: np.ndarray | slice) -> pd.DataFrame:
        """Return completed `rows` with this table's helper columns, but for those of dates."""
        data = data.copy()
        for name, helper in self.helpers.items():
            if not isinstance(helper, Written | Season):
                data[name] = self.data[name].array[rows]
        return data

    @property
    def design(self) -> Design | None:
        parts = (each for each in self.helpers.values() if isinstance(each, DesignPart))
        return next((part.design for part in parts), None)

    @property
    def design_groups(self) -> list[Hashable]:
        """The helper columns of the strata and then the clusters, if they get random effects."""
        return [
            name
            for name, helper in self.helpers.items()
            if isinstance(helper, DesignPart)
            and helper.role in (STRATUM, CLUSTER)
            and self.by_name[name].choice.kind == "ignore"
        ]

    @cached_property
    def intervals(self) -> dict[Hashable, np.ndarray]:
        """Each censored column's limits, as `interval_ends` gives them."""
        sides: dict[Hashable, list[np.ndarray]] = {}
        for name, helper in self.helpers.items():
            if isinstance(helper, IntervalEnd) and self.by_name[helper.column] in self.numeric:
                sides.setdefault(helper.column, []).append(self._observed_amounts(name))
        return {name: interval_ends(*both) for name, both in sides.items()}

    @cached_property
    def pilots(self) -> dict[Hashable, np.ndarray]:
        """Each censored column's amounts, with a rough value in every gap that has a limit."""
        return {n: pilot_amounts(self, n, self._observed_amounts(n)) for n in self.intervals}

    def _observed_amounts(self, name: Hashable) -> np.ndarray:
        column = self.by_name[name]
        return np.where(is_missing(column.source, column.gaps), np.nan, as_amounts(column.source))

    @cached_property
    def amounts(self) -> np.ndarray:
        """The numeric columns in their original units, zeros included, with NaN for a gap."""
        amounts = np.zeros(self.values.shape)
        for index, column in enumerate(self.numeric):
            amounts[:, index] = np.nan_to_num(column.amounts)
            amounts[column.gaps, index] = np.nan
        return amounts

    @cached_property
    def typical_amounts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each numeric column's typical non-zero value, and its order of variation."""
        return typical_amounts(self.numeric)

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        choices = {each.name: each.choice for each in self.columns if not each.choice.helper}
        return {
            name: "date" if name in self.written and each.kind != "ignore" else each.kind
            for name, each in choices.items()
        }

    @property
    def empty_columns(self) -> list[str]:
        """The names, as text, of the columns with no observed value."""
        return [name for name, column in self.by_text.items() if len(column.gaps) == len(self.data)]

    @property
    def filled(self) -> list[Column]:
        """The columns that have gaps and are not passed through."""
        modelled = set(self.modelled)
        return [
            column
            for column in self.columns
            if len(column.gaps) and (column in modelled or isinstance(column, Constant | Dummy))
        ]

    def smoothed(self) -> np.ndarray:
        """Return `values` with heaped ones jittered, lest a mixture spend components on heaps."""
        return jittered(self.numeric, self.values, self.rounding)

    def decode(
        self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator | None = None
    ) -> Cells:
        """Return the cells that fill each column's gaps, from the model's completed arrays.

        `rng` redraws any level of a one-hot set that a row's observed zeros exclude, and any that
        does not nest in its row's coarser ones.
        """
        amounts = Transform.stacked([each.transform for each in self.numeric]).to_amounts(values)
        return decoded(self, codes, amounts, rng or np.random.default_rng(0))

    def values_of(self, amounts: Any) -> Any:
        """Return `values` completed by the gaps among some amounts, which may be JAX's."""
        columns = [*np.nan_to_num(self.values.T)]
        for index, column in enumerate(self.numeric):
            drawn = column.scale.inverse(amounts[column.gaps, index])
            columns[index] = assigned(columns[index], column.gaps, drawn)
        return namespace(amounts).asarray(columns).reshape(self.values.T.shape).T


def interval_ends(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return 2 × rows: infinite where one limit is NaN, and NaN where both are."""
    ends = np.array([np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)])
    return np.where(np.isnan(low) & np.isnan(high), np.nan, ends)
