"""Rows grouped by which numeric cells they lack, so that those cells can be integrated out."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import SHORT_AXIS
from .._core.padded_sizes import MOST_PATTERNS, Sizes, padded_length, padded_lengths, round_up

BLOCK_SIZES = (512, 256, 128, 64, 32, 16)
BATCH_ROWS = 256


class Patterns(NamedTuple):
    """The rows' missingness patterns in the numeric columns. A *gappy* row lacks some cell.

    Only common patterns are listed. A row with a rare one integrates out the largest listed subset
    of its gaps, and conditions on the current imputations of the rest.
    """

    hidden: Bool[Array, "patterns q"]  # the cells that each pattern integrates out
    of_row: Int[Array, " rows"]
    blocks: Int[Array, "blocks size"]  # rows of one pattern, padded with a row past the end
    of_block: Int[Array, " blocks"]
    gappy_rows: Int[Array, " gappy"]  # padded likewise
    gappy_cells: Int[Array, "gappy most"]  # each such row's missing columns, padded with q

    def in_batches(self) -> tuple[Int[Array, "batches blocks"], Int[Array, "batches rows"]]:
        """Join small blocks, since each turn of a loop has a cost. Return the patterns and rows."""
        count, size = self.blocks.shape
        batches = math.ceil(count * size / BATCH_ROWS) if size < BATCH_ROWS else count
        spare = (0, -count % batches)
        rows = jnp.pad(self.blocks, (spare, (0, 0)), constant_values=len(self.of_row))
        return jnp.pad(self.of_block, spare).reshape(batches, -1), rows.reshape(batches, -1)


def find_patterns(
    missing: Bool[np.ndarray, "rows q"],
    whole: np.ndarray | None = None,
    *,
    sizes: Sizes | None = None,
    number: int = 1,
) -> Patterns:
    """Group the rows by missingness pattern.

    If `whole` is given, only the rows that it marks integrate cells out, and each of them only if
    its entire pattern is listed.
    """
    hidden, of_row = _assign_patterns(missing, whole)
    possible = 2 ** missing.shape[1] if whole is None or whole.any() else 1
    room = min(padded_length(sizes, "gap patterns", 0), possible)
    lengths = _pattern_lengths(hidden, of_row, room, sizes, number)
    blocks, of_block = _cut_into_blocks(of_row, lengths["block"], lengths["blocks"])
    hidden = np.pad(hidden, ((0, lengths["patterns"] - len(hidden)), (0, 0)))
    return Patterns(
        jnp.asarray(hidden),
        jnp.asarray(of_row, jnp.int32),
        jnp.asarray(blocks, jnp.int32),
        jnp.asarray(of_block, jnp.int32),
        *find_gappy_rows(missing, sizes=sizes, number=number),
    )


def find_gappy_rows(
    missing: Bool[np.ndarray, "rows q"], *, sizes: Sizes | None = None, number: int = 1
) -> tuple[Int[Array, " gappy"], Int[Array, "gappy most"]]:
    """List the rows that lack a cell, and each one's missing columns, padded as in `Patterns`."""
    rows, width = missing.shape
    gappy = np.flatnonzero(missing.any(1))
    needed = {"gappy rows": round_up(len(gappy)), "gappy cells": missing.sum(1).max()}
    lengths = padded_lengths(sizes, needed, number)
    spare = (0, lengths["gappy rows"] - len(gappy))
    cells = np.sort(np.where(missing[gappy], np.arange(width), width), axis=1)
    cells = np.pad(cells[:, : lengths["gappy cells"]], (spare, (0, 0)), constant_values=width)
    gappy = np.pad(gappy, spare, constant_values=rows)
    return jnp.asarray(gappy, jnp.int32), jnp.asarray(cells, jnp.int32)


def _pattern_lengths(
    hidden: np.ndarray, of_row: np.ndarray, room: int, sizes: Sizes | None, number: int
) -> Sizes:
    """Count patterns and blocks, taking the largest block that pads the rows by at most 25%.

    With `room` for some patterns, the counts hold however the rows are divided among those.
    """
    rows, patterns, counts = len(of_row), max(len(hidden), room), np.bincount(of_row)

    def spare_rows(size: int) -> int:
        return patterns * (size - 1) if room else (-counts % size).sum()

    thrifty = (size for size in BLOCK_SIZES if spare_rows(size) <= rows / 4)
    size = padded_length(sizes, "block", next(thrifty, BLOCK_SIZES[-1]), number)
    blocks = round_up((rows + spare_rows(size)) // size, 8)
    return padded_lengths(sizes, {"block": size, "blocks": blocks, "patterns": patterns}, number)


def _assign_patterns(
    missing: np.ndarray, whole: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the listed patterns, and for each row the largest that hides only cells it lacks."""
    hidden = _worth_listing(missing if whole is None else missing & whole[:, None])
    of_row = np.zeros(len(missing), np.int32)
    for index in np.argsort(hidden.sum(1), kind="stable"):
        of_row[missing[:, hidden[index]].all(1)] = index
    if whole is not None:
        of_row *= whole & (hidden[of_row] == missing).all(1)
    return hidden, of_row


def _worth_listing(missing: np.ndarray) -> np.ndarray:
    """Return the empty pattern, and the patterns that cover the most missing cells.

    Each costs a factorisation for every component, which in a wide table a few cells do not repay.
    """
    packed, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
    patterns = np.unpackbits(packed, axis=1, count=missing.shape[1]).astype(bool)
    covered = counts * patterns.sum(1)
    useful = np.count_nonzero(covered > max(missing.shape[1] ** 2 - SHORT_AXIS**2, 0) / 24)
    best = np.argsort(-covered, kind="stable")[: min(MOST_PATTERNS - 1, useful)]
    return np.concatenate([np.zeros((1, missing.shape[1]), bool), patterns[best]])


def _cut_into_blocks(of_row: np.ndarray, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` blocks of `size` rows that share a pattern, and each block's pattern."""
    past_end = len(of_row)
    padded = [
        np.pad(np.flatnonzero(of_row == pattern), (0, -rows % size), constant_values=past_end)
        for pattern, rows in enumerate(np.bincount(of_row))
    ]
    blocks = np.concatenate(padded).reshape(-1, size)
    spare = (0, count - len(blocks))
    of_block = np.pad(of_row[blocks[:, 0]], spare)
    return np.pad(blocks, (spare, (0, 0)), constant_values=past_end), of_block
