"""Recognising a column that names clusters, such as schools or persons seen several times.

Rows that share its value must be more alike than others. In a column of numbers, that must hold
beside the rows of the neighbouring values too, or an age or a dose would pass. What is found
only prompts advice and changes no imputation, so the words in a column's name may count.
"""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.special import fdtrc

from ..._core.series import as_floats, holds_numbers, is_missing, is_whole
from ..columns import Column, Numbers
from ..encoding import Encoding
from ..kinds import ID_NAME
from .column_names import words

LEAST_CLUSTERS, LEAST_UNNAMED_CLUSTERS = 8, 20  # with and without a name that says what they are
LEAST_MEAN_SIZE, LARGEST_SHARE = 1.3, 0.3
LEAST_CORRELATION = 0.03
FALSE_ALARM = 1e-4
MOST_ROWS = 20_000

# Quantities in units of their own, which identify nobody.
MEASURE = words(
    "age years yrs months days hours hrs minutes duration wait weight wt mass kg lb lbs height "
    "length cm mm km miles distance speed temp temperature pressure pulse heart bpm iq income "
    "salary wage price cost amount revenue sales population count"
)
# Places in a sequence, which look like serial numbers but carry information.
ORDER = words(
    "year yr wave rank ranking time t period day week month quarter round visit trial order "
    "position place step dose date"
)
# What an identifier names, or is called.
UNIT = words(
    "respondent subject participant patient person individual household case record serial key "
    "code no nr num number"
)
# What a cluster of rows is called.
CLUSTER = words(
    "cluster psu school class classroom teacher pupil student hospital clinic centre center site "
    "ward doctor firm company plant village district county household family litter herd subject "
    "participant patient person respondent individual interviewer child animal pig rat mouse"
)


def find_cluster_ids(table: Encoding, skipped: Collection[Hashable] = ()) -> dict[Hashable, tuple]:
    """Return, by the name of each such column, the column that its rows most share, and its ICC.

    Of columns that divide the rows in the same way, only the first is returned. Nor is a number
    without the name of a cluster, if it is a property of another's clusters, such as their size.
    """
    found = {}
    partitions: list[np.ndarray] = []
    for column in sorted(table.columns, key=lambda column: not _is_named(column)):
        if column.name in skipped or (clusters := _clusters(column)) is None:
            continue
        partition = pd.factorize(clusters)[0]
        is_property = holds_numbers(column.source) and not _is_named(column)
        if any(
            np.array_equal(partition, earlier)
            or (is_property and pd.Series(partition).groupby(earlier).nunique().max() == 1)
            for earlier in partitions
        ):
            continue
        others = [each for each in table.modelled if each is not column and len(each.gaps)]
        if resemblance := _resemblance(clusters, others, has_order=_may_have_order(column)):
            found[column.name] = resemblance
            partitions.append(partition)
    return found


def _is_named(column: Column) -> bool:
    return _is_called_an_id(column) or bool(words(column.name) & CLUSTER)


def _is_called_an_id(column: Column) -> bool:
    name = str(column.name)
    return bool(ID_NAME.search(name)) or name.lower() in {f"{word}id" for word in CLUSTER | UNIT}


def _may_have_order(column: Column) -> bool:
    """Return whether neighbouring values may be alike, as they are if `school` counts years."""
    return not (
        _is_called_an_id(column) or (_is_named(column) and not holds_numbers(column.source))
    )


def _clusters(column: Column) -> np.ndarray | None:
    """Return each row's cluster, numbered in sorted order, if the values could be ids."""
    source, is_named = column.source, _is_named(column)
    if len(column.gaps) or is_missing(source).any() or source.dtype.kind in "mM":
        return None
    if holds_numbers(source):
        numbers = as_floats(source)
        distinct, clusters = np.unique(numbers, return_inverse=True)
        is_measure = words(column.name) & (MEASURE | ORDER) and not _is_called_an_id(column)
        is_serial = len(distinct) > 0.8 * np.ptp(distinct)
        is_code = (
            is_named or is_serial or words(column.name) & UNIT or column.choice.kind == "ignore"
        )
        if is_measure or not (is_code and is_whole(distinct)):
            return None
    elif isinstance(source.dtype, pd.CategoricalDtype) or types.is_string_dtype(source):
        clusters = pd.factorize(source, sort=True)[0]
    else:
        return None
    sizes = np.bincount(clusters)
    least = LEAST_CLUSTERS if is_named else LEAST_UNNAMED_CLUSTERS
    repeats = sizes.mean() >= LEAST_MEAN_SIZE and sizes.max() <= LARGEST_SHARE * len(clusters)
    return clusters if len(sizes) >= least and repeats else None


def _resemblance(clusters: np.ndarray, others: list[Column], has_order: bool) -> tuple | None:
    """Return the column with the largest intraclass correlation that is beyond chance, and that."""
    rows = np.argsort(clusters, kind="stable")[:MOST_ROWS]
    found = []
    for column in others:
        if isinstance(column, Numbers):
            scores = pd.Series(column.amounts[rows]).rank()
        else:
            codes = column.codes()[rows]
            commonest = np.bincount(codes[codes >= 0], minlength=1).argmax()
            scores = pd.Series(codes if column.choice.kind == "ordinal" else codes == commonest)
            scores = scores.astype(float).mask(codes < 0)
        correlation, p_value = _intraclass(scores, clusters[rows], has_order)
        if correlation >= LEAST_CORRELATION and p_value * len(others) < FALSE_ALARM:
            found.append((column.name, correlation))
    # A column that is constant within the clusters says less than one that only tends to be.
    return max(found, key=lambda pair: (pair[1] < 1, pair[1]), default=None)


def _intraclass(scores: pd.Series, clusters: np.ndarray, has_order: bool) -> tuple[float, float]:
    """Return the one-way analysis of variance's intraclass correlation, and its p-value.

    If the clusters may have an order, their means are compared in adjacent pairs.
    """
    cells = scores.groupby(clusters).agg(["mean", "var", "count"]).query("count > 0")
    means, counts = cells["mean"].to_numpy(), cells["count"].to_numpy()
    within_df = counts.sum() - len(counts)
    if len(counts) < LEAST_CLUSTERS or within_df < LEAST_CLUSTERS:
        return 0.0, 1.0
    within = (cells["var"] * (counts - 1)).sum() / within_df
    if has_order:
        sizes = 2 / (1 / counts[1:] + 1 / counts[:-1])
        between, df = np.mean(sizes * np.diff(means) ** 2) / 2, 2 * len(sizes) / 3
    else:
        sizes, df = counts, len(counts) - 1
        between = counts @ (means - np.average(means, weights=counts)) ** 2 / df
    if between <= within:
        return 0.0, 1.0
    correlation = (between - within) / (between + (sizes.mean() - 1) * within)
    return correlation, fdtrc(df, within_df, between / max(within, 1e-12 * between))
