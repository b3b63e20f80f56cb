"""A result's columns as they are plotted, and those that are plotted by default."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.names import check_present
from ..._rules.tree import names as rule_names
from ..._table.kinds import GROUP
from .panels import Variable

if TYPE_CHECKING:
    from ..imputations import Imputations

MOST_PAIRS = 9
UNMODELLED = ("ignore", GROUP)


def imputed_columns(result: "Imputations") -> list[Hashable]:
    drawn = result._tables.draws[0].cells
    return [name for name in drawn if not pd.isna(drawn[name]).all()]


def variable_of(result: "Imputations", name: Hashable) -> Variable:
    check_present([name], result._tables.data, "the plot")
    cells = [draw.cells[name] for draw in result._tables.draws if name in draw.cells]
    kind, source = result.kinds.get(name) if result._fits() else None, result._tables.data[name]
    if kind == "date":  # plotted in days, in which the rules are too
        days = result._fits()[0].plan.table.dates[name].days
        cells = [pd.array(days(pd.Series(each, dtype=each.dtype))) for each in cells]
        source = pd.Series(days(source), source.index, name=name)
    return Variable.of(source, result._tables.gaps.get(name, np.empty(0, int)), cells, kind)


def default_pairs(result: "Imputations") -> Sequence[tuple[Hashable, Hashable]]:
    """Return the pairs of columns that a rule joins, then those of highest rank correlation."""
    imputed = imputed_columns(result)
    kinds = result.kinds if result._fits() else {}
    usable = [name for name in result._plain.data.columns if kinds.get(name) not in UNMODELLED]
    scores = pd.DataFrame({index: variable_of(result, n).first for index, n in enumerate(usable)})
    strength = scores.corr("spearman").abs().fillna(0).to_numpy(copy=True)
    indices = {str(name): index for index, name in enumerate(usable)}
    for rule in result._rules():
        if len(named := [indices[n] for n in rule_names(rule.tree) if n in indices]) == 2:
            strength[np.ix_(named, named)] = 2
    pairs = [
        (-strength[a, b], a, b)
        for a, b in itertools.combinations(range(len(usable)), 2)
        if not imputed or usable[a] in imputed or usable[b] in imputed
    ]
    return [(usable[a], usable[b]) for _, a, b in sorted(pairs)[:MOST_PAIRS]]
