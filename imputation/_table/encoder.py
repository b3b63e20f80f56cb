"""Deciding each column's kind, and building a table's `Encoding` from those."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from .._core.series import is_missing
from .columns import Column, build_column
from .encoding import Blanked, Encoding
from .helpers import with_helper_gaps
from .kinds import Choice, Kinds, as_numbers, checked_kinds, choose_kinds, kind_of
from .limits import check_columns, check_size, check_table
from .one_hot import Dummy


def encode(
    data: pd.DataFrame,
    kinds: Kinds | None,
    blanked: Blanked | None = None,
    numbers: Collection[Hashable] = (),
    reserved: Mapping[Hashable, str] | None = None,
    uncapped: Collection[Hashable] = (),
) -> Encoding:
    """Decide each column's kind, and return the table as arrays for a model.

    Args:
        data: the table.
        kinds: the declared kinds. The others are inferred.
        blanked: for any column, the positions of observed cells that are to count as gaps.
        numbers: columns that are taken as numeric however few their values.
        reserved: columns that the model reads itself, each with what it holds. They are not
            encoded.
        uncapped: columns that are not to be taken for percentages or shares.
    """
    check_table(data)
    kinds = checked_kinds(kinds, data)
    unused = [name for name, kind in kinds.items() if kind_of(kind) == "ignore"]
    check_columns(len(data.columns) - len(unused))
    chosen = kinds.items()
    helpers = {
        name: each.helper for name, each in chosen if isinstance(each, Choice) and each.helper
    }
    blanked = with_helper_gaps(blanked or {}, helpers)
    missing = [is_missing(source, blanked.get(name)) for name, source in data.items()]
    choices = choose_kinds(data, missing, kinds, reserved or {}, uncapped)
    columns = [
        encode_column(source, gaps, as_numbers(choice, source, gaps) if name in numbers else choice)
        for (name, source), gaps, choice in zip(data.items(), missing, choices, strict=True)
    ]
    check_size(table := Encoding(data, columns))
    return table


def encode_column(source: pd.Series, missing: np.ndarray, choice: Choice) -> Column:
    """Return the encoding of a column of any kind, whose gaps the mask `missing` marks."""
    return (Dummy.of if choice.one_hot else build_column)(source, missing, choice)
