"""Recognising a column of numbers as identifiers by its values, whatever it is called.

Times and ranks look the same as serial numbers. To model an identifier costs little, whereas to
pass a predictor through biases the imputations, so a column that predicts another is modelled.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from ..._core.series import as_floats, holds_numbers, is_missing, is_whole
from ..kinds import FEW_VALUES, ID_NAME, UNBOUNDED, Choice, is_row_number
from .date_formats import YEARS
from .relations import relations

LEAST_NEIGHBOURS = 14  # pairs one step apart, beside which an amount would have about 7 ties
LONG, LONG_WITH_GAPS = 1e5, 1e7  # the least median of random labels, whose gaps will stay
OLDEST = 120  # up to which runs of equal values may be those of a file sorted by age
FALSE_RELATION = 0.01  # the chance that an identifier is taken to be related to some column


def find_identifiers(data: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Choice]:
    """Return the kinds of those named columns whose values look like identifiers.

    Such a column is passed through unless it is related to another column beyond chance. A name
    like `personid` is believed even then.
    """
    numbers = {name: as_floats(data[name]) for name in names if holds_numbers(data[name])}
    alike = {
        name: values
        for name, values in numbers.items()
        if not ID_NAME.search(str(name)) and _looks_like_identifiers(values)
    }
    others = data.drop(columns=[n for n in data.columns if n in alike or ID_NAME.search(str(n))])
    choices: dict[Hashable, Choice] = {}
    for name, values in alike.items():
        what = "a row number" if is_row_number(values) else "an identifier"
        found = (each.name for each in relations(values, others) if each.p_value < FALSE_RELATION)
        if (related := next(found, None)) is None:
            choices[name] = Choice("ignore", what)
        elif str(name).endswith("id") or (
            is_row_number(values) and _ends_in_its_gaps(data[related])
        ):
            advice = "declare it 'continuous' to use it"
            choices[name] = Choice("ignore", f"{what}, though related to {related!r}; {advice}")
        else:
            reason = f"like {what}, but related to {related!r}"
            choices[name] = Choice("continuous", reason, bounds=UNBOUNDED)
    return choices


def _looks_like_identifiers(values: np.ndarray) -> bool:
    """Return whether these are over 20 whole numbers, not years, and serial or long and even."""
    seen = values[~np.isnan(values)]
    distinct = np.unique(seen)
    if len(distinct) <= FEW_VALUES[-1][0] or not 0 <= distinct[0] <= distinct[-1] < np.inf:
        return False
    if not is_whole(distinct) or YEARS[0] <= distinct[0] <= distinct[-1] <= YEARS[1]:
        return False
    is_complete = len(seen) == len(values)
    ties = 0 if is_complete and _repeats_by_design(values) else len(seen) - len(distinct)
    is_long = np.median(distinct) >= (LONG if is_complete else LONG_WITH_GAPS)
    return ties <= 0.01 * len(seen) and (
        _is_serial(distinct, ties) or (is_long and _is_even(distinct))
    )


def _repeats_by_design(values: np.ndarray) -> bool:
    """Return whether each value is in one run of rows, or all are equally frequent.

    A person's number repeats so over visits. Runs of small numbers may be ages in a sorted file.
    """
    distinct, counts = np.unique(values, return_counts=True)
    in_runs = np.count_nonzero(np.diff(values)) == len(distinct) - 1
    return bool((in_runs and distinct[-1] > OLDEST) or np.ptp(counts) == 0)


def _is_serial(distinct: np.ndarray, ties: int) -> bool:
    """Return whether many values are one step apart though hardly any are equal.

    Amounts that fall on neighbouring values also fall on the same one, half as often.
    """
    steps = np.diff(distinct)
    return bool(np.count_nonzero(steps == steps.min()) >= LEAST_NEIGHBOURS + 10 * ties)


def _is_even(distinct: np.ndarray) -> bool:
    """Return whether the values are spread over their range as evenly as random labels are."""
    places = (distinct - distinct[0]) / np.ptp(distinct)
    unevenness = np.abs(places - np.linspace(0, 1, len(places))).max()  # Kolmogorov's distance
    return bool(unevenness < min(0.2, 2 / len(places) ** 0.5))


def _ends_in_its_gaps(column: pd.Series) -> bool:
    """Return whether all the gaps come last, as they do in a table that is sorted by this column.

    A regression on the row number would then put every one of them beyond the observed values.
    """
    missing = is_missing(column)
    return bool(missing[-1] and (missing[1:] >= missing[:-1]).all())
