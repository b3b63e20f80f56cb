"""A whole table as the arrays that a model sees."""

from collections.abc import Collection, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.attrs import KNOWN_LEVELS
from .._core.errors import DataError, listing
from .._core.series import holds_numbers, is_missing
from .columns import Categories, Column, Constant, Numbers, build_column
from .kinds import Kinds, as_numbers, choose_kinds
from .limits import check_columns, check_size
from .scale import NEGLIGIBLE

Cells = dict[Hashable, Any]  # an array for each column, to fill its gaps


def check_table(data: pd.DataFrame) -> None:
    """Refuse a table that is empty or repeats a column's name."""
    if data.empty:
        raise DataError(f"the table has no {'columns' if len(data) else 'rows'}")
    if data.columns.has_duplicates:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise DataError(f"more than one column is named {listing(repeated)}; rename them")


def encode(
    data: pd.DataFrame,
    kinds: Kinds | None,
    blanked: Mapping[Hashable, np.ndarray] | None = None,
    numbers: Collection[Hashable] = (),
    reserved: Mapping[Hashable, str] | None = None,
) -> "Encoding":
    """Decide each column's kind, and return the table as arrays for a model.

    Args:
        data: the table.
        kinds: the declared kinds. The others are inferred.
        blanked: for any column, the positions of observed cells that are to count as gaps.
        numbers: columns that are taken as numeric however few their values.
        reserved: columns that the model reads itself, each with what it holds. They are not
            encoded.
    """
    check_table(data)
    unused = (
        [name for name, kind in kinds.items() if getattr(kind, "kind", kind) == "ignore"]
        if isinstance(kinds, Mapping)
        else []
    )
    check_columns(len(data.columns) - len(unused))
    missing = [is_missing(source, (blanked or {}).get(name)) for name, source in data.items()]
    parts = zip(
        data.items(), missing, choose_kinds(data, missing, kinds, reserved or {}), strict=True
    )
    columns = [
        build_column(source, gaps, as_numbers(choice, source, gaps) if name in numbers else choice)
        for (name, source), gaps, choice in parts
    ]
    check_size(table := Encoding(data, columns))
    return table


class Encoding:
    """A table as two arrays: level codes for categorical columns, and values for numeric ones.

    A semicontinuous column is in both, as an indicator of a non-zero amount and as that amount.

    Attributes:
        data: the table.
        columns: how each of its columns is encoded, whether or not it is modelled.
        origin: the encoding from which the levels and scales come: this one, unless it holds new
            rows.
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
        self.categorical = [column for column in self.columns if column.labels]
        self.numeric = [column for column in self.columns if isinstance(column, Numbers)]
        self.levels = tuple(len(column.labels) for column in self.categorical)
        self.codes = np.empty((len(data), len(self.categorical)), np.int32)
        for index, column in enumerate(self.categorical):
            self.codes[:, index] = column.codes()
        self.values, self.rounding = _standardised(self.numeric, len(data))

    def like(self, data: pd.DataFrame, blanked: Mapping[Hashable, np.ndarray]) -> "Encoding":
        """Encode other rows with this table's levels and scales. Extra columns are left alone."""
        check_table(data)
        if absent := [column.name for column in self.modelled if column.name not in data.columns]:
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

    def with_known_levels(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return new rows with the fitted levels declared, since rules may name ones they lack."""
        known = {
            column.name: column.source.astype("category").dtype
            for column in (self.origin.columns if self.origin is not self else ())
            if isinstance(column, Categories | Constant)
            and not holds_numbers(column.source)
            and column.name in data.columns
        }
        return data.astype(dict.fromkeys(known, object)).astype(known)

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
        """Each numeric column's typical non-zero value, and its order of variation, in its units.

        They are the mean and the standard deviation, or on a log scale the geometric mean for both.
        """
        scales = [column.scale for column in self.numeric]
        centres = np.array(
            [np.exp(scale.centre) if scale.log else scale.centre for scale in scales]
        )
        return centres, np.where(
            [scale.log for scale in scales], centres, [scale.spread for scale in scales]
        )

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        return {column.name: column.choice.kind for column in self.columns}

    @property
    def empty_columns(self) -> list[str]:
        """The names, as text, of the columns with no observed value."""
        return [name for name, column in self.by_text.items() if len(column.gaps) == len(self.data)]

    @property
    def modelled(self) -> list[Column]:
        """The columns that the model sees: all but constant ones and those passed through."""
        return [column for column in self.columns if column.labels or isinstance(column, Numbers)]

    @property
    def filled(self) -> list[Column]:
        """The columns that have gaps and are not passed through."""
        modelled = set(self.modelled)
        return [
            column
            for column in self.columns
            if len(column.gaps) and (column in modelled or type(column) is Constant)
        ]

    def smoothed(self) -> np.ndarray:
        """Return `values` with heaped ones jittered, lest a mixture spend components on heaps."""
        values = self.values.copy()
        rng = np.random.default_rng(1)
        for index, column in enumerate(self.numeric):
            seen = ~np.isnan(column.amounts)
            ends = column.scale.heap_stretches(column.amounts[seen], self.rounding[seen, index])
            values[seen, index] += rng.uniform(*ends)
        return values.astype(np.float32).astype(float)

    def decode(self, codes: np.ndarray, values: np.ndarray) -> Cells:
        """Return the cells that fill each column's gaps, from the model's completed arrays."""
        codes_of = dict(zip(self.categorical, codes.T, strict=True))
        values_of: dict[Column, np.ndarray] = dict(zip(self.numeric, values.T, strict=True))
        return {
            column.name: column.decode(
                codes_of[column][column.gaps] if column in codes_of else None,
                values_of[column][column.gaps] if column in values_of else None,
            )
            for column in self.filled
        }


def _standardised(columns: list[Numbers], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' standardised values, and the half-widths of their rounding intervals."""
    values, rounding = np.full((rows, len(columns)), np.nan), np.zeros((rows, len(columns)))
    for index, column in enumerate(columns):
        seen = ~np.isnan(column.amounts)
        values[seen, index], rounding[seen, index] = column.scale.intervals(column.amounts[seen])
    # A negligible dither keeps covariances invertible when columns are exactly collinear. Single
    # precision then drops the last digits, in which a change of units would show.
    values += np.random.default_rng(0).uniform(-NEGLIGIBLE, NEGLIGIBLE, values.shape)
    return values.astype(np.float32).astype(float), rounding.astype(np.float32).astype(float)
