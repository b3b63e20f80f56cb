"""The lengths to which a sampler pads its arrays, so that several tables share compiled code.

JAX compiles a sweep once for each set of array shapes. A sampler that is given `sizes` pads each
array whose length depends on the data to at least the length listed there.

A key is a length's name and a number, as in "gap list 2": the number tells apart arrays of one
kind within a sampler, counting from one. A key without a number applies to all arrays of that kind.
Saved runs store these keys, so they must not change.
"""

import math
from collections.abc import Mapping, Sequence

Sizes = dict[str, int]

LEVELS = "levels"  # of each categorical column
ROWS_IN_BLOCKS = "rows in blocks"  # for a sampler that masks spare rows, and needs no blank ones
LATENT_COUNTS = ("utilities", "ordered columns", "products")  # of the sequential regressions
MOST_PATTERNS = 32  # of gaps, that a sampler lists


def padded_sizes(
    rows: int, levels: Sequence[int], numeric: int, ordinal: int, is_rounded: bool
) -> Sizes:
    """Return the lengths that hold any gaps in so many rows, under any model.

    Args:
        rows: the number of rows.
        levels: each categorical column's number of levels.
        numeric: the number of numeric columns.
        ordinal: the number of categorical columns whose levels are in order.
        is_rounded: whether some value stands for an interval around it.
    """
    return {
        **{f"{LEVELS} {j}": count for j, count in enumerate(levels, 1)},
        **dict.fromkeys(("rows", ROWS_IN_BLOCKS), rows),
        **dict.fromkeys(("gap list", "gappy rows", "exposed rows"), round_up(rows)),
        **dict.fromkeys(("gappy cells", "exposed cells"), numeric + ordinal),
        "rounded": int(is_rounded),
        "gappy columns": len(levels),
        "gap patterns": MOST_PATTERNS,
        "axes": round_up(numeric),
    }


def round_up(length: int, parts: int = 4) -> int:
    """Round a length up by at most 1 / `parts` of it, so that similar tables get equal lengths."""
    step = 2 ** max(int(length).bit_length() - parts.bit_length(), 0)
    return step * math.ceil(length / step)


def padded_length(sizes: Sizes | None, name: str, needed: int, number: int = 1) -> int:
    """Return the length to give an array: what it needs, or what `sizes` lists if that is more."""
    listed = sizes.get(f"{name} {number}", sizes.get(name, 0)) if sizes else 0
    return max(listed, int(needed))


def bucketed_length(
    sizes: Sizes | None, name: str, needed: int, number: int = 1, *, parts: int = 1, least: int = 0
) -> int:
    """Pad a length that a table's shape does not bound, such as a number of clusters.

    In a table that shares compiled code, it is raised to `least` and rounded up by at most
    1 / `parts` of it, unless `sizes` lists a length for this very array.
    """
    is_bucketed = sizes and f"{name} {number}" not in sizes
    wanted = round_up(max(needed, least), parts) if is_bucketed else needed
    return padded_length(sizes, name, wanted, number)


def padded_lengths(sizes: Sizes | None, needed: Mapping[str, int], number: int = 1) -> Sizes:
    """Apply `padded_length` to each of some named lengths. The keys stay without a number."""
    return {name: padded_length(sizes, name, length, number) for name, length in needed.items()}
