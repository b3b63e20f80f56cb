"""A paper's first table: each column's gaps and pooled summaries, overall and by group."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, nearest
from ..._core.series import as_floats, holds_numbers, is_missing
from ..._table.inference.identifiers import find_identifiers
from ..._table.kinds import ID_NAME, is_skewed
from ..domains import Domain, group_rows
from .descriptives import by_column, is_amount, level_indicators, levels_of

MEAN, MEDIAN, SHARES = "mean", "median", "shares"
ROWS = {MEAN: ["mean", "sd"], MEDIAN: ["median", "q1", "q3"]}
FEW_VALUES, MOST_LEVELS = 7, 30  # by default: of numbers that get shares, and of labels shown


def default_columns(first: pd.DataFrame, skipped: Sequence[Hashable]) -> list[Hashable]:
    """Return all columns but identifiers, dates, free text and those with gaps that stayed."""
    identifiers = find_identifiers(first, first.columns)
    return [
        name
        for name, cells in first.items()
        if not (name in identifiers or ID_NAME.search(str(name)))
        and (holds_numbers(cells) or cells.nunique() <= min(MOST_LEVELS, len(cells) / 2))
        and (name in skipped or not cells.hasnans)
    ]


def choose_statistics(
    first: pd.DataFrame, given: Mapping[Hashable, str], nominal: Sequence[Hashable]
) -> dict[Hashable, str]:
    """Return each column's statistic: the given one, or else the one that suits its values."""
    chosen = {}
    for name, cells in first.items():
        if name in given:
            chosen[name] = given[name]
        elif name in nominal or not holds_numbers(cells) or _has_few_values(cells):
            chosen[name] = SHARES
        else:
            values = as_floats(cells.dropna())
            has_tail = values.min() >= 0 and values.any() and is_skewed(values[values > 0])
            chosen[name] = MEDIAN if has_tail else MEAN
        if chosen[name] not in (MEAN, MEDIAN, SHARES):
            choices = nearest(chosen[name], (MEAN, MEDIAN, SHARES))
            raise DataError(f"{name!r} is given the statistic {chosen[name]!r}; {choices}")
        if chosen[name] != SHARES and not is_amount(cells):
            raise DataError(f"{name!r} holds labels, which have shares and no {chosen[name]}")
    return chosen


def _has_few_values(cells: pd.Series) -> bool:
    return cells.nunique() <= max(min(FEW_VALUES, cells.count() // 3), 2)


class Baseline(NamedTuple):
    """A first table, before it is laid out.

    Attributes:
        sizes: the mean number of rows, overall and then in each group, by its heading.
        blocks: for each column, its statistics or levels × those headings.
        statistics: each column's statistic.
        missing: each column's share of imputed cells, among the rows to which it applies.
        differences: each column's standardised difference; none without groups.
    """

    sizes: pd.Series
    blocks: dict[Hashable, pd.DataFrame]
    statistics: dict[Hashable, str]
    missing: dict[Hashable, float]
    differences: dict[Hashable, float]

    def as_numbers(self) -> pd.DataFrame:
        """Return a row for each statistic and level."""
        rows: dict[tuple, list] = {("n", ""): [np.nan, *self.sizes, np.nan]}
        for name, block in self.blocks.items():
            for label, values in zip(block.index, block.to_numpy(), strict=True):
                rows[name, label] = [self.missing[name], *values, self.differences.get(name)]
        return self._frame(rows).astype(float)

    def as_text(self) -> pd.DataFrame:
        """Return the table as a journal prints it."""
        rows: dict[tuple, list] = {("n", ""): ["", *(f"{size:,.0f}" for size in self.sizes), ""]}
        for name, block in self.blocks.items():
            ends = _shown(self.missing[name], ".1%"), _shown(self.differences.get(name), ".2f")
            for label, cells in _in_words(block, self.statistics[name]).items():
                rows[name, label], ends = [ends[0], *cells, ends[1]], ("", "")
        return self._frame(rows)

    def _frame(self, rows: dict) -> pd.DataFrame:
        index = by_column([*rows], "statistic")
        table = pd.DataFrame([*rows.values()], index, ["missing", *self.sizes.index, "smd"])
        return table if self.differences else table.drop(columns="smd")


def baseline(
    domain: Domain,
    statistics: dict[Hashable, str],
    by: Sequence[Hashable],
    weights: np.ndarray,
    imputed: pd.DataFrame,
) -> Baseline:
    """Average each table's summaries. `imputed` masks the sample's imputed cells, where known."""
    levels = {n: levels_of(domain, n) for n, statistic in statistics.items() if statistic == SHARES}
    keys = pd.concat([table[list(by)].drop_duplicates() for table in domain])
    groups = [*group_rows(keys, by)] if by else []
    sizes, missing, found = [], [], {name: [] for name in statistics}  # type: ignore[var-annotated]
    for rows, table in domain.parts():
        own = group_rows(table, by)
        members = [np.arange(len(rows)), *(own.get(group, rows[:0]) for group in groups)]
        sizes.append([*map(len, members)])
        marks = imputed.reindex(columns=[*statistics]).take(rows).astype(float)
        missing.append(marks.mask(np.transpose([is_missing(table[n]) for n in statistics])).mean())
        for name in statistics:
            cells = table[name]
            values = level_indicators(cells, levels[name]) if name in levels else as_floats(cells)
            values = np.reshape(values, (len(rows), -1))
            found[name].append([_moments(values[each], weights[rows[each]]) for each in members])
    headings = ["overall", *(", ".join(map("{} = {}".format, by, map(_label, g))) for g in groups)]
    blocks, differences = {}, {}
    for name, statistic in statistics.items():
        # Each is headings × levels. A group that some table lacks is averaged over the others.
        pooled = np.ma.masked_invalid(found[name]).mean(0).filled(np.nan)
        means, variances, *quartiles = pooled.transpose(1, 0, 2)
        shown = {MEAN: [means, np.sqrt(variances)], MEDIAN: quartiles, SHARES: [means]}[statistic]
        labels = levels[name] if name in levels else ROWS[statistic]
        blocks[name] = pd.DataFrame(np.hstack(shown).T, labels, headings)
        if len(groups) > 1:
            spreads = [np.diag(p) - np.outer(p, p) for p in means] if name in levels else variances
            differences[name] = _largest_difference(means[1:], spreads[1:])
    shares = pd.DataFrame(missing).mean().to_dict()
    return Baseline(pd.Series(np.mean(sizes, 0), headings), blocks, statistics, shares, differences)


def _moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's weighted mean, variance, median and quartiles, as 5 × columns."""
    counts = ~np.isnan(values).any(1) & (weights > 0)
    values, weights, size = values[counts], weights[counts], counts.sum()
    if not size:
        return np.full((5, values.shape[1]), np.nan)
    mean = np.average(values, 0, weights)
    variance = np.average((values - mean) ** 2, 0, weights) * size / (size - 1 or np.nan)
    shares = np.array([0.5, 0.25, 0.75]) * (1 - 1e-13)  # as for `quantiles`
    quartiles = np.quantile(values, shares, 0, method="inverted_cdf", weights=weights)
    return np.vstack([mean, variance, quartiles])


def _largest_difference(means: np.ndarray, spreads: Sequence[np.ndarray]) -> float:
    """Return the largest standardised difference between two groups (Yang and Dalton, 2012).

    It is the Mahalanobis distance of their means or shares, in the mean of their covariances.
    """
    found = []
    for first, second in combinations(range(len(means)), 2):
        gap, spread = means[first] - means[second], (spreads[first] + spreads[second]) / 2
        if np.isfinite(gap).all() and np.isfinite(spread := np.atleast_2d(spread)).all():
            solved = np.linalg.pinv(spread, 1e-12) @ gap
            is_apart = np.abs(spread @ solved - gap).sum() > 1e-6 * np.abs(gap).sum() + 1e-12
            found.append(np.inf if is_apart else np.sqrt(max(gap @ solved, 0)))
    return max(found, default=np.nan)


def _in_words(block: pd.DataFrame, statistic: str) -> dict[str, list[str]]:
    """Return one column's rows as text. Amounts have three digits of their overall spread."""
    if statistic == SHARES:
        return {_label(level): [_shown(p, ".1%") for p in row] for level, row in block.iterrows()}
    overall = block.iloc[:, 0].to_numpy()
    spread = overall[1] if statistic == MEAN else overall[2] - overall[1]
    size = next((each for each in (spread, abs(overall[0])) if 0 < each < np.inf), 1)
    form = f",.{max(2 - int(np.floor(np.log10(size))), 0)}f"
    label, layout = (
        ("mean (SD)", "{} ({})") if statistic == MEAN else ("median [Q1, Q3]", "{} [{}, {}]")
    )
    texts = ([_shown(number, form) for number in cells] for cells in block.to_numpy().T)
    return {label: [layout.format(*each) if each[0] else "" for each in texts]}


def _shown(number: float | None, form: str) -> str:
    return "" if number is None or np.isnan(number) else format(number, "z" + form)


def _label(level: Hashable) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)
