"""Recognising a column that has one value for each label of a group, as a person has one sex."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy.special import kl_div

from ..._core.series import is_missing
from .nests import fixes

CHANCE = 0.005  # that a column which varies freely would look as constant


def codes_of(column: pd.Series) -> np.ndarray:
    """Number a column's values in order of appearance, with −1 for a gap."""
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # lists or the like
        codes = pd.factorize(column.astype(str))[0]
    return np.where(is_missing(column), -1, codes)


def find_constants(
    columns: Mapping[Hashable, np.ndarray], groups: Mapping[Hashable, np.ndarray]
) -> dict[Hashable, Hashable]:
    """Return, for each column that has one, the coarsest group within which it never varies.

    Both columns and groups are given as codes.
    """
    finest_first = sorted(groups, key=lambda name: -groups[name].max())
    found: dict[Hashable, Hashable] = {}
    for name, codes in columns.items():
        for group in finest_first:
            members, values = groups[group], codes
            if name in found and fixes(finer := groups[found[name]], members):
                # A finer group's rows repeat one value, which counts once.
                rows = np.lexsort([codes < 0, finer])
                rows = rows[np.unique(finer[rows], return_index=True)[1]]
                members, values = members[rows], codes[rows]
            if is_constant(values, members):
                found[name] = group
    return found


def is_constant(codes: np.ndarray, members: np.ndarray) -> bool:
    """Return whether no label of a group is seen with two values, where chance would show some.

    The evidence is of two kinds: values that repeat within a label, and repeats that are lacking
    because each label's value was recorded once.
    """
    seen = codes >= 0
    if len(np.unique(codes[seen])) < 2 or not fixes(members, codes):
        return False
    firsts = codes[seen][np.unique(members[seen], return_index=True)[1]]
    repeats = seen.sum() - len(firsts)
    coincidence = ((np.bincount(firsts) / len(firsts)) ** 2).sum()
    return bool(repeats * np.log(coincidence) - lacking_repeats(seen, members) < np.log(CHANCE))


def lacking_repeats(seen: np.ndarray, members: np.ndarray) -> float:
    """Return −log of the chance that gaps at random would leave so few labels a second value.

    It is Chernoff's bound for a Poisson count.
    """
    sizes, share = np.bincount(members), seen.mean()
    expected = (sizes * share - 1 + (1 - share) ** sizes).sum()
    repeats = seen.sum() - len(np.unique(members[seen]))
    return float(kl_div(repeats, expected)) if repeats < expected else 0.0
