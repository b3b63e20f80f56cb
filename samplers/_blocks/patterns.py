"""Rows grouped by which numeric cells they lack, so that those cells can be integrated out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import SHORT_AXIS
from .._core.padded_sizes import agreed, round_up

MOST_PATTERNS = 32
BLOCK_SIZES = (512, 256, 128, 64, 32, 16)


class Patterns(NamedTuple):
    """A row whose own pattern is too rare to be listed uses the largest listed part of it."""

    hidden: Bool[Array, "patterns q"]  # the cells that each pattern integrates out
    of_row: Int[Array, " rows"]
    blocks: Int[Array, "blocks size"]  # rows of one pattern, padded with a row past the end
    of_block: Int[Array, " blocks"]
    gappy_rows: Int[Array, " gappy"]  # padded likewise
    gappy_cells: Int[Array, "gappy most"]  # each such row's missing columns, padded with q


def find_patterns(missing: Bool[np.ndarray, "rows q"], whole: np.ndarray | None = None) -> Patterns:
    """Given `whole`, only those rows integrate anything out: all of their gaps, or none."""
    rows, size = missing.shape
    hidden = _worth_listing(missing if whole is None else missing & whole[:, None])
    of_row = np.zeros(rows, np.int32)
    for index in np.argsort(hidden.sum(1), kind="stable"):
        of_row[missing[:, hidden[index]].all(1)] = index
    if whole is not None:
        of_row *= whole & (hidden[of_row] == missing).all(1)
    blocks, of_block = _cut_into_blocks(of_row)
    gappy = np.flatnonzero(missing.any(1))
    cells = np.sort(np.where(missing[gappy], np.arange(size), size), axis=1)
    spare = (0, agreed("gappy rows", round_up(len(gappy))) - len(gappy))
    most = agreed("gappy cells", missing.sum(1).max())  # slicing keeps it within the columns
    hidden = np.pad(hidden, ((0, agreed("patterns", len(hidden)) - len(hidden)), (0, 0)))
    cells = np.pad(cells[:, :most], (spare, (0, 0)), constant_values=size)
    indices = (of_row, blocks, of_block, np.pad(gappy, spare, constant_values=rows), cells)
    return Patterns(jnp.asarray(hidden), *(jnp.asarray(index, jnp.int32) for index in indices))


def _worth_listing(missing: np.ndarray) -> np.ndarray:
    """The empty pattern, and those that cover the most missing cells.

    Each costs a factorisation for every component, which in a wide table a few cells do not repay.
    """
    packed, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
    patterns = np.unpackbits(packed, axis=1, count=missing.shape[1]).astype(bool)
    covered = counts * patterns.sum(1)
    useful = np.count_nonzero(covered > max(missing.shape[1] ** 2 - SHORT_AXIS**2, 0) / 24)
    best = np.argsort(-covered, kind="stable")[: min(MOST_PATTERNS - 1, useful)]
    return np.concatenate([np.zeros((1, missing.shape[1]), bool), patterns[best]])


def _cut_into_blocks(of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest blocks whose padding adds at most a quarter to the rows."""
    rows, counts = len(of_row), np.bincount(of_row)
    size = next((s for s in BLOCK_SIZES if (-counts % s).sum() <= rows / 4), BLOCK_SIZES[-1])
    size = agreed("block", size)
    padded = [
        np.pad(np.flatnonzero(of_row == index), (0, -count % size), constant_values=rows)
        for index, count in enumerate(counts)
    ]
    blocks = np.concatenate(padded).reshape(-1, size)
    spare = (0, agreed("blocks", round_up(len(blocks), 8)) - len(blocks))
    return np.pad(blocks, (spare, (0, 0)), constant_values=rows), np.pad(
        of_row[blocks[:, 0]], spare
    )
