"""Keeping wild values from the model, which sees gaps in their place. The tables keep them."""

from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from ..._core.errors import DataError, listing
from ..._core.series import holds_numbers, is_missing
from ..._regions.ranges import interval_of
from ..._rules.tree import Rule, names
from ..._table.columns import Column, Numbers
from ..._table.derivations import Derivations
from ..._table.encoding import Blanked, Encoding
from ..._table.inference.wild_values import modelled_amounts, ordinary_range


def wild_cells(table: Encoding, rules: Sequence[Rule], given: Collection[Hashable]) -> Blanked:
    """Return the positions of the wild values, and of the derived values that rest on those.

    New rows are judged together with the fitted ones. A `given` column is never drawn, so nothing
    can stand in for its values. One that a rule ties to a gap of its row cannot be kept from the
    model either: in the fitted rows that is refused.
    """
    found: dict[Hashable, np.ndarray] = {}
    for column in filter(_is_screened, table.modelled):
        if column.name in given or column.name in table.intervals:
            continue
        amounts, fitted = _observed(column), table.origin.by_name[column.name]
        known = amounts if fitted is column else np.r_[amounts, modelled_amounts(fitted.source)]
        if len(known := known[~np.isnan(known)]):
            low, high = ordinary_range(known, _stated_limits(column, rules))
            is_wild = (amounts < low) | (amounts > high)
            for tie, is_open in _ties(table, column, rules) if is_wild.any() else ():
                if table.origin is table and (rows := is_wild & is_open).any():
                    raise DataError(
                        f"{column.name!r} is {listing(amounts[rows].tolist())} in rows "
                        f"{listing(table.data.index[rows])}, far from all its other values, and "
                        f"{tie} would pass that on to gaps. Correct or blank those cells; if they "
                        "are right, state a range that holds them as a rule"
                    )
                is_wild &= ~is_open
            found |= {column.name: np.flatnonzero(is_wild)} if is_wild.any() else {}
    gaps = {column.name: column.gaps for column in table.columns}
    return without(with_dependent_cells(found, table.derivations), gaps)


def with_dependent_cells(cells: Blanked, derivations: Derivations) -> Blanked:
    """Return some cells, and those of the derived columns that are computed from them."""
    found = dict(cells)
    for name in derivations.by_name:
        if rows := [cells[each] for each in derivations.inputs(name) if each in cells]:
            found[name] = np.unique(np.concatenate(rows))
    return found


def without(cells: Blanked, others: Blanked) -> Blanked:
    """Return the first set of cells less the second, by column."""
    left = {name: np.setdiff1d(rows, others.get(name, [])) for name, rows in cells.items()}
    return {name: rows for name, rows in left.items() if len(rows)}


def _is_screened(column: Column) -> bool:
    """Return whether a column holds amounts, or numbers that were taken for a rating."""
    choice = column.choice
    is_rating = choice.kind == "ordinal" and not choice.declared and holds_numbers(column.source)
    return (isinstance(column, Numbers) or is_rating) and not choice.helper


def _observed(column: Column) -> np.ndarray:
    return np.where(is_missing(column.source, column.gaps), np.nan, modelled_amounts(column.source))


def _stated_limits(column: Column, rules: Sequence[Rule]) -> tuple[float, float]:
    own = (rule for rule in rules if names(rule.tree) == [str(column.name)])
    lows, highs = zip(
        (-np.inf, np.inf), *filter(None, (interval_of(r, 0) for r in own)), strict=True
    )
    return max(lows), min(highs)


def _ties(
    table: Encoding, column: Column, rules: Sequence[Rule]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each rule or derived column that reads a column, with the rows where it reads gaps."""

    def has_gap(columns: Sequence[Column]) -> np.ndarray:
        return np.any([is_missing(each.source, each.gaps) for each in columns], 0)

    for rule in rules:
        if str(column.name) in names(rule.tree):
            yield repr(rule), has_gap([table.by_text[name] for name in names(rule.tree)])
    for name in table.derivations.by_name:
        if column.name in (inputs := table.derivations.inputs(name)):
            is_recorded = ~has_gap([table.by_name[name]])
            yield repr(name), is_recorded & has_gap([table.by_name[each] for each in inputs])
