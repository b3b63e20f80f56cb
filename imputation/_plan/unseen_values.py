"""Cells of new rows that hold a value which no fitted row has. The cells themselves are kept.

A model knows only the fitted levels. It is shown the nearest one in place of a number, and nothing
in place of a label, so that the rest of the row is drawn without it.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats
from .._rules.check import holds
from .._rules.tree import Rule, atoms, names
from .._rules.values import Values
from .._table.columns import Categories, Numbers, is_number
from .._table.encoding import Encoding


def with_stand_ins(
    table: Encoding,
    rules: Sequence[Rule],
    fixed: Collection[Hashable],
    stuck: Sequence[np.ndarray] = (),
) -> Encoding:
    """Return new rows in which fitted levels stand in for unseen values, where that helps.

    Args:
        table: the new rows, in which such values have the code of a gap.
        rules: a stand-in passes the same tests of its column as the value does, if any level does.
        fixed: the columns that the model must be given. A label there gets a fitted row's level.
        stuck: the rows that had no completion in each earlier try. After one they keep only the
            stand-ins that such tests need, and after two, none.
    """
    columns, rng = list(table.columns), np.random.default_rng(0)
    if not any(len(column.unseen) for column in columns):
        return table
    data = table.with_known_levels(table.data)
    for index, column in enumerate(columns):
        if not isinstance(column, Categories) or not len(column.unseen):
            continue
        rows = column.unseen
        fitted, codes = table.origin.by_name[column.name].codes(), column.codes().copy()
        counts = np.bincount(fitted[fitted >= 0], minlength=len(column.labels)) + 1e-9
        is_ordered = all(map(is_number, column.labels)) and (
            column.choice.kind == "ordinal" or len(column.labels) == 2
        )
        for row, alike in zip(rows, _alike_levels(column, data, rows, rules), strict=True):
            cell, usable = column.source.iloc[row], alike | ~alike.any()
            if sum(row in tried for tried in stuck) >= (1 if usable.all() else 2):
                continue
            if is_ordered and is_number(cell):
                distances = np.abs(np.array(column.labels, float) - cell)
                codes[row] = np.where(usable, distances, np.inf).argmin()
            elif column.name in fixed or not usable.all():
                codes[row] = rng.choice(len(counts), p=counts * usable / (counts @ usable))
        columns[index] = replace(column, observed_codes=codes)
    return Encoding(table.data, columns, table.origin)


def rows_below_floor(table: Encoding) -> np.ndarray:
    """Return the new rows that have zero or less in a column that is modelled as a logarithm."""
    logged = [column for column in table.numeric if column.scale.log and not column.labels]
    return np.flatnonzero(np.any([as_floats(column.source) <= 0 for column in logged], 0))


def blame_unseen_values(table: Encoding, row: int, rule: Rule) -> None:
    """Raise a `DataError` if a rule ties a new row's cells to a value that the model lacks."""
    columns = [table.by_text[name] for name in names(rule.tree)]
    for column in columns if table.origin is not table and len(columns) > 1 else ():
        cell, fitted = column.source.iloc[row], table.origin.by_name[column.name].source
        if row in column.gaps or fitted.astype(object).isin([cell]).any():
            continue
        if not isinstance(column, Numbers) or (cell <= 0 and column.floor > 0):
            raise DataError(
                f"row {listing(table.data.index[[row]])} cannot be completed under {rule!r}, since "
                f"no fitted row of {column.name!r} has a value like {listing([cell])}; fit the "
                "model with such rows, or declare the rule's numeric columns 'continuous'"
            )


def _alike_levels(
    column: Categories, data: pd.DataFrame, rows: np.ndarray, rules: Sequence[Rule]
) -> np.ndarray:
    """Return rows × levels: whether every test of this column alone treats cell and level alike."""
    name, known = str(column.name), data[column.name]
    cells = pd.Series([*column.labels, *known.iloc[rows]], name=column.name, dtype=object)
    values = Values(cells.astype(known.dtype) if known.dtype == "category" else cells)
    alike = np.ones((len(rows), len(column.labels)), bool)
    for atom in (atom for rule in rules for atom in atoms(rule.tree)):
        if names(atom) == [name]:
            of_levels, of_cells = np.split(holds(atom, {name: values}), [len(column.labels)])
            alike &= of_cells[:, None] == of_levels
    return alike
