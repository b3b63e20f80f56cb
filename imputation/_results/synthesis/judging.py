"""Refusing a finished release in which the real values of a drawn column come back.

That happens where the kept columns fix a drawn one, as a total and its other parts fix a part.
Chance is how often the same synthetic values would be right if their rows were shuffled.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._analysis.utility import commonest_levels
from ..._core.errors import DataError, listing
from ..._core.series import as_amounts, holds_numbers, is_missing
from .extremes import LEAST_SHARING

NEAR = 0.005  # of an amount's interquartile range, within which two values count as the same
# Rare values may return this many times as often as by chance, and in this share of the rows more.
# A normal amount returns 1 / √(1 − R²) times as often, so the factor allows an R² of 0.9975.
TIMES_CHANCE, FURTHER_SHARE = 20, 0.05
LEAST_VALUES = 10  # rare ones; fewer are classes, which good predictors can well tell apart
# Two shares of the misses that chance makes. A release with under the first has its column
# examined, and a kept column that leaves under the second fixes it.
FEW_MISSES, NO_MISSES = 0.5, 0.02
MOST_ROWS = 2000  # that are examined


def refuse_returning(
    real: pd.DataFrame, tables: Sequence[pd.DataFrame], kept: pd.DataFrame
) -> None:
    """Refuse a column of `real` whose values return in the tables far more often than by chance.

    A column of few values cannot return many times as often as that, and one that is merely well
    predicted returns in most rows. So it is refused if the `kept` columns fix it in the real table.
    """
    for name, cells in real.items():
        if not (seen := ~is_missing(cells)).any():
            continue
        values, drawn, near = _comparable(cells[seen], [table[name][seen] for table in tables])
        returned, chance = _returns(values, drawn, near)
        misses, by_chance = (1 - returned).sum(), (1 - chance).sum()
        is_outright = not misses or any(_rare_values_return(values, drawn, n) for n in (0, near))
        if by_chance < LEAST_SHARING or not (is_outright or misses < FEW_MISSES * by_chance):
            continue
        rows = np.random.default_rng(0).permutation(np.flatnonzero(seen))[:MOST_ROWS]
        column, others = cells.iloc[rows], kept.iloc[rows]
        alone = [other for other in others if _fixes_alone(others[other], column)]
        error, logs = min((_unexplained(column, others, logs), logs) for logs in (False, True))
        if is_outright or alone or error < TIMES_CHANCE**-2:
            blamed = alone or _needed(column, others, logs)
            raise DataError(
                f"the real value of {name!r} comes back in {returned.mean():.0%} of the rows, "
                f"where chance gives {chance.mean():.1%}. It is given away by "
                f"{listing(blamed, 12) or 'the model'}; synthesize more columns with it, or keep it"
            )


def _comparable(
    real: pd.Series, versions: Sequence[pd.Series]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the real values and the tables' as numbers, and how near two must be to be alike."""
    if holds_numbers(real):
        values = as_amounts(real)
        # The distinct values, since a heap can fill the quartiles.
        low, high = np.quantile(np.unique(values), [0.25, 0.75])
        return values, np.array([*map(as_amounts, versions)]), NEAR * (high - low)
    codes, levels = pd.factorize(real.astype(object))
    return codes, np.array([levels.get_indexer(pd.Index(each, object)) for each in versions]), 0


def _returns(values: np.ndarray, drawn: np.ndarray, near: float) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the share of tables that give its value back, and that by chance."""
    ordered = np.sort(drawn, None)
    alike = ordered.searchsorted(values + near, "right") - ordered.searchsorted(values - near)
    return (np.abs(drawn - values) <= near).mean(0), alike / len(ordered)


def _rare_values_return(values: np.ndarray, drawn: np.ndarray, near: float) -> bool:
    """Return whether the rows with rare values get them back many times as often as by chance.

    Rows with common values, such as an amount's zeros, would hide that. They are not shuffled in.
    """
    is_rare = _returns(values, drawn, near)[1] < 1 / TIMES_CHANCE
    if len(np.unique(values[is_rare])) < LEAST_VALUES:
        return False
    returned, by_chance = map(np.sum, _returns(values[is_rare], drawn[:, is_rare], near))
    return returned >= max(TIMES_CHANCE * by_chance + FURTHER_SHARE * is_rare.sum(), LEAST_SHARING)


def _fixes_alone(kept: pd.Series, real: pd.Series) -> bool:
    """Return whether rows with the same kept value nearly always have the same real one.

    If most kept values are distinct, rows with neighbouring ones are compared instead.
    """
    values, _, near = _comparable(real, [])
    keys = (
        np.nan_to_num(as_amounts(kept)) if holds_numbers(kept) else kept.astype(str).factorize()[0]
    )
    order = np.argsort(keys, kind="stable")
    differs, is_tied = np.abs(np.diff(values[order])) > near, np.diff(keys[order]) == 0
    differs = differs[is_tied] if 2 * is_tied.sum() > len(keys) else differs
    by_chance = (np.abs(np.diff(values)) > near).mean() * len(differs)
    return bool(by_chance >= LEAST_SHARING and differs.sum() <= NO_MISSES * by_chance)


def _unexplained(real: pd.Series, kept: pd.DataFrame, logs: bool) -> float:
    """Return one less the adjusted R² of a regression on the kept columns.

    Amounts are taken as they are, which finds sums, or as `logs`, which finds products. The
    rows that fit worst are set aside, so that a few errors in the table hide no identity.
    """
    terms = (_terms(cells, logs) for _, cells in kept.items())
    design, target = np.hstack([np.ones((len(real), 1)), *terms]), _terms(real, logs)
    errors = ((target - design @ np.linalg.lstsq(design, target)[0]) ** 2).sum(1)
    rows = np.argsort(errors)[: len(real) - int(NO_MISSES * len(real))]
    design, target = design[rows], target[rows]
    slopes, _, rank, _ = np.linalg.lstsq(design, target)
    if len(rows) - rank < LEAST_SHARING or not np.ptp(target, axis=0).any():
        return 1.0
    return ((target - design @ slopes) ** 2).sum() / (len(rows) - rank) / target.var(0).sum()


def _needed(real: pd.Series, kept: pd.DataFrame, logs: bool) -> list[Hashable]:
    """Drop the kept columns, weakest first, until the loss of any would spoil the regression."""
    needed, error = list(kept), _unexplained(real, kept, logs)
    most = min(2 * error + 1e-6, error + 0.1)
    for name in sorted(needed, key=lambda name: -_unexplained(real, kept[[name]], logs)):
        others = [other for other in needed if other != name]
        if _unexplained(real, kept[others], logs) <= most:
            needed = others
    return needed


def _terms(cells: pd.Series, logs: bool) -> np.ndarray:
    """Return an amount as one standardised column, or indicators of the commonest levels."""
    if not holds_numbers(cells):
        return commonest_levels(cells.astype(str))
    values = as_amounts(cells)
    values = np.nan_to_num(np.log(values) if logs and not (values <= 0).any() else values)
    return ((values - values.mean()) / (values.std() or 1))[:, None]
