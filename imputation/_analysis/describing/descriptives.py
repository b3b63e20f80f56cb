"""Means, shares, totals and quantiles by group in each completed table, and their pooling.

A column in `skipped` is blank where it does not apply, as a follow-up question is. It is summarised
over the rows where it does.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing, warn
from ..._core.names import as_names, check_present
from ..._core.series import as_floats, holds_numbers
from ..._survey.estimators import Summary
from ..rubin import combine
from ..synthetic import Nests

Estimator = Callable[[np.ndarray, np.ndarray], Summary]  # of a group's rows, and their values
# By each field of a `Summary`, and "is_binary": a row for each table and a column for each term.
Summaries = dict[str, pd.DataFrame]


class Described(NamedTuple):
    """What is to be summarised, and within which groups.

    Attributes:
        values_of: gives a table's numbers to summarise, with a column for each term.
        groups: the columns whose combinations are the groups.
    """

    values_of: Callable[[pd.DataFrame], pd.DataFrame]
    groups: Sequence[Hashable]

    def summaries(self, tables: Sequence[pd.DataFrame], estimator: Estimator | None) -> Summaries:
        """Apply an estimator to each table. By default it is the mean of a simple random sample."""
        each = [self._summary(table, estimator) for table in tables]

        def across_tables(part: str) -> pd.DataFrame:
            return pd.concat([summary[part] for summary in each], axis=1, ignore_index=True).T

        counts = across_tables("count")
        if (few := ~(counts > 1).all()).any():
            raise DataError(
                f"some table has under two rows for {listing(counts.columns[few])}; merge those "
                "groups"
            )
        return {part: across_tables(part) for part in each[0]}

    def _summary(self, table: pd.DataFrame, estimator: Estimator | None) -> pd.DataFrame:
        """Return one table's summary, with a row for each group and term."""
        values = self.values_of(table)
        if self.groups:
            keys = [table[name].reset_index(drop=True) for name in self.groups]
            grouped, depth = values.groupby(keys, observed=True), [*range(values.columns.nlevels)]
            parts = ("mean", "var", "count")
            plain = pd.DataFrame(
                {part: grouped.agg(part).stack(depth, future_stack=True) for part in parts}
            )
            numbers = grouped.ngroup().reset_index(drop=True).dropna()
            members = [rows.to_numpy() for rows in numbers.groupby(numbers).groups.values()]
        else:
            plain, members = values.agg(["mean", "var", "count"]).T, [np.arange(len(table))]
        cells, counts = values.to_numpy(), plain["count"]
        is_binary = ((cells == 0) | (cells == 1) | np.isnan(cells)).all(0)
        summary = pd.DataFrame({"count": counts, "is_binary": np.resize(is_binary, len(plain))})
        if estimator and (counts > 1).all():
            found = np.hstack([estimator(rows, cells[rows]) for rows in members])
            return summary.assign(**dict(zip(Summary._fields, found, strict=True)))
        return summary.assign(
            estimate=plain["mean"], variance=plain["var"] / counts, dof=counts - 1
        )


def pool_summaries(summaries: Summaries, confidence: float, nests: Nests) -> pd.DataFrame:
    """Pool the tables' summaries. A term whose rows lie in one cluster keeps only its estimate."""
    dofs = summaries["dof"].min()
    is_alone = dofs == 0
    variances = summaries["variance"].where(summaries["dof"] > 0, 0)
    pooled = combine(summaries["estimate"], variances, dofs.clip(1), confidence, nests)
    if is_alone.any():
        pooled.loc[is_alone.to_numpy(), pooled.columns != "estimate"] = np.nan
        warn(
            f"the rows of {listing(dofs.index[is_alone])} lie in one cluster, which gives no "
            "standard error; merge that group with another to get one"
        )
    return pooled


def amounts(
    first: pd.DataFrame,
    columns: Any,
    by: Any,
    skipped: Collection[Hashable],
    unwanted: Collection[Hashable] = (),
) -> Described:
    """Describe numeric columns: by default all of the first table's, but for the `unwanted`."""
    groups = as_names(() if by is None else by, "by")
    if columns is None:
        columns = [n for n in first if holds_numbers(first[n]) and n not in (*groups, *unwanted)]
    names = as_names(columns, "columns")
    _check_columns(first, [*names, *groups], skipped)
    numeric = [is_amount(first[name]) for name in names]
    if not names or not all(numeric):
        others = listing(name for name, usable in zip(names, numeric, strict=True) if not usable)
        raise DataError(
            f"these statistics need numeric columns; use shares for {others or 'the others'}"
        )

    def values_of(table: pd.DataFrame) -> pd.DataFrame:
        values = pd.DataFrame({name: as_floats(table[name]) for name in names})
        return values.rename_axis(columns="term")

    return Described(values_of, groups)


def is_amount(column: pd.Series) -> bool:
    """Return whether a column has a mean: it holds numbers, or yes and no as 1 and 0."""
    return holds_numbers(column) or bool(column.dropna().isin([0, 1]).all())


def at_shares(described: Described, shares: np.ndarray) -> Described:
    """Repeat each column once for each quantile, so that every (column, quantile) is a term."""

    def values_of(table: pd.DataFrame) -> pd.DataFrame:
        values = described.values_of(table)
        columns = pd.MultiIndex.from_product([values.columns, shares], names=["term", "quantile"])
        return pd.DataFrame(values.to_numpy().repeat(len(shares), 1), columns=columns)

    return described._replace(values_of=values_of)


def levels(
    tables: Sequence[pd.DataFrame], column: Hashable, by: Any, skipped: Collection[Hashable]
) -> Described:
    """Describe the indicator of each of a column's levels."""
    groups = as_names(() if by is None else by, "by")
    _check_columns(tables[0], [column, *groups], skipped)
    # A level that a table lacks has a share of zero there.
    values = pd.concat([table[column].drop_duplicates() for table in tables])
    categories = values.astype("category").cat.remove_unused_categories().dtype.categories

    def values_of(table: pd.DataFrame) -> pd.DataFrame:
        codes = categories.get_indexer(table[column])
        indicators = pd.DataFrame(1.0 * (codes[:, None] == np.arange(len(categories))))
        indicators[codes < 0] = np.nan
        return indicators.set_axis(categories.rename(column), axis=1)

    return Described(values_of, groups)


def _check_columns(
    table: pd.DataFrame, names: Sequence[Hashable], skipped: Collection[Hashable]
) -> None:
    """Refuse a column that is absent, or has gaps that no skip explains."""
    check_present(names, table, "the request")
    if incomplete := [name for name in names if table[name].hasnans and name not in skipped]:
        raise DataError(f"{listing(incomplete)} was not imputed and still has gaps")
