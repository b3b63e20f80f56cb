"""The statistics of a completed table by which convergence is judged, whatever the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imputax.samplers._core.sampler import Quantities

from .._table.columns import Column
from .._table.encoding import Encoding
from .within_units import WithinUnits

MOST_LEVELS = 10  # of one column whose shares are monitored
LEAST_SHARE = 0.01  # of the observed rows, for a level to be monitored
PARTNERS = 2  # the columns with which each one's correlation is monitored


class Recipe(NamedTuple):
    """Which statistics `compute` takes of a completed table, as arrays that can pass to `jit`.

    Attributes:
        observed: the numeric values, with NaN for a gap.
        unknown: which of them are taken from the completed table.
        indicators: for each numeric column, the categorical one that says where it is not zero,
            or -1 if it has no spike.
        ordinal: which categorical columns are correlated by their rank.
        commonest: each categorical column's commonest level. A nominal column is correlated by the
            indicator of that level.
        moments: the numeric columns whose mean and spread are wanted.
        scales: the centres and spreads that undo their standardising, as two rows.
        shares: the columns and the levels whose shares are wanted, as two rows.
        pairs: the columns to correlate, as two rows, counting the numeric ones first.
    """

    observed: Any
    unknown: Any
    indicators: Any
    ordinal: Any
    commonest: Any
    moments: Any
    scales: Any
    shares: Any
    pairs: Any


def compute(codes: Any, values: Any, recipe: Recipe) -> Any:
    """Return the means, spreads, shares and correlations of a completed table, in one vector.

    It takes NumPy's arrays, or JAX's under `jit`.
    """
    xp = values.__array_namespace__()
    values, by_column = xp.where(recipe.unknown, values, recipe.observed).T, codes.T
    counted = _is_counted(by_column, values, recipe)[recipe.moments]
    amounts, counts = values[recipe.moments], xp.maximum(counted.sum(1), 1)
    means = xp.where(counted, amounts, 0).sum(1) / counts
    variances = (xp.where(counted, amounts - means[:, None], 0) ** 2).sum(1) / counts
    shares = (by_column[recipe.shares[0]] == recipe.shares[1][:, None]).sum(1) / len(codes)
    scores = _unit_rows(_scores(by_column, xp.nan_to_num(values), recipe))
    correlations = (scores @ scores.T)[recipe.pairs[0], recipe.pairs[1]]
    centres, spreads = recipe.scales
    return xp.concat([centres + spreads * means, spreads * variances**0.5, shares, correlations])


class Statistics:
    """Means, spreads, shares and correlations of the columns that have gaps.

    Numeric columns are taken on the scale on which they are modelled; an amount with a spike at
    zero is taken where it is positive. With groups or a time, those of `WithinUnits` are added.
    """

    def __init__(self, table: Encoding, watched: Sequence[Column] | None = None) -> None:
        """Choose the statistics from the observed cells.

        By default they cover the columns with gaps, and only the gaps may differ between tables. If
        `watched` is given they cover those columns, and any cell may differ, as in a replicated
        table.
        """
        self.table = table
        self.watched = watched or [column for column in table.modelled if len(column.gaps)]
        self.moments = {
            f"log({column.name})" if column.scale.log else str(column.name): index
            for index, column in enumerate(table.numeric)
            if column in self.watched
        }
        counts = [np.bincount(codes[codes >= 0]) for codes in table.codes.T]
        self.shares = {
            f"{column.name}={column.labels[level]}": (index, level)
            for index, column in enumerate(table.categorical)
            if column in self.watched
            for level in _common_levels(counts[index])
        }
        scales = [table.numeric[index].scale for index in self.moments.values()]
        indicators = [
            table.categorical.index(column) if column in table.categorical else -1
            for column in table.numeric
        ]
        self.recipe = Recipe(
            observed=table.values,
            unknown=np.isnan(table.values) | bool(watched),
            indicators=np.array(indicators, int),
            ordinal=np.array([each.choice.kind == "ordinal" for each in table.categorical], bool),
            commonest=np.array([count.argmax() for count in counts], int),
            moments=np.array([*self.moments.values()], int),
            scales=np.reshape([(scale.centre, scale.spread) for scale in scales], (-1, 2)).T,
            shares=np.array([*self.shares.values()], int).reshape(-1, 2).T,
            pairs=None,
        )
        self.pairs = self._strongest_pairs()
        pairs = np.array([*self.pairs.values()], int).reshape(-1, 2).T
        self.recipe = self.recipe._replace(pairs=pairs)
        self.within = None
        if table.structure:
            columns = [*table.numeric, *table.categorical]
            self.within = WithinUnits(table, columns, self._names(), self.watched, self.pairs)

    def __call__(self, codes: np.ndarray, values: np.ndarray) -> Quantities:
        """Return the statistics of one completed table, from its level codes and numeric values."""
        found = self.labelled(compute(np.asfortranarray(codes), values, self.recipe))
        if self.within:
            values = np.nan_to_num(np.where(self.recipe.unknown, values, self.table.values))
            found |= self.within(_unit_rows(_scores(codes.T, values.T, self.recipe)))[0]
        return found

    def labelled(self, computed: Any) -> Quantities:
        """Return a result of `compute` by quantity and label."""
        numbers = iter(np.asarray(computed))
        labels: list[dict] = [self.moments, self.moments, self.shares, self.pairs]
        return {
            quantity: {label: next(numbers) for label in own}
            for quantity, own in zip(("mean", "sd", "share", "correlation"), labels, strict=True)
        }

    def sampling_variances(self, codes: np.ndarray, values: np.ndarray) -> Quantities:
        """Return each statistic's complete-data variance, estimated from one completed table.

        It is the variance of the statistic's influence function, over the number of rows. Unlike
        the formulas for normal data, that holds for skewed columns and for outliers. Only the
        table's gaps are read.
        """
        values, rows = np.where(self.recipe.unknown, values, self.table.values).T, len(codes)
        codes = np.where(self.table.codes < 0, codes, self.table.codes)
        means, spreads = {}, {}
        counted = _is_counted(codes.T, values, self.recipe)
        for (label, index), spread in zip(self.moments.items(), self.recipe.scales[1], strict=True):
            amounts = (
                spread * values[index, counted[index]] if counted[index].any() else np.zeros(1)
            )
            squares = (amounts - amounts.mean()) ** 2
            means[label] = squares.mean() / len(amounts)
            spreads[label] = squares.var() / (4 * len(amounts) * squares.mean() or 1)
        shares = {
            label: np.var(codes[:, index] == level) / rows
            for label, (index, level) in self.shares.items()
        }
        scores = _unit_rows(_scores(codes.T, np.nan_to_num(values), self.recipe))
        correlations = {}
        for label, pair in self.pairs.items():
            x, y = scores[list(pair)]
            correlations[label] = np.sum((x * y - (x @ y) * (x**2 + y**2) / 2) ** 2)
        found = {"mean": means, "sd": spreads, "share": shares, "correlation": correlations}
        return found | self.within(scores)[1] if self.within else found

    def _names(self) -> list[str]:
        """Return the label of each numeric and categorical column's score."""
        table = self.table
        return [str(column.name) for column in table.numeric] + [
            str(column.name) if ranked else f"{column.name}={column.labels[level]}"
            for column, ranked, level in zip(
                table.categorical, self.recipe.ordinal, self.recipe.commonest, strict=True
            )
        ]

    def _strongest_pairs(self) -> dict[str, tuple[int, int]]:
        """Pair each watched column with those most correlated with it in the observed cells."""
        table = self.table
        columns, names = [*table.numeric, *table.categorical], self._names()
        scores = _scores(table.codes.T, table.values.T, self.recipe)
        scores[len(table.numeric) :][table.codes.T < 0] = np.nan
        means = np.nansum(scores, 1) / np.maximum((~np.isnan(scores)).sum(1), 1)
        centred = _unit_rows(np.nan_to_num(scores - means[:, None]))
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


def _indicators(by_column: Any, recipe: Recipe) -> Any:
    """Return a row for each numeric column: its indicator of non-zero, or ones if it has none."""
    xp = by_column.__array_namespace__()
    return xp.concat([by_column, xp.ones((1, by_column.shape[1]), by_column.dtype)])[
        recipe.indicators
    ]


def _is_counted(by_column: Any, values: Any, recipe: Recipe) -> Any:
    """Return which values enter a mean or a spread: those that are neither zeros nor skipped."""
    return (_indicators(by_column, recipe) == 1) & ~values.__array_namespace__().isnan(values)


def _scores(by_column: Any, values: Any, recipe: Recipe) -> Any:
    """Return a row of numbers for each numeric and categorical column, to be correlated."""
    xp = values.__array_namespace__()
    ranks = xp.where(recipe.ordinal[:, None], by_column, by_column == recipe.commonest[:, None])
    return xp.concat([xp.where(_indicators(by_column, recipe) == 0, 0, values), ranks])


def _unit_rows(scores: Any) -> Any:
    """Centre each row and scale it to length one, so that inner products are correlations."""
    xp = scores.__array_namespace__()
    centred = scores - scores.mean(1, keepdims=True)
    lengths = xp.sqrt(xp.einsum("ij,ij->i", centred, centred))[:, None]
    return centred / xp.where(lengths > 0, lengths, 1)
