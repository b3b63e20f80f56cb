"""The shifts at which an analysis's conclusion changes (Yan, Lee and Li, 2009)."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, nearest
from .._rules.conditions import in_words
from .shifts import FACTOR

MOST_TRIALS = 5  # of the secant search between the two shifts around a tipping point


class Axis(NamedTuple):
    """One column, in one group of rows, with the shifts to try."""

    column: Hashable
    rows: Any
    level: Any
    factor: bool
    shifts: list[float]

    @property
    def label(self) -> str:
        level = f" = {self.level}" * (self.level is not None)
        where = "" if self.rows is None else f" where {in_words(self.rows)}"
        return f"{self.column}{level}{where}"

    def change(self, shift: float) -> dict[Hashable, Any]:
        """Return the argument of `Imputations.shift`."""
        key = FACTOR if self.factor else self.level
        return {self.column: shift if key is None else {key: shift}}

    def apply(self, result: Any, shift: float) -> tuple[Any, float]:
        """Return an `Imputations` under one shift, and the mean shift that its cells got."""
        moved, shares = result._shifted(self.change(shift), self.rows)
        null = float(self.factor)
        return moved, null + shares[self.column] * (shift - null)


class Trial(NamedTuple):
    """One shift as it was asked for and as it was achieved, and the term's pooled row under it."""

    shift: float
    achieved: float
    pooled: pd.Series


def read_axes(column: Any, shifts: Any, rows: Any, level: Any, factor: Any) -> list[Axis]:
    """Return one axis, or two if some argument is a list of two."""
    if isinstance(shifts, str) or not isinstance(shifts, Iterable):
        raise TypeError(f"shifts must be a list of numbers, or two such lists, not {shifts!r}")
    shifts = list(shifts)
    by_axis = [shifts] if all(isinstance(each, Real) for each in shifts) else shifts
    lists = [
        each if isinstance(each, list | tuple) else [each] for each in (column, rows, level, factor)
    ]
    lists.append([sorted({float(shift) for shift in each}) for each in by_axis])
    count = max(map(len, lists))
    if count > 2 or not all(lists) or min(map(len, lists[-1])) < 2:
        raise ValueError(
            "a tipping point needs one or two columns or groups of rows, each with several shifts"
        )
    axes = [Axis(*(each[min(k, len(each) - 1)] for each in lists)) for k in range(count)]
    if len({(axis.label, np.asarray(axis.rows).tobytes()) for axis in axes}) < count:
        raise ValueError("a grid needs two different columns, levels or groups of rows")
    return axes


def tipping_table(
    result: Any, axes: Sequence[Axis], pool: Callable[[Any], pd.DataFrame], term: Any, alpha: float
) -> pd.DataFrame:
    """Pool one term under every shift, and mark where the conclusion differs from the unshifted.

    `result` is an `Imputations`, and `pool` analyses one.
    """
    plain = pool(result)
    if term not in plain.index:
        raise DataError(f"the analysis has no term {term!r}; {nearest(term, plain.index)}")

    def conclusion(row: pd.Series) -> float:
        return np.sign(row["statistic"]) * (row["p_value"] < alpha)

    *outer, inner = axes

    def trial_at(base: Any, shift: float) -> Trial:
        moved, achieved = inner.apply(base, shift)
        return Trial(shift, achieved, pool(moved).loc[term])

    rows, achieved, points = [], [], []
    for first in itertools.product(*(axis.shifts for axis in outer)):
        base, *first_achieved = outer[0].apply(result, *first) if outer else (result,)
        trials = [trial_at(base, shift) for shift in inner.shifts]
        for low, high in itertools.pairwise(trials):
            sides = {conclusion(low.pooled), conclusion(high.pooled)}
            for side in sides - {0} if len(sides) > 1 else ():
                refine = None if outer else partial(trial_at, base)
                asked, made = _crossing(low, high, side, alpha, refine)
                points.append(
                    ((*first, asked), (*first_achieved, made)) if outer else (asked, made)
                )
        rows += [trial.pooled for trial in trials]
        achieved += [(*first_achieved, trial.achieved) for trial in trials]
    names = ["achieved_1", "achieved_2"] if outer else ["achieved"]
    table = pd.DataFrame(achieved, columns=names).join(pd.DataFrame(rows).reset_index(drop=True))
    labels = [axis.label for axis in axes]
    grid = pd.MultiIndex.from_product([axis.shifts for axis in axes], names=labels)
    table.index = grid if outer else pd.Index(inner.shifts, name="shift")
    table["tipped"] = [conclusion(row) != conclusion(plain.loc[term]) for row in rows]
    table.attrs = {
        "tipping_points": [asked for asked, _ in sorted(points)],
        "achieved_tipping_points": [made for _, made in sorted(points)],
        "term": term,
        "shifted": labels,
        "alpha": alpha,
    }
    return table


def points_in_words(table: pd.DataFrame, digits: int) -> list[str]:
    """Return each tipping point of one axis as text, with the shift achieved if that differs."""
    pairs = zip(table.attrs["tipping_points"], table.attrs["achieved_tipping_points"], strict=True)
    texts = ((f"{asked:.{digits}g}", f"{made:.{digits}g}") for asked, made in pairs)
    return [asked if asked == made else f"{asked} (achieved {made})" for asked, made in texts]


def _crossing(
    low: Trial, high: Trial, side: float, alpha: float, trial_at: Callable[[float], Trial] | None
) -> tuple[float, float]:
    """Return the shift at which the test turns, as asked for and as achieved.

    It is interpolated between two trials. Given `trial_at`, further trials first narrow them down.
    """
    from scipy import stats  # slow to import

    def excess(trial: Trial) -> float:
        return side * trial.pooled["statistic"] - stats.t.isf(alpha / 2, trial.pooled["df"])

    for _ in range(MOST_TRIALS):
        part = excess(low) / (excess(low) - excess(high))
        shift = low.shift + part * (high.shift - low.shift)
        if trial_at is None:
            return float(shift), float(low.achieved + part * (high.achieved - low.achieved))
        if abs(excess(middle := trial_at(float(shift)))) < 1e-3:
            break
        low, high = (middle, high) if (excess(middle) > 0) == (excess(low) > 0) else (low, middle)
    return middle.shift, middle.achieved
