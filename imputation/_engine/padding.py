"""A table as a kernel sees it, which may be with blank rows added to match other tables.

A blank row tells a model nothing, so it leaves the posterior as it is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from imputax.samplers._blocks.patterns import BLOCK_SIZES, MOST_PATTERNS
from imputax.samplers._core.chains import double_precision
from imputax.samplers._core.kernel import GibbsKernel
from imputax.samplers._core.padded_sizes import Sizes, agreeing, round_up

from .._settings.base import Model
from .._table.encoding import Cells, Encoding
from .plan import Plan, plan_blanked

MOST_PADDED = 5000  # rows, beyond which sampling takes far longer than compiling
LEAST_REAL = 0.5  # of a padded table's rows, since blank ones slow the mixing
MOST_ROUNDS = 5
FEW_ROWS = 512


class PaddedTable:
    """`sizes` has the lengths that it shares with other tables, or is `None` if it shares none."""

    def __init__(self, real: Plan, sizes: Sizes | None = None) -> None:
        self.real, self.plan, self.sizes = real, real, sizes
        data, count = real.table.data, len(real.table.data)
        if (rows := np.arange((sizes or {}).get("rows", count)))[count:].size:
            gaps = {column.name: column.gaps for column in real.table.columns}
            self.plan = plan_blanked(real, data.iloc[rows % count], rows[count:], gaps)

    def settled(self) -> Model:
        with agreeing(self.sizes):
            return self.real.model._resolved(self.real.table.origin)

    def kernel(self, model: Model) -> GibbsKernel:
        with agreeing(self.sizes), double_precision():
            return model._kernel(self.plan.table, self.plan.region)

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real rows' arrays, from those of the kernel."""
        region, count = self.plan.region, len(self.real.table.data)
        codes, values = region.completed(codes, values) if region else (codes, values)
        return codes[:count], values[:count]

    def pack(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only the entries from which `cells_of` can tell the imputed cells."""
        return codes[self._unknown[0]].astype(np.int16), values[self._unknown[1]]

    def cells_of(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        arrays = []
        for packed, unknown in zip((codes, values), self._unknown, strict=True):
            arrays.append(np.zeros(unknown.shape + packed.shape[1:], packed.dtype))
            arrays[-1][unknown] = packed
        cells = self.plan.cells(arrays[0], arrays[1], rng)
        return {own.name: cells[own.name][: len(own.gaps)] for own in self.real.table.filled}

    @cached_property
    def _unknown(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps; under rules the kernel's columns are its own, so the rows that have any."""
        table = self.plan.table
        if self.plan.region is None:
            return table.codes < 0, np.isnan(table.values)
        rows = np.zeros(len(table.data), bool)
        for column in table.filled:
            rows[column.gaps] = True
        return rows, rows


def kernel_for_new_rows(plan: Plan, model: Model, fitted: Sizes | None) -> GibbsKernel:
    with agreeing(for_new_rows(plan.table, model, fitted)), double_precision():
        return model._kernel(plan.table, plan.region)


def for_new_rows(table: Encoding, model: Model, fitted: Sizes | None) -> Sizes | None:
    """The levels that the fit had; and for a few rows, lengths that suit almost any as many."""
    sizes = {key: own for key, own in (fitted or {}).items() if "levels" in key}
    if (rows := len(table.data)) > FEW_ROWS:
        return sizes or None
    width = model._latent_dimension(table)
    patterns = min(2**width, MOST_PATTERNS)
    return (
        sizes
        | dict.fromkeys(("gap list", "gappy rows", "exposed rows", "clusters"), round_up(rows))
        | dict.fromkeys(("gappy cells", "exposed cells", "axes"), round_up(width))
        | {"gap lists": len(table.categorical), "rounded": int(table.origin.rounding.any())}
        | {"patterns": patterns, "blocks": rows // BLOCK_SIZES[-1] + patterns, "forest": 64}
    )


def alike(plans: Sequence[Plan]) -> list[list[int]]:
    """The places of the plans, in sets that can share compiled code. Each has its largest first."""
    sets: dict[tuple, list[list[int]]] = {}
    for place in sorted(range(len(plans)), key=lambda place: -len(plans[place].table.data)):
        table = plans[place].table
        columns = tuple(
            tuple(own.name for own in part) for part in (table.categorical, table.numeric)
        )
        known = sets.setdefault(columns, [])
        rows = len(plans[known[-1][0]].table.data) if known else np.inf
        if rows <= MOST_PADDED and len(table.data) >= LEAST_REAL * rows:
            known[-1].append(place)
        else:
            known.append([place])
    return [own for known in sets.values() for own in known]


def agree(plans: Sequence[Plan]) -> Sizes:
    """Lengths that suit all of these tables. One length can depend on another, hence the rounds."""
    sizes = {"rows": max(len(plan.table.data) for plan in plans)}
    tables = [PaddedTable(plan, sizes) for plan in plans]
    for _ in range(MOST_ROUNDS):
        before = sizes
        for table in tables:
            with agreeing(sizes) as sizes, double_precision():
                model = table.real.model._resolved(table.real.table)
                model._kernel(table.plan.table, table.plan.region)
        if sizes == before:
            break
    return sizes
