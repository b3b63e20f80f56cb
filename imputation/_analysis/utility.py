"""The utility and the disclosure risk of one synthetic table, measured against the real one."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._core.fitters import logistic_chances
from .._core.series import as_floats, holds_numbers, is_missing

MOST_LEVELS, MOST_PRODUCTS, ROWS_A_TERM = 20, 200, 20  # of the propensity model
NEWTON_STEPS = 25
ALL = "(all)"


def utility_of(
    real: pd.DataFrame, synthetic: pd.DataFrame, drawn: Sequence[Hashable]
) -> pd.DataFrame:
    """Return the propensity-score error of all columns, and of each synthesized one's margin.

    That is the mean of (p − ½)², where p is a logistic regression's chance that a row is synthetic.
    Its null value is (k − 1) / (16 n), if k − 1 terms read a synthesized column and each table has
    n rows (Snoke, Raab, Nowok, Dibben and Slavkovic, 2018).
    """
    both = pd.concat([real, synthetic], ignore_index=True)
    terms = {name: _terms(cells) for name, cells in both.items()}
    kept = [terms[name] for name in both if name not in drawn]
    crossed = (
        (terms[first][:, :1] * terms[second][:, :1])
        for first, second in itertools.combinations(both, 2)
        if first in drawn or second in drawn
    )
    products = itertools.islice(crossed, min(MOST_PRODUCTS, len(real) // ROWS_A_TERM))
    rows: dict[Hashable, dict[str, float]] = {}
    rows[ALL] = _propensity_error(kept, [*(terms[name] for name in drawn), *products])
    for name in drawn:
        distance = _distance(real[name], synthetic[name])
        rows[name] = _propensity_error([], [terms[name]]) | {"distance": distance}
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="column", tupleize_cols=False)
    )


def _terms(cells: pd.Series) -> np.ndarray:
    """Return a column's terms in the propensity model.

    An amount has its normal scores, their squares and an indicator of a blank. Any other column
    has indicators of its levels.
    """
    is_blank = is_missing(cells)
    if holds_numbers(cells) and cells.nunique() > MOST_LEVELS // 2:
        ranks = pd.Series(as_floats(cells)).rank().to_numpy()
        scores = np.nan_to_num(special.ndtri(ranks / (1 + np.count_nonzero(~is_blank))))
        return np.column_stack([scores, scores**2, is_blank])
    return commonest_levels(cells)


def commonest_levels(cells: pd.Series) -> np.ndarray:
    """Return rows × indicators of a column's commonest values, of which a blank may be one."""
    codes = pd.factorize(cells, use_na_sentinel=False)[0]
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:MOST_LEVELS]
    return 1.0 * (codes[:, None] == commonest)


def _propensity_error(given: list[np.ndarray], tested: list[np.ndarray]) -> dict[str, float]:
    """Return the `pmse` of a logistic regression on these terms, and its `null` value.

    The first half of the rows is real. The `given` terms are of kept columns, which are the same
    in both halves, so only the `tested` ones count towards the null value.
    """
    count = len(tested[0])
    base = np.hstack([np.ones((count, 1)), *given])
    design = linalg.orth(np.hstack([base, *tested]), 1e-8) * count**0.5
    is_synthetic = np.arange(count) >= count // 2
    chances = logistic_chances(design, is_synthetic, penalty=0.01, most_steps=NEWTON_STEPS)
    terms = design.shape[1] - linalg.orth(base, 1e-8).shape[1]
    return {
        "pmse": np.mean((chances - 0.5) ** 2),
        "null": terms / (8 * count),
    }


def _distance(real: pd.Series, synthetic: pd.Series) -> float:
    """Return the Kolmogorov distance between two amounts, or the total variation between levels."""
    gaps = real.value_counts(normalize=True).sub(
        synthetic.value_counts(normalize=True), fill_value=0
    )
    if holds_numbers(real):
        return float(gaps.sort_index().cumsum().abs().max())
    return float(gaps.abs().sum() / 2)


def risk_of(
    real: pd.DataFrame, synthetic: pd.DataFrame, keys: Sequence[Hashable]
) -> dict[str, int]:
    """Count the real rows that a synthetic table reproduces, or singles out by its keys."""
    both = pd.concat([real, synthetic], ignore_index=True)

    def cells_of(columns: Sequence[Hashable]) -> tuple[np.ndarray, ...]:
        """Number the combinations of these columns' values.

        Return the real rows' numbers and the synthetic rows', and how often each table has each.
        """
        codes = np.transpose([pd.factorize(both[name])[0] for name in columns])
        ours, theirs = np.split(
            np.unique(codes, axis=0, return_inverse=True)[1].ravel(), [len(real)]
        )
        return ours, theirs, *(np.bincount(each, minlength=len(both)) for each in (ours, theirs))

    ours, _, in_real, in_synthetic = cells_of(list(both))
    is_reproduced, is_unique = in_synthetic[ours] > 0, in_real[ours] == 1
    ours, theirs, in_real, in_synthetic = cells_of(keys)
    is_matched = (in_real[ours] == 1) & (in_synthetic[ours] == 1)
    counts = {
        "rows reproduced": is_reproduced,
        "unique rows reproduced": is_reproduced & is_unique,
        "unique on the keys": in_real[ours] == 1,
        "unique matches on the keys": is_matched,
        "true unique matches": is_matched & (ours == theirs),
    }
    return {name: int(mask.sum()) for name, mask in counts.items()}
