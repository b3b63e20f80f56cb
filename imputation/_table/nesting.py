"""Keeping each finer level within its coarser one, as a town within its country.

The model sees both columns, and so seldom draws a pair that does not exist. Where it does, the
finer level is drawn again among those that fit.
"""

from typing import TYPE_CHECKING

import numpy as np

from .columns import Categories, Column
from .inference.nests import parents
from .rough_values import draw_levels

if TYPE_CHECKING:
    from .encoding import Encoding

Codes = dict[Column, np.ndarray]  # each categorical column's level in every row


def nests_of(table: "Encoding") -> dict[Categories, dict[Categories, np.ndarray]]:
    """Return, for each finer column, the coarser ones with the code that each of its levels fixes.

    That is −1 for a level that no fitted row shows. The coarsest columns come first.
    """
    nests: dict[Categories, dict[Categories, np.ndarray]] = {}
    fitted = table.origin.by_name

    def add(fine: Column) -> None:
        if fine in nests or not isinstance(fine, Categories):
            return
        coarser = [
            c for n in fine.choice.fixes if isinstance(c := table.by_name.get(n), Categories)
        ]
        for column in coarser:
            add(column)
        nests[fine] = {
            column: parents(
                fitted[fine.name].codes(), fitted[column.name].codes(), len(fine.labels)
            )
            for column in coarser
        }

    for column in (each for each in table.columns if each.choice.fixes):
        add(column)
    return {fine: coarser for fine, coarser in nests.items() if coarser}


def nested(table: "Encoding", drawn: Codes, rng: np.random.Generator) -> Codes:
    """Return the drawn levels, changed in the gaps where a finer and a coarser one disagree."""
    codes = dict(drawn)
    members = {*table.nests, *(each for coarser in table.nests.values() for each in coarser)}
    for column in members:
        codes[column] = column.codes().copy()
        codes[column][column.gaps] = drawn[column][column.gaps]
    # Upwards from the observed levels, and then downwards, since few levels are better predicted.
    everyone = np.arange(len(table.data))
    is_settled: Codes = {
        each: ~np.isin(everyone, each.gaps) | each.choice.is_held for each in members
    }
    for fine, coarser in reversed(table.nests.items()):
        for column, fixed in coarser.items():
            rows = is_settled[fine] & (codes[fine] >= 0) & ~is_settled[column]
            known = np.where(rows, codes[fine], -1)
            fixed = np.where(fixed < 0, parents(known, codes[column], len(fixed)), fixed)
            codes[column][rows], is_settled[column][rows] = fixed[known[rows]], True
    for fine, coarser in table.nests.items():
        _redraw(table, fine, coarser, codes, is_settled, rng)
    return codes


def _redraw(
    table: "Encoding",
    fine: Categories,
    coarser: dict[Categories, np.ndarray],
    codes: Codes,
    is_settled: Codes,
    rng: np.random.Generator,
) -> None:
    """Give each unsettled finer level that does not fit its row one that does, as far as any does.

    If none fits all the drawn coarser levels, those follow the finer one instead.
    """
    fixed = {}
    for column, known in coarser.items():  # a level that no row places stays where it first falls
        for own in (np.where(is_settled[fine], codes[fine], -1), codes[fine]):
            known = np.where(known < 0, parents(own, codes[column], len(known)), known)
        fixed[column] = known
    differs = [(f[codes[fine]] != codes[c]) & (codes[c] >= 0) for c, f in fixed.items()]
    if not len(rows := np.flatnonzero(np.any(differs, 0) & ~is_settled[fine])):
        return
    misses = np.zeros((len(rows), len(fine.labels)), np.int16)
    for column, known in fixed.items():
        cost = np.where(is_settled[column][rows], len(fixed), 1) * (codes[column][rows] >= 0)
        misses += cost[:, None].astype(np.int16) * (known != codes[column][rows, None])
    allowed = misses == misses.min(1, keepdims=True)
    codes[fine][rows] = draw_levels(table, fine, rows, allowed, rng)
    for column, known in fixed.items():
        free = rows[~is_settled[column][rows] & (known[codes[fine][rows]] >= 0)]
        codes[column][free] = known[codes[fine][free]]
