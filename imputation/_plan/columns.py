"""Deciding what each column of a table is, and encoding it for a model."""

from collections.abc import Collection, Hashable, Sequence

import pandas as pd

from .._formulas.analysis import Analysis
from .._rules.tree import Compare, Rule, atoms, names
from .._settings.analysis.roles import Roles
from .._settings.base import Model
from .._settings.classifications import reserved_columns
from .._settings.features import Feature
from .._table.columns import Categories
from .._table.encoder import encode
from .._table.encoding import Blanked, Encoding
from .._table.kinds import Kinds
from .column_roles import bounded_above, limited_items, summed_items


def encode_for(
    model: Model,
    data: pd.DataFrame,
    kinds: Kinds,
    gaps: Blanked,
    rules: Sequence[Rule],
    analysis: Analysis | None,
    *,
    sums_as_amounts: bool,
) -> Encoding:
    """Infer the kinds that are not given, for a model and any analysis, and encode the table.

    With `sums_as_amounts`, the ratings in a total or a derived value become bounded amounts.
    """
    numbers: Collection[Hashable] = () if Feature.LEVELS in model.supports else data.columns
    uncapped, reserved = bounded_above(data, rules), reserved_columns(model)
    table = encode(data, kinds, gaps, numbers, reserved, uncapped)
    numbers_only = Feature.LEVELS not in model._as_given().supports
    overruled = Roles(analysis, table, {}).kinds(numbers_only) if analysis else {}
    if sums_as_amounts:
        overruled |= summed_items(table, rules) | limited_items(table)
    if overruled:
        kinds = {**kinds, **overruled}
        table = encode(data, kinds, gaps, numbers, reserved, uncapped)
    if counts := _counts_in_balances(table, rules):
        table = encode(data, kinds, gaps, [*numbers, *counts], reserved, uncapped)
    return table


def _counts_in_balances(table: Encoding, rules: Sequence[Rule]) -> list[Hashable]:
    """Return the columns of few values that an equality, such as a total, ties to numeric ones.

    They would be inferred as categorical, but must be numeric for the equality to be enforced.
    """
    counts: list[Hashable] = []
    for atom in (atom for rule in rules for atom in atoms(rule.tree)):
        if isinstance(atom, Compare) and atom.equal:
            columns = [table.by_text[name] for name in names(atom) if name in table.by_text]
            if any(column in table.numeric for column in columns):
                counts += [column.name for column in columns if isinstance(column, Categories)]
    return counts
