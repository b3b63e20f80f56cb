"""Means, shares, totals and quantiles by group in each completed table, and their pooling.

A column in `skipped` is blank where it does not apply, as a follow-up question is. It is summarised
over the rows where it does.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing, warn
from ..._core.names import as_names
from ..._core.series import as_floats, holds_numbers
from ..._survey.estimators import Summary
from ..domains import Domain, group_rows
from ..rubin import combine
from ..synthetic import Nests

Estimator = Callable[[np.ndarray, np.ndarray], Summary]  # of a group's rows, and their values
# By each field of a `Summary`, and "is_binary": a row for each table and a column for each term.
Summaries = dict[str, pd.DataFrame]


class Described(NamedTuple):
    """What is to be summarised, and within which groups.

    Attributes:
        domain: the tables' rows.
        values_of: gives a table's numbers to summarise, with a column for each term.
        groups: the columns whose combinations are the groups.
    """

    domain: Domain
    values_of: Callable[[pd.DataFrame], pd.DataFrame]
    groups: Sequence[Hashable]

    def summaries(self, estimator: Estimator | None) -> Summaries:
        """Apply an estimator to each table. By default it is the mean of a simple random sample."""
        each = [self._summary(*part, estimator) for part in self.domain.parts()]
        counts = across_tables([summary[["count"]] for summary in each])["count"]
        if (few := ~(counts > 1).all()).any():
            raise DataError(
                f"some table has under two rows for {listing(counts.columns[few])}; merge those "
                "groups"
            )
        return across_tables(each)

    def _summary(
        self, positions: np.ndarray, table: pd.DataFrame, estimator: Estimator | None
    ) -> pd.DataFrame:
        """Return one table's summary, with a row for each group and term."""
        values = self.values_of(table)
        if self.groups:
            keys = [table[name].reset_index(drop=True) for name in self.groups]
            grouped, depth = values.groupby(keys, observed=True), [*range(values.columns.nlevels)]
            parts = ("mean", "var", "count")
            plain = pd.DataFrame(
                {part: grouped.agg(part).stack(depth, future_stack=True) for part in parts}
            )
        else:
            plain = values.agg(["mean", "var", "count"]).T
        cells, counts = values.to_numpy(), plain["count"]
        is_binary = ((cells == 0) | (cells == 1) | np.isnan(cells)).all(0)
        summary = pd.DataFrame({"count": counts, "is_binary": np.resize(is_binary, len(plain))})
        if estimator and (counts > 1).all():
            members = group_rows(table, self.groups).values()
            found = np.hstack([estimator(positions[rows], cells[rows]) for rows in members])
            return summary.assign(**dict(zip(Summary._fields, found, strict=True)))
        return summary.assign(
            estimate=plain["mean"], variance=plain["var"] / counts, dof=counts - 1
        )


def across_tables(each: Sequence[pd.DataFrame]) -> Summaries:
    """Rearrange each table's terms × parts, as each part's tables × terms."""
    return {
        part: pd.concat([summary[part] for summary in each], axis=1, ignore_index=True).T
        for part in each[0]
    }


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
    domain: Domain,
    columns: Any,
    by: Any,
    skipped: Collection[Hashable],
    unwanted: Collection[Hashable] = (),
) -> Described:
    """Describe numeric columns: by default all of the first table's, but for the `unwanted`."""
    first, groups = domain[0], as_groups(by)
    if columns is None:
        columns = [n for n in first if holds_numbers(first[n]) and n not in (*groups, *unwanted)]
    names = as_names(columns, "columns")
    domain.check_complete([*names, *groups], skipped)
    numeric = [is_amount(first[name]) for name in names]
    if not names or not all(numeric):
        others = listing(name for name, usable in zip(names, numeric, strict=True) if not usable)
        raise DataError(
            f"these statistics need numeric columns; use shares for {others or 'the others'}"
        )

    def values_of(table: pd.DataFrame) -> pd.DataFrame:
        values = pd.DataFrame({name: as_floats(table[name]) for name in names})
        return values.rename_axis(columns="term")

    return Described(domain, values_of, groups)


def as_groups(by: Any) -> tuple[Hashable, ...]:
    return as_names(() if by is None else by, "by")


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


def levels(domain: Domain, columns: Any, by: Any, skipped: Collection[Hashable]) -> Described:
    """Describe the indicator of each level of one column, or of each of a list of them."""
    groups, is_one = as_groups(by), isinstance(columns, Hashable) and columns in domain[0]
    names = (columns,) if is_one else as_names(columns, "columns")
    if not names:
        raise DataError("shares needs at least one column")
    domain.check_complete([*names, *groups], skipped)
    known = {name: levels_of(domain, name) for name in names}
    pairs = [(name, level) for name in names for level in known[name]]
    terms = known[columns].rename(columns) if is_one else by_column(pairs, "level")

    def values_of(table: pd.DataFrame) -> pd.DataFrame:
        indicators = np.hstack([level_indicators(table[name], known[name]) for name in names])
        return pd.DataFrame(indicators, columns=terms)

    return Described(domain, values_of, groups)


def by_column(pairs: Sequence[tuple], name: str) -> pd.MultiIndex:
    """Return an index of (column, label), whose labels keep their order though types are mixed."""
    truths = (bool, np.bool_)
    if any(isinstance(label, Real) and not isinstance(label, truths) for _, label in pairs):
        # An index would take True for 1.
        pairs = [(n, str(label) if isinstance(label, truths) else label) for n, label in pairs]
    parts = (pd.Index(each, dtype=object, tupleize_cols=False) for each in zip(*pairs, strict=True))
    codes, labels = zip(*(part.factorize() for part in parts), strict=True)
    return pd.MultiIndex(labels, codes, names=["column", name])


def levels_of(tables: Sequence[pd.DataFrame], name: Hashable) -> pd.Index:
    """Return the levels that a column has in any table. One that lacks a level has a zero share."""
    values = pd.concat([table[name].drop_duplicates() for table in tables])
    return values.astype("category").cat.remove_unused_categories().dtype.categories


def level_indicators(cells: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return rows × levels, with NaN where the column is blank."""
    codes = levels.get_indexer(cells)[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(len(levels)))
