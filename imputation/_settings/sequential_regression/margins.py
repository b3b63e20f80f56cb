"""Fixing each ordered column's latent scale, guided by a quick multivariate normal fit.

The sampler then bends these margins further, so they need only be near enough.
"""

import numpy as np
import pandas as pd

from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..._table.transforms.margin_fitting import (
    bent,
    has_heaps,
    log_likelihoods,
    ordinal_margin,
    power_margin,
    reaching,
    straightened,
)
from ..._table.transforms.margins import Margin
from ..._table.transforms.normal_fit import NormalFit, fit_normal
from ..._table.transforms.response_weights import response_counts

# The normal fit takes as many rows as hold this many cells, within these limits.
GUIDE_CELLS, LEAST_GUIDE_ROWS = 30_000, 600
MOST_BENDING_CELLS = 200_000
EM_STEPS = 5
LEAST_GAIN = 0.05  # in log likelihood a row, for which a margin is made straight


def first_margin(column: Column, observed: np.ndarray) -> Margin:
    """Return a column's margin as its own observed values show it."""
    if not isinstance(column, Numbers):
        return ordinal_margin(observed, len(column.labels))
    if len(np.unique(observed)) < 2:  # in a stratum, of a column that varies in the whole table
        observed = np.append(observed, [column.scale.low, column.scale.high])
    least, most = column.support
    return power_margin(observed, (min(least, observed.min()) if column.labels else least, most))


def with_covariate_margins(
    ordered: list[Column],
    indicators: np.ndarray,
    numbers: np.ndarray,
    margins: list[Margin],
    is_first_indicator: np.ndarray,
    is_first: np.ndarray,
) -> list[Margin]:
    """Return the margins with those of an analysis's covariates fitted among themselves.

    Their model does not condition on the outcome, on which their gaps may depend. So each observed
    value is weighted by the inverse of its chance of being observed.
    """
    scores = [margin.scores(each) for margin, each in zip(margins, numbers, strict=True)]
    predictors, places = np.vstack([*scores, indicators]).T, np.flatnonzero(is_first)
    counts = np.ones((len(places), numbers.shape[1]), int)
    margins = list(margins)
    for row, place in zip(counts, places, strict=True):
        if not (is_seen := ~np.isnan(numbers[place])).all():
            row[:] = response_counts(is_seen, np.delete(predictors, place, 1))
            margins[place] = first_margin(ordered[place], np.repeat(numbers[place], row))
    if len(places):
        given = indicators[is_first_indicator], numbers[places], [margins[k] for k in places]
        for place, margin in zip(
            places,
            fit_margins(*given, [False] * len(places), np.isnan(given[1]).any(1), counts)[0],
            strict=True,
        ):
            margins[place] = margin
    return margins


def with_unit_margins(
    table: Encoding,
    ordered: list[Column],
    numbers: np.ndarray,
    margins: list[Margin],
    is_given: list[bool],
) -> tuple[list[Margin], list[np.ndarray], list[bool]]:
    """Fit some margins to each cluster's distinct values, since the repeats would look like heaps.

    Those are the constants', and those of amounts whose values mostly repeat within a unit but
    seldom between units. Also return the values to which each margin is fitted, and which now are.
    """
    margins, is_given = list(margins), list(is_given)
    observed = [each[~np.isnan(each)] for each in numbers]
    for place, column in enumerate(ordered if table.groups else ()):
        labels = table.data[table.constants.get(column.name, table.groups[-1])]
        cells = pd.DataFrame({"label": pd.factorize(labels)[0], "value": numbers[place]}).dropna()
        once = cells.drop_duplicates().value.to_numpy()
        is_sticky = len(cells) >= 2 * len(once) and 3 * len(np.unique(once)) >= len(once)
        if column.name in table.constants or is_sticky:
            observed[place] = once
            if not is_given[place]:
                alone = np.empty((0, len(once))), once[None], [first_margin(column, once)]
                fitted = fit_margins(*alone, [False], np.isnan(numbers[[place]]).any(1))[0]
                margins[place], is_given[place] = fitted[0], True
    return margins, observed, is_given


def fit_margins(
    indicators: np.ndarray,
    numbers: np.ndarray,
    margins: list[Margin],
    is_given: list[bool],
    has_gaps: np.ndarray,
    counts: np.ndarray | None = None,
    width: int = 0,
) -> tuple[list[Margin], np.ndarray, NormalFit]:
    """Bend the margins of columns with gaps or heaps, and let their tails reach the predictions.

    Those that are given stay as they are. `counts` says how many rows each value stands for.
    `width` is that of the whole table, if these columns are a part of one.

    Returns:
        The margins, some rows on their latent scales, and the normal fit to those rows.
    """
    width = width or len(indicators) + len(numbers)
    shuffled = np.random.default_rng(0).permutation(numbers.shape[1])
    guide = np.sort(shuffled[: max(LEAST_GUIDE_ROWS, GUIDE_CELLS // max(width, 1))])
    many = np.sort(shuffled[: max(LEAST_GUIDE_ROWS, MOST_BENDING_CELLS // max(width, 1))])

    def on_latent_scales(margins: list[Margin], rows: np.ndarray) -> np.ndarray:
        scores = [margin.scores(each[rows]) for margin, each in zip(margins, numbers, strict=True)]
        return np.vstack([indicators[:, rows], *scores]).T

    fit = fit_normal(on_latent_scales(margins, guide), EM_STEPS)
    if len(many) > len(guide):
        fit = fit_normal(on_latent_scales(margins, many), 0, fit)
    margins = list(margins)
    for place, each in enumerate(numbers):
        seen, column = ~np.isnan(each[many]), len(indicators) + place
        may_bend = not is_given[place] and len(np.unique(each[many][seen])) > 2
        if may_bend and (has_gaps[place] or has_heaps(margins[place], each[many][seen])):
            repeats = seen * (1 if counts is None else counts[place, many])
            by_row = each[many], fit.means[:, column], fit.sds[:, column]
            margin = bent(margins[place], *(np.repeat(array, repeats) for array in by_row))
            margins[place] = margin.with_ties(each[~np.isnan(each)])

    values = on_latent_scales(margins, guide)
    fit = fit_normal(values, 3, fit)
    if (~np.array(is_given, bool)).any():
        likeliest = _straight_if_likelier(indicators[:, guide], numbers[:, guide], margins, fit)
        likeliest = [
            old if given else new
            for old, new, given in zip(margins, likeliest, is_given, strict=True)
        ]
        if likeliest != margins:
            margins, values = likeliest, on_latent_scales(likeliest, guide)
            fit = fit_normal(values, EM_STEPS, fit)
    predicted_gaps = np.where(np.isnan(values), fit.means, 0).T[len(indicators) :]
    extremes = (predicted_gaps.min(1, initial=0), predicted_gaps.max(1, initial=0))
    by_column = zip(margins, map(reaching, margins, *extremes), is_given, strict=True)
    return [old if given else new for old, new, given in by_column], values, fit


def _straight_if_likelier(
    indicators: np.ndarray, numbers: np.ndarray, margins: list[Margin], fit: NormalFit
) -> list[Margin]:
    """Return no transformation for each column that the others' plain amounts predict better.

    Parts that add up, as in a composition, lose their relation if each is made normal by itself.
    """
    straight = [
        straightened(margin, each[~np.isnan(each)])
        for margin, each in zip(margins, numbers, strict=True)
    ]
    amounts = [margin.latent(each) for margin, each in zip(straight, numbers, strict=True)]
    plain = fit_normal(np.vstack([indicators, *amounts]).T, 2 * EM_STEPS)

    def is_likelier(place: int) -> bool:
        seen = ~np.isnan(numbers[place])
        cells = seen, len(indicators) + place
        old, new = (
            log_likelihoods(
                own[place], numbers[place, seen], its.means[cells], its.sds[cells]
            ).sum()
            for own, its in ((margins, fit), (straight, plain))
        )
        return new - old > LEAST_GAIN * seen.sum()

    return [(straight if is_likelier(place) else margins)[place] for place in range(len(margins))]
