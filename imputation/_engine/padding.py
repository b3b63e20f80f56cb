"""Padding tables to common sizes, so that similar strata and new rows share compiled code.

A table is lengthened with rows in which every modelled cell is missing. Such a row carries no
information, so it leaves the posterior as it is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from imputax.samplers._core.chains import double_precision
from imputax.samplers._core.padded_sizes import Sizes, padded_length
from imputax.samplers._core.sampler import Sampler

from .._plan.new_rows import plan_blanked
from .._plan.plan import Plan
from .._settings.base import Model
from .._settings.editing import with_editing
from .._settings.features import Feature
from .._table.encoding import Cells, Encoding

MOST_PADDED = 5000  # rows, beyond which sampling takes far longer than compiling
LEAST_REAL = 0.5  # of a padded table's rows, since blank ones slow the mixing
MOST_ROUNDS = 5
FEW_ROWS = 512  # new rows, up to which compiling matters more than the work wasted on padding
SLOTS = "slots"  # the name, among padded sizes, of a default truncation level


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
        has_copies = real.region is not None and real.region.needs_copies
        rows = np.arange(2 * count if has_copies else (sizes or {}).get("rows", count))
        if len(rows) > count:
            gaps = {column.name: column.gaps for column in real.table.columns}
            self.plan = plan_blanked(real, data.iloc[rows % count], rows[count:], gaps)
        if has_copies and self.plan.region:
            self.plan.region.copies = count

    def resolved_model(self) -> Model:
        """Return the resolved settings, with default truncation levels raised to shared ones."""
        model = self.real.resolved
        shared = {
            label: padded_length(self.sizes, SLOTS, level, number)
            for number, (label, level) in enumerate(_default_levels(self.real, model).items(), 1)
        }
        return model.with_truncation(shared) if shared and self.sizes else model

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
        region = self.plan.region
        count = len(self.real.table.data)
        codes, values = region.completed(codes, values) if region else (codes, values)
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
    """Build the sampler that fills new rows from a run whose padded sizes were `fitted`."""
    return _build_sampler(plan, model, _sizes_for_new_rows(plan.table, model, fitted))


def _sizes_for_new_rows(table: Encoding, model: Model, fitted: Sizes | None) -> Sizes | None:
    """Keep the run's padded levels, which shape its parameters. Pad a few rows generously."""
    levels = {
        key: length
        for key, length in (fitted or {}).items()
        if key.startswith(model._parameter_sizes)
    }
    if len(table.data) > FEW_ROWS:
        return levels or None
    return levels | model._sizes_for_new_rows(table)


def _build_sampler(plan: Plan, model: Model, sizes: Sizes | None) -> Sampler:
    with double_precision():
        sampler, odds = model.sampler(plan.table, plan.region, sizes), plan.odds
        return with_editing(sampler, plan.region, odds) if plan.region and odds else sampler


def _default_levels(plan: Plan, resolved: Model) -> dict[str, int]:
    """Return the truncation levels that were chosen from the table, and not by the user."""
    return {} if plan.model.truncation else resolved._scaled_levels()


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
        rows = len(plans[known[-1][0]].table.data) if known else np.inf
        if rows <= MOST_PADDED and len(table.data) >= LEAST_REAL * rows:
            known[-1].append(index)
        else:
            known.append([index])
    return [indices for known in sets.values() for indices in known]


def common_sizes(plans: Sequence[Plan]) -> Sizes:
    """Return padded sizes that suit all of these tables: the largest that any of them needs.

    One length can depend on another, so the tables are asked again until no length grows.
    """
    rows = max(len(plan.table.data) for plan in plans)
    sizes = {"rows": rows} if Feature.BLANK_ROWS in plans[0].model.supports else {}
    padded = [PaddedTable(plan._replace(sizes=sizes)).plan for plan in plans]
    models = [plan.resolved for plan in plans]
    for plan, model in zip(plans, models, strict=True):
        levels = enumerate(_default_levels(plan, model).values(), 1)
        sizes = _largest(sizes, {f"{SLOTS} {number}": level for number, level in levels})
    for _ in range(MOST_ROUNDS):
        before = sizes
        for plan, model in zip(padded, models, strict=True):
            with double_precision():
                sizes = _largest(sizes, model._needed_sizes(plan.table, plan.region, sizes))
        if sizes == before:
            break
    return sizes


def _largest(sizes: Sizes, needed: Sizes) -> Sizes:
    return sizes | {key: max(length, sizes.get(key, 0)) for key, length in needed.items()}
