"""Helper columns, which are computed from the input for the model's sake and never returned.

They carry a survey's design, the limits within which gaps are known to lie, how far a row is from
a balance, and a date's season and written form. Each depends only on its own row, so new rows and
saved runs get the same.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.names import check_present, date_part
from .._core.series import as_amounts, blank, filled, holds_numbers, is_missing, precision
from .._survey.design import Design
from .dates import DateFormat
from .seasons import CYCLES, season_levels

WEIGHT, WEIGHT_CLASS, STRATUM, CLUSTER = "weight", "weight class", "stratum", "cluster"
SINE, COSINE = "sine", "cosine"
PLAYED_DOWN = 0.8  # of its weight, under which a replicate counts as leaving a row out


class DesignPart(NamedTuple):
    """A survey's weight, weight class, stratum or cluster as a column; `role` says which."""

    design: Design
    role: str

    @property
    def name(self) -> str:
        return f"design {self.role}"

    @property
    def follows_blanks(self) -> list[Hashable]:
        """The columns whose blanked cells make this one a gap."""
        return []

    def cells(self, data: pd.DataFrame) -> np.ndarray:
        design = self.design._checked(data)
        weights = design._weights(data)
        if self.role == WEIGHT:
            return weights
        if self.role == WEIGHT_CLASS:  # each spans a factor of √2
            return np.rint(2 * np.log2(np.maximum(weights, 1e-300)))
        if self.role == CLUSTER and design.clusters is None:
            # Every replicate treats the rows of a cluster alike.
            is_down = design._replicate_weights(data) < PLAYED_DOWN * weights
            return np.array([row.tobytes().hex() for row in np.packbits(is_down.T, 1)], object)
        names = [design.strata] * (design.strata is not None)
        labels = [
            _as_text(data[name]) for name in names + [design.clusters] * (self.role == CLUSTER)
        ]
        return np.array([*map(" / ".join, zip(*labels, strict=True))], object)


def _as_text(column: pd.Series) -> list[str]:
    """Return labels that do not depend on whether whole numbers are held as floats."""
    return [str(cell).removesuffix(".0") for cell in column.tolist()]


class IntervalEnd(NamedTuple):
    """The lower (`side` 0) or the upper limit of a column's gaps.

    `limits` are both of them, each a column's name, a number or `None`.
    """

    column: Hashable
    limits: tuple[Any, Any]
    side: int

    @property
    def name(self) -> str:
        return f"{self.column} {('from', 'to')[self.side]} (interval)"

    @property
    def follows_blanks(self) -> list[Hashable]:
        return []

    @property
    def limit_columns(self) -> list[Hashable]:
        return [limit for limit in self.limits if not isinstance(limit, float | None)]

    def cells(self, data: pd.DataFrame) -> np.ndarray:
        """Return the limit of each gap; NaN for none, and where the value is observed."""
        check_present([self.column, *self.limit_columns], data, "intervals")
        low, high = (self._limit(limit, data) for limit in self.limits)
        values = self._amounts(data[self.column])
        if (rows := low > high).any():
            raise DataError(
                f"the limits of {self.column!r} cross in rows {listing(data.index[rows])}"
            )
        # A number is the limit of the gaps alone, as a top code or a detection limit is.
        by_row = [limit in self.limit_columns for limit in self.limits]
        if (rows := (by_row[0] & (values < low)) | (by_row[1] & (values > high))).any():
            raise DataError(
                f"{self.column!r} is observed outside its limits in rows "
                f"{listing(data.index[rows])}; blank the value there, or the limits"
            )
        ends = (low, high)[self.side]
        return np.where(np.isnan(values) & np.isfinite(ends), ends, np.nan)

    def _limit(self, limit: Any, data: pd.DataFrame) -> np.ndarray:
        if limit in self.limit_columns:
            return self._amounts(data[limit])
        return np.full(len(data), np.nan if limit is None else limit)

    def _amounts(self, column: pd.Series) -> np.ndarray:
        if is_missing(column).all():
            return np.full(len(column), np.nan)
        if not holds_numbers(column):
            raise DataError(f"intervals needs numbers in {column.name!r}, not {column.dtype}")
        return as_amounts(column)


class Discrepancy(NamedTuple):
    """The amount by which one side of a balance exceeds the other, for a balance that may fail.

    It is the sum of the weighted `terms` and the `constant`, or zero if that is at most `slack`.
    """

    terms: tuple[tuple[Hashable, float], ...]
    constant: float
    slack: float

    @property
    def name(self) -> str:
        terms = sorted(self.terms, key=lambda term: -term[1])
        text = " ".join(
            f"{weight:+g}·{name}".replace("+1·", "+ ").replace("-1·", "- ")
            for name, weight in terms
        )
        return f"excess of {text.removeprefix('+ ')}" + f" {self.constant:+g}" * bool(self.constant)

    @property
    def follows_blanks(self) -> list[Hashable]:
        return [name for name, _ in self.terms]

    def cells(self, data: pd.DataFrame) -> np.ndarray:
        check_present(self.follows_blanks, data, "a balance")
        return self._excess([weight * as_amounts(data[name]) for name, weight in self.terms], data)

    def least(self, data: pd.DataFrame) -> np.ndarray:
        """Return a lower bound on each row's excess, if no missing amount is negative."""
        terms = ((weight, weight * as_amounts(data[name])) for name, weight in self.terms)
        return self._excess([np.nan_to_num(each) if w > 0 else each for w, each in terms], data)

    def _excess(self, terms: list[np.ndarray], data: pd.DataFrame) -> np.ndarray:
        share = max(1e-12, *(precision(data[name]) for name in self.follows_blanks))
        excess = np.sum(terms, 0) + self.constant
        return np.where(excess <= self.slack + share * np.abs(terms).sum(0), 0, excess)


class Written(NamedTuple):
    """A column of dates as the user gave it. While a table has this, the column holds days."""

    column: Hashable
    dates: DateFormat
    declared: bool = False

    @property
    def name(self) -> Hashable:
        return date_part(self.column, "cells")

    @property
    def follows_blanks(self) -> list[Hashable]:
        return []

    def cells(self, data: pd.DataFrame) -> Any:
        cells = data[self.column]
        if is_missing(cells).all():  # of whatever dtype
            return pd.Series([None] * len(cells), data.index, self.dates.dtype)
        return cells

    def restored(self, data: pd.DataFrame) -> pd.Series:
        """Return the column as it was given, with any cells that were since solved or erased."""
        cells, days = data[self.name].rename(self.column), as_amounts(data[self.column])
        if len(erased := np.flatnonzero(np.isnan(days) & ~is_missing(cells))):
            cells = blank(cells, erased)
        solved = np.flatnonzero(~np.isnan(days) & is_missing(cells))
        return (
            filled(cells, solved, self.dates.cells(days[solved], cells)) if len(solved) else cells
        )


class Season(NamedTuple):
    """A date's month, weekday or hour, as `cycle` says.

    Attributes:
        wave: for a model without levels, whether it is the cycle's sine or its cosine.
        steers: whether an imputed date is moved to the level that is drawn for this column.
    """

    column: Hashable
    dates: DateFormat
    cycle: str
    wave: str = ""
    steers: bool = False

    @property
    def name(self) -> Hashable:
        return date_part(self.column, f"{self.cycle} {self.wave}".strip())

    @property
    def follows_blanks(self) -> list[Hashable]:
        return [self.column]

    def cells(self, data: pd.DataFrame) -> np.ndarray:
        levels = season_levels(as_amounts(data[self.column]), self.dates, self.cycle)
        angles = 2 * np.pi * levels / CYCLES[self.cycle].levels
        return {SINE: np.sin(angles).round(9), COSINE: np.cos(angles).round(9)}.get(
            self.wave, levels
        )


Helper = DesignPart | IntervalEnd | Discrepancy | Written | Season


def with_helper_gaps(
    blanked: Mapping[Hashable, np.ndarray], helpers: Mapping[Hashable, Helper]
) -> dict[Hashable, np.ndarray]:
    """Return the blanked cells, with those of the helper columns that were computed from them."""
    gaps = dict(blanked)
    for name, helper in helpers.items():
        if rows := [blanked[each] for each in (name, *helper.follows_blanks) if each in blanked]:
            gaps[name] = np.unique(np.concatenate(rows))
    return gaps


def with_days(data: pd.DataFrame, dates: Iterable[Written]) -> pd.DataFrame:
    """Return the table with these columns in days, and as they were written in their helpers."""
    pending = [each for each in dates if each.column in data and each.name not in data]
    data = data.copy() if pending else data
    for each in pending:
        data[each.name] = each.cells(data)
        data[each.column] = each.dates.days(data[each.column])
    return data


def with_helpers(data: pd.DataFrame, helpers: Mapping[Hashable, Helper]) -> pd.DataFrame:
    """Return the table with its dates in days, and with the helper columns that it lacks."""
    data = with_days(data, (each for each in helpers.values() if isinstance(each, Written)))
    lacking = {
        name: helper.cells(data)
        for name, helper in helpers.items()
        if name not in data
        and not (isinstance(helper, Written | Season) and helper.column not in data)
    }
    data = data.copy() if lacking else data
    for name, cells in lacking.items():
        data[name] = cells
    return data
