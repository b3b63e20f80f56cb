"""Means and shares by group, in each table. A `skipped` column counts where it applies."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats, holds_numbers
from .._settings.fixed_columns import as_names, check_present

Results = tuple[pd.DataFrame, pd.DataFrame, pd.Series]  # estimates, variances, degrees of freedom


def means_of(
    tables: Sequence[pd.DataFrame], columns: Any, by: Any, skipped: Collection[Hashable]
) -> Results:
    first, groups = tables[0], as_names(() if by is None else by, "by")
    if columns is None:
        columns = [name for name, own in first.items() if holds_numbers(own) and name not in groups]
    names = as_names(columns, "columns")
    _check(first, [*names, *groups], skipped)
    numeric = [
        holds_numbers(first[name]) or first[name].dropna().isin([0, 1]).all() for name in names
    ]
    if not names or not all(numeric):
        others = listing(name for name, own in zip(names, numeric, strict=True) if not own)
        raise DataError(f"means needs numeric columns; use shares for {others or 'the others'}")

    def one(table: pd.DataFrame) -> pd.DataFrame:
        values = pd.DataFrame({name: as_floats(table[name]) for name in names})
        return _by_group(values.rename_axis(columns="term"), table, groups)

    return _collect([one(table) for table in tables])


def shares_of(
    tables: Sequence[pd.DataFrame], column: Hashable, by: Any, skipped: Collection[Hashable]
) -> Results:
    groups = as_names(() if by is None else by, "by")
    _check(tables[0], [column, *groups], skipped)
    # A level that a table lacks has a share of zero there.
    found = pd.concat([table[column].drop_duplicates() for table in tables])
    levels = found.astype("category").cat.remove_unused_categories().dtype

    def one(table: pd.DataFrame) -> pd.DataFrame:
        codes = levels.categories.get_indexer(table[column])
        indicators = pd.DataFrame(1.0 * (codes[:, None] == np.arange(len(levels.categories))))
        indicators[codes < 0] = np.nan
        return _by_group(
            indicators.set_axis(levels.categories.rename(column), axis=1), table, groups
        )

    return _collect([one(table) for table in tables])


def _check(table: pd.DataFrame, names: Sequence[Hashable], skipped: Collection[Hashable]) -> None:
    check_present(names, table, "the request")
    if gappy := [name for name in names if table[name].hasnans and name not in skipped]:
        raise DataError(f"{listing(gappy)} was not imputed and still has gaps")


def _by_group(values: pd.DataFrame, table: pd.DataFrame, by: Sequence[Hashable]) -> pd.DataFrame:
    if not by:
        return values.agg(["mean", "var", "count"]).T
    grouped = values.groupby([table[name].reset_index(drop=True) for name in by], observed=True)
    return pd.DataFrame(
        {s: grouped.agg(s).stack(future_stack=True) for s in ("mean", "var", "count")}
    )


def _collect(results: list[pd.DataFrame]) -> Results:
    means, variances, counts = (
        pd.concat([own[part] for own in results], axis=1, ignore_index=True).T
        for part in ("mean", "var", "count")
    )
    if (few := ~(counts > 1).all()).any():
        raise DataError(
            f"some table has under two rows for {listing(counts.columns[few])}; merge those groups"
        )
    return means, variances / counts, counts.min() - 1
