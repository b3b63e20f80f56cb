"""How small a table, and how large a job, may be."""

from typing import TYPE_CHECKING

import pandas as pd

from .._core.errors import DataError, listing
from .._core.memory import memory_limit

if TYPE_CHECKING:
    from .encoding import Encoding

MOST_COLUMNS = 5000  # that are modelled
MOST_NUMERIC = 2000
MOST_LEVELS = 4000  # of one column
BASE_MEMORY = 0.5e9  # of Python, JAX and a compiled sweep


def check_table(data: pd.DataFrame) -> None:
    """Refuse a table that is empty or repeats a column's name."""
    if data.empty:
        raise DataError(f"the table has no {'columns' if len(data) else 'rows'}")
    if data.columns.has_duplicates:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise DataError(f"more than one column is named {listing(repeated)}; rename them")


def check_columns(count: int) -> None:
    """Refuse a table with too many columns to model, before the work of encoding it."""
    if count > MOST_COLUMNS:
        raise DataError(
            f"the table has {count:,} columns to model, over the limit of {MOST_COLUMNS:,}; keep "
            "those that the analysis needs and those that predict them"
        )


def check_size(table: "Encoding") -> None:
    """Refuse a table with too many numeric columns, or a column with too many levels."""
    if len(table.numeric) > MOST_NUMERIC:
        raise DataError(
            f"the table has {len(table.numeric):,} numeric columns, over the limit of "
            f"{MOST_NUMERIC:,}; keep those that the analysis needs and those that predict them"
        )
    if many := [column.name for column in table.categorical if len(column.labels) > MOST_LEVELS]:
        raise DataError(
            f"{listing(many)} has over {MOST_LEVELS:,} levels; merge rare ones, declare it "
            "'ignore', or make it a group of Multilevel"
        )


def check_memory(table: "Encoding", chain_bytes: float, running_chains: int, m: int) -> None:
    """Refuse a job that would not fit in memory, by an estimate that is on the low side.

    It counts the table, the `chain_bytes` of each chain that runs at one time, and m imputations.
    """
    cells = table.codes.size + table.values.size
    gaps = sum(len(column.gaps) for column in table.filled)
    needed = BASE_MEMORY + 60 * cells + running_chains * chain_bytes + 8 * m * gaps
    if needed > (limit := memory_limit()):
        raise DataError(
            f"this job needs about {needed / 1e9:.1f} GB, and {limit / 1e9:.1f} GB is all there is"
            "; split the rows, model fewer columns, or lower components, chains or m"
        )
