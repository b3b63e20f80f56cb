"""Padding tables to common sizes, so that similar strata and new rows share compiled code.

A table is lengthened with rows in which every modelled cell is missing. Such a row carries no
information, so it leaves the posterior as it is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from imputax.samplers._core.chains import double_precision
from imputax.samplers._core.padded_sizes import (
    LATENT_COUNTS,
    LEVELS,
    ROWS_IN_BLOCKS,
    Sizes,
    padded_length,
    padded_sizes,
    round_up,
)
from imputax.samplers._core.sampler import Sampler

from .._plan.new_rows import plan_blanked
from .._plan.plan import Plan
from .._settings.base import Model
from .._settings.editing import with_editing
from .._settings.features import Feature
from .._table.encoding import Cells, Encoding

MOST_PADDED = 5120  # rows, beyond which sampling takes far longer than compiling
LEAST_REAL = 0.5  # of a padded table's rows, since blank ones slow the mixing
FEW_ROWS = 512  # new rows, up to which compiling matters more than the work wasted on padding


class PaddedTable:
    """A table as its sampler sees it.

    Attributes:
        real: the plan for the user's rows.
        plan: the same, with any blank rows added after them.
        sizes: the padded sizes that it shares with other tables, or `None` if it shares none.
    """

    def __init__(self, real: Plan) -> None:
        self.real = self.plan = real
        self.sizes = sizes = real.sizes
        data = real.table.data
        count = len(data)
        takes_blank_rows = sizes and Feature.BLANK_ROWS in real.model.supports
        padded = padded_length(sizes, "rows", count) if takes_blank_rows else count
        rows = np.arange(padded)
        if len(rows) > count:
            gaps = {column.name: column.gaps for column in real.table.columns}
            self.plan = plan_blanked(real, data.iloc[rows % count], rows[count:], gaps)

    def sampler(self, model: Model) -> Sampler:
        """Build the sampler for the padded table, from resolved settings."""
        return _build_sampler(self.plan, model, self.sizes)

    def check_shapes(self, codes: np.ndarray, values: np.ndarray) -> None:
        """Refuse cells that are not the table's. Under rules, a region has a layout of its own."""
        table, given = self.plan.table, (codes.shape, values.shape)
        if self.plan.region is None and given != (
            wanted := (table.codes.shape, table.values.shape)
        ):
            raise ValueError(
                f"the sampler of {type(self.plan.model).__name__} gives codes and values of the "
                f"shapes {given}, but the table's have {wanted}"
            )

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the real rows' completed codes and values, from the sampler's arrays."""
        count = len(self.real.table.data)
        codes, values = self.plan.completed(codes, values)
        return codes[:count], values[:count]

    def pack(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep only the entries of the sampler's arrays that `cells_of` needs, to save memory."""
        return codes[self._unknown[0]].astype(np.int16), values[self._unknown[1]]

    def unpack(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `pack`, with zeros for the entries that it left out."""
        arrays = []
        for packed, unknown in zip((codes, values), self._unknown, strict=True):
            arrays.append(np.zeros(unknown.shape + packed.shape[1:], packed.dtype))
            arrays[-1][unknown] = packed
        return arrays[0], arrays[1]

    def cells_of(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        """Decode packed arrays into the imputed cells of the real rows."""
        cells = self.plan.cells(*self.unpack(codes, values), rng)
        return {
            column.name: cells[column.name][: len(column.gaps)] for column in self.real.table.filled
        }

    @cached_property
    def _unknown(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of what `pack` keeps: the missing codes and values.

        Under rules a sampler's columns differ from the table's, so whole rows with a gap are kept.
        """
        table = self.plan.table
        if self.plan.region is None:
            return table.codes < 0, np.isnan(table.values)
        rows = np.zeros(len(table.data), bool)
        for column in table.filled:
            rows[column.gaps] = True
        return rows, rows


def sampler_for_new_rows(plan: Plan, model: Model, fitted: Sizes | None) -> Sampler:
    """Build the sampler that fills new rows from a run whose padded sizes were `fitted`.

    The sizes that shape the parameters are kept. A few rows are padded for any gaps and clusters
    that they could have, so that batches share compiled code.
    """
    kept = (LEVELS, *LATENT_COUNTS)
    sizes = {key: length for key, length in (fitted or {}).items() if key.startswith(kept)}
    if (rows := len(plan.table.data)) <= FEW_ROWS:
        sizes = _sizes_for(rows, [plan.table]) | sizes
        sizes |= {ROWS_IN_BLOCKS: FEW_ROWS, "clusters": round_up(rows)}
    return _build_sampler(plan, model, sizes or None)


def _build_sampler(plan: Plan, model: Model, sizes: Sizes | None) -> Sampler:
    with double_precision():
        sampler, odds = model.sampler(plan.table, plan.region, sizes), plan.odds
        return with_editing(sampler, plan.region, odds) if plan.region and odds else sampler


def similar_tables(plans: Sequence[Plan]) -> list[list[int]]:
    """Group the plans' indices into sets that can share compiled code, each with its largest first.

    The tables of a set model the same columns, and have similar numbers of rows.
    """
    sets: dict[tuple, list[list[int]]] = {}
    for index in sorted(range(len(plans)), key=lambda index: -len(plans[index].table.data)):
        table = plans[index].table
        columns = tuple(
            tuple(column.name for column in part) for part in (table.categorical, table.numeric)
        )
        known = sets.setdefault(columns, [])
        rows = _row_bucket(plans[known[-1][0]]) if known else np.inf
        if rows <= MOST_PADDED and len(table.data) >= LEAST_REAL * rows:
            known[-1].append(index)
        else:
            known.append([index])
    return [indices for known in sets.values() for indices in known]


def padded_alike(plans: Sequence[Plan]) -> list[Plan]:
    """Give similar tables the sizes of the least bucket that holds their rows, with any gaps.

    A mixture's default truncation levels are raised to the highest among them too.
    """
    sizes = _sizes_for(max(map(_row_bucket, plans)), [plan.table for plan in plans])
    truncations = [plan.resolved.truncation for plan in plans]
    model = plans[0].model
    if truncations[0] and not model.truncation and Feature.BLANK_ROWS in model.supports:
        highest = {label: max(each[label] for each in truncations) for label in truncations[0]}
        plans = [plan._replace(resolved=plan.resolved.with_truncation(highest)) for plan in plans]
    return [plan._replace(sizes=sizes) for plan in plans]


def _row_bucket(plan: Plan) -> int:
    """Return the fixed length that holds a table's rows, so that later jobs find its code too."""
    return round_up(len(plan.table.data), parts=8)


def _sizes_for(rows: int, tables: Sequence[Encoding]) -> Sizes:
    """Return the sizes for so many rows of some tables that model the same columns."""
    levels, first = np.max([table.levels for table in tables], 0).astype(int).tolist(), tables[0]
    ordinal = sum(column.choice.kind == "ordinal" for column in first.categorical)
    is_rounded = any(table.origin.rounding.any() for table in tables)
    return padded_sizes(rows, levels, len(first.numeric), ordinal, is_rounded)
