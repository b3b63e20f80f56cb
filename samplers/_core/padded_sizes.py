"""The lengths to which a kernel pads its arrays, so that several tables share compiled code.

JAX compiles a sweep once for each set of array shapes. A kernel that is given `sizes` pads each
array whose length depends on the data to at least the length listed there.

A key is a length's name and a number, as in "gap list 2": the number tells apart arrays of one
kind within a kernel, counting from one. A key without a number applies to all arrays of that kind.
Saved runs store these keys, so they must not change.
"""

import math
from collections.abc import Mapping

Sizes = dict[str, int]


def round_up(length: int, parts: int = 4) -> int:
    """Round a length up by at most 1 / `parts` of it, so that similar tables get equal lengths."""
    step = 2 ** max(int(length).bit_length() - parts.bit_length(), 0)
    return step * math.ceil(length / step)


def padded_length(sizes: Sizes | None, name: str, needed: int, number: int = 1) -> int:
    """Return the length to give an array: what it needs, or what `sizes` lists if that is more."""
    listed = sizes.get(f"{name} {number}", sizes.get(name, 0)) if sizes else 0
    return max(listed, int(needed))


def numbered(lengths: Mapping[str, int], number: int = 1) -> Sizes:
    """Key some named lengths as those of a kernel's `number`-th array of each kind."""
    return {f"{name} {number}": int(length) for name, length in lengths.items()}


def padded_lengths(sizes: Sizes | None, needed: Mapping[str, int], number: int = 1) -> Sizes:
    """Apply `padded_length` to each of some named lengths. The keys stay without a number."""
    return {name: padded_length(sizes, name, length, number) for name, length in needed.items()}
