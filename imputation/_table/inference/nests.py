"""Finding the pairs of categorical columns of which one fixes the other, as a town its country.

No row may be an exception, where chance would have made many.
"""

import numpy as np

LEAST_EXCEPTIONS = 50  # that there would be if the two columns were unrelated


def find_nests(codes: np.ndarray) -> list[tuple[int, int]]:
    """Return the indices of each finer and coarser column among rows × columns of level codes.

    Of two that fix each other, the first is the finer. No column comes to fix itself by a chain.
    """
    nests, counts = [], codes.max(0, initial=-1) + 1
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    for fine, own in enumerate(codes.T):
        rows = np.argsort(own, kind="stable")[np.count_nonzero(own < 0) :]
        alike = np.random.default_rng(0).permutation(np.flatnonzero(np.diff(own[rows]) == 0))
        # A few pairs of rows with one level rule out nearly every column, and so save time.
        left, begin = np.flatnonzero(ranks > ranks[fine]), 0
        while len(left) and begin < len(alike):
            pairs = alike[begin : (begin := 4 * begin + 32)]
            first, second = (codes[np.ix_(rows[pairs + k], left)] for k in (0, 1))
            left = left[~((first != second) & (first >= 0) & (second >= 0)).any(0)]
        nests += [
            (fine, int(coarse))
            for coarse in left
            if fixes(own, codes[:, coarse])
            and _by_chance(own, codes[:, coarse]) >= LEAST_EXCEPTIONS
        ]
    return nests


def parents(fine: np.ndarray, coarse: np.ndarray, count: int) -> np.ndarray:
    """Return a coarser code that each of `count` finer levels is seen with, or −1 if none."""
    seen, found = (fine >= 0) & (coarse >= 0), np.full(count, -1)
    levels, rows = np.unique(fine[seen], return_index=True)
    found[levels] = coarse[seen][rows]
    return found


def fixes(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Return whether no finer code is seen with two coarser ones. A gap's code is −1."""
    seen = (fine >= 0) & (coarse >= 0)
    return bool((parents(fine, coarse, fine.max() + 1)[fine[seen]] == coarse[seen]).all())


def _by_chance(fine: np.ndarray, coarse: np.ndarray) -> float:
    """Return the fewest exceptions to be expected if the two columns were unrelated.

    Each row after the first of its finer level could be one, unless it had the same coarser level.
    """
    seen = (fine >= 0) & (coarse >= 0)
    if not seen.any():
        return 0.0
    return (seen.sum() - len(np.unique(fine[seen]))) * (
        1 - np.bincount(coarse[seen]).max() / seen.sum()
    )
