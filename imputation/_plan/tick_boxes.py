"""Columns with one value that most rows lack, as when a box is ticked or left empty.

Nothing in such a column shows whether a blank is "no" or a gap, so its blanks stay.
"""

from collections.abc import Collection, Hashable, Sequence

import pandas as pd
from pandas.api import types

from .._core.errors import DataError
from .._core.series import is_missing
from .._rules.check import FALSE, RowTruths, bind
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._settings.base import Model
from .._settings.classifications import reserved_columns
from .._table.kinds import Choice, Kinds

TICK_BOX = Choice("ignore", "one value, in at most half of the rows", is_tick_box=True)
HOW_TO_CODE = "if a blank means no or zero, fill that in, as with fillna"


def tick_boxes(
    data: pd.DataFrame,
    kinds: Kinds,
    needed: Collection[Hashable],
    model: Model,
    rules: Sequence[Rule],
) -> dict[Hashable, Choice]:
    """Return the kinds of the columns whose one value is in at most half of the rows asked.

    One that is `needed` by a rule, an analysis or a derived column is refused.
    """
    found, routing = {}, Routing(rules)
    for name, column in data.items():
        kind = kinds.get(name)
        is_settled = kind == "ignore" or (isinstance(kind, Choice) and not kind.order)
        observed = column[~is_missing(column)]
        if is_settled or name in reserved_columns(model) or not 0 < len(observed) <= len(data) / 2:
            continue
        if not all(map(types.is_hashable, observed)) or observed.nunique() > 1:
            continue
        if str(name) in routing.conditions and not routing.cycle:
            applies = RowTruths(routing, bind(rules, data), True).applies(str(name))
            if len(observed) > (applies != FALSE).sum() / 2:
                continue
        if name in needed:
            raise DataError(
                f"column {name!r} has only the value {observed.tolist()[0]!r}, in at most "
                f"half of the rows, so its blanks cannot be imputed; {HOW_TO_CODE}"
            )
        found[name] = TICK_BOX
    return found
