"""The statistics of a completed table by which convergence is judged, whatever the model."""

from collections.abc import Sequence

import numpy as np

from imputax.samplers._core.kernel import Quantities

from .._table.columns import Column
from .._table.encoding import Encoding

MOST_LEVELS = 10  # of one column whose shares are monitored
LEAST_SHARE = 0.01  # of the observed rows, for a level to be monitored
PARTNERS = 2  # the columns with which each one's correlation is monitored


class Statistics:
    """Means, spreads, shares and correlations of the columns that have gaps.

    Numeric columns are taken on the scale on which they are modelled; an amount with a spike at
    zero is taken where it is positive.
    """

    def __init__(self, table: Encoding, watched: Sequence[Column] | None = None) -> None:
        """Choose the statistics from the observed cells.

        By default they cover the columns with gaps, and only the gaps may differ between tables. If
        `watched` is given they cover those columns, and any cell may differ, as in a replicated
        table.
        """
        self.table = table
        self.watched = watched or [column for column in table.modelled if len(column.gaps)]
        self.unknown = np.isnan(table.values) | bool(watched)
        self.moments = {
            f"log({column.name})" if column.scale.log else str(column.name): index
            for index, column in enumerate(table.numeric)
            if column in self.watched
        }
        # For a semicontinuous column: from its amounts' index to that of its indicator of non-zero.
        self.indicators = {
            index: table.categorical.index(column)
            for index, column in enumerate(table.numeric)
            if column in table.categorical
        }
        counts = [np.bincount(codes[codes >= 0]) for codes in table.codes.T]
        self.shares = {
            f"{column.name}={column.labels[level]}": (index, level)
            for index, column in enumerate(table.categorical)
            if column in self.watched
            for level in _common_levels(counts[index])
        }
        # For correlations, an ordinal column is its rank and a nominal one its commonest level.
        self.ordinal = np.array(
            [column.choice.kind == "ordinal" for column in table.categorical], bool
        )
        self.commonest = np.array([count.argmax() for count in counts], int)
        self.pairs = self._strongest_pairs()

    def __call__(self, codes: np.ndarray, values: np.ndarray) -> Quantities:
        """Return the statistics of one completed table, from its level codes and numeric values."""
        values = np.where(self.unknown, values, self.table.values)
        means, spreads = {}, {}
        for label, index in self.moments.items():
            amounts = values[:, index]
            scale = self.table.numeric[index].scale
            if index in self.indicators:
                amounts = amounts[codes[:, self.indicators[index]] == 1]
            amounts = amounts[~np.isnan(amounts)]  # a skipped cell
            amounts = amounts if len(amounts) else np.zeros(1)
            means[label] = amounts.mean() * scale.spread + scale.centre
            spreads[label] = amounts.std() * scale.spread
        by_column = np.ascontiguousarray(codes.T)
        shares = {
            label: np.count_nonzero(by_column[index] == level) / len(codes)
            for label, (index, level) in self.shares.items()
        }
        scores = _unit_rows(self._scores(by_column, np.nan_to_num(values)))
        correlations = {
            label: np.einsum("i,i", scores[a], scores[b]) for label, (a, b) in self.pairs.items()
        }
        return {"mean": means, "sd": spreads, "share": shares, "correlation": correlations}

    def sampling_variances(self, typical: Quantities) -> Quantities:
        """Return each statistic's approximate complete-data variance, at its `typical` value.

        These are the usual large-sample formulas under simple random sampling and normality.
        """
        rows = len(self.table.data)
        return {
            "mean": {label: sd**2 / rows for label, sd in typical["sd"].items()},
            "sd": {label: sd**2 / (2 * rows) for label, sd in typical["sd"].items()},
            "share": {label: p * (1 - p) / rows for label, p in typical["share"].items()},
            "correlation": {k: (1 - r**2) ** 2 / rows for k, r in typical["correlation"].items()},
        }

    def _scores(self, by_column: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a row of numbers for each numeric and categorical column, to be correlated."""
        categories = np.where(
            self.ordinal[:, None], by_column, by_column == self.commonest[:, None]
        )
        scores = np.concatenate([values.T, categories])
        for index, indicator in self.indicators.items():
            scores[index, by_column[indicator] == 0] = 0
        return scores

    def _strongest_pairs(self) -> dict[str, tuple[int, int]]:
        """Pair each watched column with those most correlated with it in the observed cells."""
        table = self.table
        columns = [*table.numeric, *table.categorical]
        names = [str(column.name) for column in table.numeric] + [
            str(column.name) if ranked else f"{column.name}={column.labels[level]}"
            for column, ranked, level in zip(
                table.categorical, self.ordinal, self.commonest, strict=True
            )
        ]
        scores = self._scores(table.codes.T, table.values)
        scores[len(table.numeric) :][table.codes.T < 0] = np.nan
        centred = _unit_rows(np.nan_to_num(scores - np.nanmean(scores, 1, keepdims=True)))
        strength = np.round(np.abs(centred @ centred.T), 6)
        pairs = set()
        for a, column in enumerate(columns):
            others = [
                b for b in np.argsort(-strength[a], kind="stable") if columns[b] is not column
            ]
            if column in self.watched:
                pairs |= {(min(a, b), max(a, b)) for b in others[:PARTNERS]}
        return {f"{names[a]} ~ {names[b]}": (a, b) for a, b in sorted(pairs)}


def _common_levels(counts: np.ndarray) -> np.ndarray:
    """Return the commonest levels, leaving out at least one since the shares sum to one."""
    order = np.argsort(-counts, kind="stable")[: min(len(counts) - 1, MOST_LEVELS)]
    return np.sort(order[: max(1, np.count_nonzero(counts >= LEAST_SHARE * counts.sum()))])


def _unit_rows(scores: np.ndarray) -> np.ndarray:
    """Centre each row and scale it to length one, so that inner products are correlations."""
    centred = scores - scores.mean(1, keepdims=True)
    lengths = np.sqrt(np.einsum("ij,ij->i", centred, centred))[:, None]
    return centred / np.where(lengths > 0, lengths, 1)
