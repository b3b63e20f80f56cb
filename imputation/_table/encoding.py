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
    """`blanked` has the positions of the observed cells that are to count as gaps. The columns
    in `numbers` are taken as numbers however few their values. `reserved` columns are passed
    through, each for the reason given.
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
    """`codes` holds −1, and `values` NaN, wherever the model must fill in.

    `origin` is the table from which the levels and scales come: itself, unless it holds new rows.
    """

    def __init__(
        self, data: pd.DataFrame, columns: list[Column], origin: "Encoding | None" = None
    ) -> None:
        self.data, self.columns, self.origin = data, columns, origin or self
        self.by_name = {column.name: column for column in columns}
        self.by_text = {str(column.name): column for column in columns}  # as rules name them
        self.categorical = [column for column in self.columns if column.labels]
        self.numeric = [column for column in self.columns if isinstance(column, Numbers)]
        self.levels = tuple(len(column.labels) for column in self.categorical)
        self.codes = np.empty((len(data), len(self.categorical)), np.int32)
        for place, column in enumerate(self.categorical):
            self.codes[:, place] = column.codes()
        self.values, self.rounding = _standardised(self.numeric, len(data))

    def like(self, data: pd.DataFrame, blanked: Mapping[Hashable, np.ndarray]) -> "Encoding":
        """Other rows in this table's levels and scales. Other columns are passed through."""
        check_table(data)
        if absent := [own.name for own in self.modelled if own.name not in data.columns]:
            raise DataError(
                f"the new rows lack the columns {listing(absent)}; add them, if only blank"
            )
        data, columns = data.copy(), []
        data.attrs |= {key: own for key, own in self.data.attrs.items() if key == KNOWN_LEVELS}
        for own in (own for own in self.columns if own.name in data.columns):
            columns.append(
                own.like(data[own.name], is_missing(data[own.name], blanked.get(own.name)))
            )
            data.isetitem(data.columns.get_loc(own.name), columns[-1].source)
        return Encoding(data, columns, self)

    def with_known_levels(self, data: pd.DataFrame) -> pd.DataFrame:
        """New rows need not show every level that the rules name, so declare the fitted ones."""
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
        """The numeric columns in their own units, zeros included, with NaN for a gap."""
        amounts = np.zeros(self.values.shape)
        for own, column in zip(amounts.T, self.numeric, strict=True):
            own[:] = np.nan_to_num(column.amounts)
            own[column.gaps] = np.nan
        return amounts

    @cached_property
    def typical_amounts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each numeric column's likely place off its spike, and its size."""
        scales = [column.scale for column in self.numeric]
        centres = np.array([np.exp(own.centre) if own.log else own.centre for own in scales])
        return centres, np.where([own.log for own in scales], centres, [s.spread for s in scales])

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Each column's kind, whether declared or inferred."""
        return {column.name: column.choice.kind for column in self.columns}

    @property
    def empty_columns(self) -> list[str]:
        return [name for name, own in self.by_text.items() if len(own.gaps) == len(self.data)]

    @property
    def modelled(self) -> list[Column]:
        return [c for c in self.columns if c.labels or isinstance(c, Numbers)]

    @property
    def filled(self) -> list[Column]:
        """The columns that have gaps and are not passed through."""
        modelled = set(self.modelled)
        return [c for c in self.columns if len(c.gaps) and (c in modelled or type(c) is Constant)]

    def smoothed(self) -> np.ndarray:
        """The values with their heaps spread out. A mixture would spend components on each one."""
        values, rng = self.values.copy(), np.random.default_rng(1)
        for place, column in enumerate(self.numeric):
            seen = ~np.isnan(column.amounts)
            ends = column.scale.heap_stretches(column.amounts[seen], self.rounding[seen, place])
            values[seen, place] += rng.uniform(*ends)
        return values.astype(np.float32).astype(float)

    def decode(self, codes: np.ndarray, values: np.ndarray) -> Cells:
        """The cells that fill each column's gaps, from the model's completed arrays."""
        own_codes = dict(zip(self.categorical, codes.T, strict=True))
        own_values: dict[Column, np.ndarray] = dict(zip(self.numeric, values.T, strict=True))
        return {
            column.name: column.decode(
                own_codes[column][column.gaps] if column in own_codes else None,
                own_values[column][column.gaps] if column in own_values else None,
            )
            for column in self.filled
        }


def _standardised(columns: list[Numbers], rows: int) -> tuple[np.ndarray, np.ndarray]:
    values, rounding = np.full((rows, len(columns)), np.nan), np.zeros((rows, len(columns)))
    for place, column in enumerate(columns):
        seen = ~np.isnan(column.amounts)
        values[seen, place], rounding[seen, place] = column.scale.intervals(column.amounts[seen])
    # A negligible dither keeps covariances invertible when columns are exactly collinear. Single
    # precision then drops the last digits, in which a change of units would show.
    values += np.random.default_rng(0).uniform(-NEGLIGIBLE, NEGLIGIBLE, values.shape)
    return values.astype(np.float32).astype(float), rounding.astype(np.float32).astype(float)
