"""Means and shares by group in each completed table, ready for Rubin's rules.

A column in `skipped` is a follow-up question, blank where it does not apply. It is summarised
over the rows where it does.
"""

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
    """Return each table's means of `columns` within the groups of `by`."""
    first = tables[0]
    groups = as_names(() if by is None else by, "by")
    if columns is None:
        columns = [name for name in first if holds_numbers(first[name]) and name not in groups]
    names = as_names(columns, "columns")
    _check_columns(first, [*names, *groups], skipped)
    numeric = [
        holds_numbers(first[name]) or first[name].dropna().isin([0, 1]).all() for name in names
    ]
    if not names or not all(numeric):
        others = listing(name for name, usable in zip(names, numeric, strict=True) if not usable)
        raise DataError(f"means needs numeric columns; use shares for {others or 'the others'}")

    def summarise(table: pd.DataFrame) -> pd.DataFrame:
        values = pd.DataFrame({name: as_floats(table[name]) for name in names})
        return _by_group(values.rename_axis(columns="term"), table, groups)

    return _collect([summarise(table) for table in tables])


def shares_of(
    tables: Sequence[pd.DataFrame], column: Hashable, by: Any, skipped: Collection[Hashable]
) -> Results:
    """Return each table's shares of the levels of `column` within the groups of `by`."""
    groups = as_names(() if by is None else by, "by")
    _check_columns(tables[0], [column, *groups], skipped)
    # A level that a table lacks has a share of zero there.
    values = pd.concat([table[column].drop_duplicates() for table in tables])
    levels = values.astype("category").cat.remove_unused_categories().dtype

    def summarise(table: pd.DataFrame) -> pd.DataFrame:
        codes = levels.categories.get_indexer(table[column])
        indicators = pd.DataFrame(1.0 * (codes[:, None] == np.arange(len(levels.categories))))
        indicators[codes < 0] = np.nan
        return _by_group(
            indicators.set_axis(levels.categories.rename(column), axis=1), table, groups
        )

    return _collect([summarise(table) for table in tables])


def _check_columns(
    table: pd.DataFrame, names: Sequence[Hashable], skipped: Collection[Hashable]
) -> None:
    """Refuse a column that is absent, or has gaps that no skip explains."""
    check_present(names, table, "the request")
    if incomplete := [name for name in names if table[name].hasnans and name not in skipped]:
        raise DataError(f"{listing(incomplete)} was not imputed and still has gaps")


def _by_group(values: pd.DataFrame, table: pd.DataFrame, by: Sequence[Hashable]) -> pd.DataFrame:
    """Return the mean, variance and count of each column of `values` in each group."""
    if not by:
        return values.agg(["mean", "var", "count"]).T
    grouped = values.groupby([table[name].reset_index(drop=True) for name in by], observed=True)
    return pd.DataFrame(
        {part: grouped.agg(part).stack(future_stack=True) for part in ("mean", "var", "count")}
    )


def _collect(summaries: list[pd.DataFrame]) -> Results:
    """Return the means, their variances under simple random sampling, and the least n − 1."""
    means, variances, counts = (
        pd.concat([summary[part] for summary in summaries], axis=1, ignore_index=True).T
        for part in ("mean", "var", "count")
    )
    if (few := ~(counts > 1).all()).any():
        raise DataError(
            f"some table has under two rows for {listing(counts.columns[few])}; merge those groups"
        )
    return means, variances / counts, counts.min() - 1
