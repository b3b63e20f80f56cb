"""Recognising a column of numbers as identifiers by its values, whatever it is called.

Years, waves and ranks look the same as serial numbers. They are told apart by their names and
ranges, and by being related to the other columns.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..._core.series import as_floats, holds_numbers, is_missing, is_whole
from ..kinds import FEW_VALUES, ID_NAME, UNBOUNDED, Choice, is_row_number
from .column_names import MEASURE, ORDER, UNIT, words

LEAST_NEIGHBOURS = 14  # pairs one step apart, beside which an amount would have about 7 ties
OLDEST = 120  # up to which runs of equal values may be those of a file sorted by age
YEARS = (1800, 2100)
FALSE_RELATION = 1e-3  # the chance that an identifier is taken to be related to some column
MOST_ROWS = 5000  # on which relations are tested


def find_identifiers(data: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Choice]:
    """Return the kinds of those named columns whose values look like identifiers."""
    numbers = {name: as_floats(data[name]) for name in names if holds_numbers(data[name])}
    alike = {
        name: values
        for name, values in numbers.items()
        if not ID_NAME.search(str(name)) and _looks_like_identifiers(values)
    }
    others = data.drop(columns=[n for n in data.columns if n in alike or ID_NAME.search(str(n))])
    choices: dict[Hashable, Choice] = {}
    for name, values in alike.items():
        hints, seen = words(name), values[~np.isnan(values)]
        are_years = YEARS[0] <= seen.min() and seen.max() <= YEARS[1] and not hints & UNIT
        kept = Choice("continuous", bounds=UNBOUNDED)
        if hints & (ORDER | MEASURE) or are_years:
            choices |= {name: kept} if is_row_number(values) else {}
            continue
        what = "a row number" if is_row_number(values) else "an identifier"
        if (related := _related_column(values, others)) is None:
            choices[name] = Choice("ignore", what)
        elif hints & UNIT or str(name).endswith("id") or is_row_number(values):
            # A file is often sorted and then numbered.
            advice = "declare it 'continuous' to use it"
            choices[name] = Choice("ignore", f"{what}, though related to {related!r}; {advice}")
        else:
            choices[name] = kept._replace(reason=f"like {what}, but related to {related!r}")
    return choices


def _looks_like_identifiers(values: np.ndarray) -> bool:
    """Return whether the values are serial numbers, or long numbers drawn at random.

    They may repeat, as a person's number does over visits, if each is in one run of rows or all
    are equally frequent. A column with gaps needs more evidence, since those will stay.
    """
    seen = values[~np.isnan(values)]
    distinct, counts = np.unique(seen, return_counts=True)
    if len(distinct) <= FEW_VALUES[-1][0] or not 0 <= distinct[0] <= distinct[-1] < np.inf:
        return False
    is_complete, steps = len(seen) == len(values), np.diff(distinct)
    in_runs = np.count_nonzero(np.diff(seen)) == len(steps) and distinct[-1] > OLDEST
    is_unique = len(distinct) >= 0.99 * len(seen)
    if not is_whole(distinct) or not (is_unique or in_runs or np.ptp(counts) == 0):
        return False
    # Amounts that fall on neighbouring values also fall on the same one, half as often.
    neighbours = np.count_nonzero(steps == steps.min())
    ties = len(seen) - len(distinct)
    is_serial = neighbours >= LEAST_NEIGHBOURS + 10 * ties * is_unique
    if is_serial and (is_unique or (is_complete and neighbours > len(steps) / 2)):
        return True
    places = (distinct - distinct[0]) / np.ptp(distinct)
    unevenness = np.abs(places - np.linspace(0, 1, len(places))).max()  # Kolmogorov's distance
    is_long = np.median(distinct) >= (1e5 if is_complete else 1e7)
    return bool(
        (is_long or (in_runs and not ties)) and unevenness < min(0.2, 2 / len(places) ** 0.5)
    )


def _related_column(values: np.ndarray, others: pd.DataFrame) -> Hashable | None:
    """Return the column that a cubic in the values' ranks predicts best, if beyond chance.

    Rows that share a value are averaged first, since they need not be independent.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    p_values = []
    for name, column in others.iloc[rows].items():
        means = _scores(column).groupby(values[rows]).mean().dropna()
        if len(means) < 10:
            continue
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(means)), 4, increasing=True))[0]
        centred = (means - means.mean()).to_numpy()
        for explained, total in zip(
            ((basis.T @ centred) ** 2).sum(0), (centred**2).sum(0), strict=True
        ):
            ratio = explained / 3 * (len(means) - 4) / max(total - explained, 1e-12)
            p_values.append((fdtrc(3, len(means) - 4, ratio), name))
    least, name = min(p_values, key=lambda pair: pair[0], default=(1.0, None))
    return name if least * len(p_values) < FALSE_RELATION and p_values else None


def _scores(column: pd.Series) -> pd.DataFrame:
    """Return a column's ranks, or indicators of its levels that have ten rows; NaN for a gap."""
    column, missing = column.reset_index(drop=True), is_missing(column)
    if holds_numbers(column):
        return pd.Series(as_floats(column)).rank().to_frame()
    codes = pd.factorize(column.astype(str).mask(missing))[0]
    common = np.flatnonzero(np.bincount(codes[~missing], minlength=1) >= 10)
    return pd.DataFrame(np.where(missing[:, None], np.nan, codes[:, None] == common))
