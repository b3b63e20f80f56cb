"""Making a table's `Specification`, guided by a quick multivariate normal fit."""

from collections.abc import Collection, Hashable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from imputax.models._sequential_regression.equations import CURVES, PRODUCT_LIMIT

from ..._core.fitters import ridge_solve
from ..._table.columns import Column, Numbers, SpikedNumbers
from ..._table.encoding import Encoding
from ..._table.transforms.margin_fitting import bent, ordinal_margin, power_margin, reaching
from ..._table.transforms.margins import Margin
from ..._table.transforms.normal_fit import RIDGE, NormalFit, fit_normal
from ..._table.transforms.response_weights import response_counts
from .specification import Specification, product_count, recorded, split_columns

# The normal fit takes as many rows as hold this many cells, within these limits.
GUIDE_CELLS, LEAST_GUIDE_ROWS = 30_000, 600
MOST_BENDING_CELLS = 200_000
EM_STEPS = 5
LEAST_ZEROS = 0.1  # the share below which censoring does little harm, even where it is wrong
ROWS_A_TERM, LEAST_R_SQUARED = 5, 0.1  # for positive amounts to show a pattern of their own
NEARLY_COMPLETE = 0.02  # the share of gaps up to which a column goes first in the sequence
PRIOR_SHARE = 0.01
ROWS_FOR_A_FLOOR = (4, 8)  # for each linear term: with which there is none, and all of it
MANY_ROWS = 5000  # from which an analysis's ordered covariates come before its nominal ones


class Stages(NamedTuple):
    """What an analysis asks of the sequence. The columns that it does not name come last.

    Attributes:
        covariates: the columns that come first.
        outcomes: those that follow them.
        margins: the margins that are given, and not to be fitted.
        one_part: the columns whose zeros must not have a regression of their own.
    """

    covariates: Collection[Hashable] = ()
    outcomes: Collection[Hashable] = ()
    margins: Mapping[Hashable, Margin] = MappingProxyType({})
    one_part: Collection[Hashable] = ()

    def of(self, column: Column) -> int:
        return 0 if column.name in self.covariates else 1 if column.name in self.outcomes else 2


def specify(
    table: Encoding,
    totals: tuple[Hashable, ...],
    two_part: tuple[Hashable, ...] | None,
    stages: Stages = Stages(),  # noqa: B008  it is immutable
) -> Specification:
    """Choose a table's margins, the sequence of its columns, and the products to consider.

    Complete columns come first, so that the gaps are modelled given them whatever their own
    distribution. Nominal columns come before ordered ones, whose means they then shift. If
    `two_part` is `None`, the data decide which spikes at zero get a regression of their own.
    """
    (nominal, ordered), rows = split_columns(table, totals, two_part or ()), len(table.data)
    levels = [*map(_levels_in_model_order, nominal)]
    indicators = np.reshape(
        [
            np.where(column.codes() < 0, np.nan, column.codes() == level)
            for column, order in zip(nominal, levels, strict=True)
            for level in order[1:]
        ],
        (-1, rows),
    )
    shares = np.nansum(indicators, 1) / np.maximum((~np.isnan(indicators)).sum(1), 1)
    numbers = np.reshape([recorded(column, column in nominal) for column in ordered], (-1, rows))
    gaps = np.r_[[len(column.gaps) for column in nominal], np.isnan(numbers).sum(1)]
    for column, each in zip(ordered, numbers, strict=True):
        each[:] = table.pilots.get(column.name, each)
    observed = [each[~np.isnan(each)] for each in numbers]
    centred = indicators - shares[:, None]
    owners = [column for column, order in zip(nominal, levels, strict=True) for _ in order[1:]]
    first_margins = [
        stages.margins.get(column.name) or first_margin(column, seen)
        for column, seen in zip(ordered, observed, strict=True)
    ]
    is_given = [stages.of(column) == 0 or column.name in stages.margins for column in ordered]
    if stages.covariates:
        are_first = (
            np.array([stages.of(each) == 0 for each in part], bool) for part in (owners, ordered)
        )
        first_margins = _with_covariate_margins(
            ordered, centred, numbers, first_margins, *are_first
        )
    has_gaps = gaps[len(nominal) :] > 0
    margins, values, fit = _fit_margins(centred, numbers, first_margins, is_given, has_gaps)
    if two_part is None:
        one_part = {*stages.one_part, *table.derivations.inputs(), *table.intervals}
        completed = np.where(np.isnan(values), fit.means, values)
        two_part = tuple(
            column.name
            for place, (column, margin) in enumerate(
                zip(ordered, margins, strict=True), len(shares)
            )
            if isinstance(column, SpikedNumbers)
            and column.name not in one_part
            and _is_two_part(values[:, place], margin, np.delete(completed, place, 1))
        )
        if two_part:
            return specify(table, totals, two_part, stages)

    is_ordered = np.arange(len(gaps)) >= len(nominal)
    stage = np.array([*map(stages.of, nominal + ordered)])
    # With rows enough, a probit's curves in an amount say more than a shift of the amount's mean.
    is_later = is_ordered ^ ((stage == 0) & (rows > MANY_ROWS))
    sequence = np.argsort(np.lexsort((gaps, is_later, gaps > NEARLY_COMPLETE * rows, stage)))
    places = np.repeat(sequence, [*(len(order) - 1 for order in levels), *[1] * len(ordered)])
    pairs, screened = _screen_products(
        values, fit, places, product_count(len(shares), len(ordered)), bool(stages.outcomes)
    )
    return Specification(
        levels=levels,
        shares=shares,
        margins=margins,
        curves=np.clip([len(np.unique(each)) - 2 for each in observed], 0, CURVES).astype(int),
        sequence=sequence,
        spreads=_residual_sds(fit.covariance, places)[len(shares) :],
        pairs=pairs,
        screened=screened,
        totals=totals,
        two_part=two_part,
        floors=_prior_floors((~np.isnan(np.vstack([indicators, numbers]))).sum(1), shares, places),
    )


def _prior_floors(rows: np.ndarray, shares: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return for each equation the width of a prior that is worth `PRIOR_SHARE` of its rows.

    Such a prior shrinks a main effect by about that share, and collinear terms by more. An equation
    with few rows for each linear term needs the learned shrinkage, and gets a lower floor or none.
    """
    balance = np.r_[4 * shares * (1 - shares), np.ones(len(rows) - len(shares))]
    rows_a_term = rows * balance / np.maximum((places[:, None] < places).sum(0), 1)
    return np.interp(rows_a_term, ROWS_FOR_A_FLOOR, (0, 1)) / np.sqrt(
        PRIOR_SHARE * np.maximum(rows, 1)
    )


def _levels_in_model_order(column: Column) -> np.ndarray:
    """Return the commonest level, which needs no utility, and then the others from the rarest."""
    codes = column.codes()
    counts = np.bincount(codes[codes >= 0], minlength=len(column.labels))
    return np.roll(np.argsort(counts, kind="stable"), 1)


def first_margin(column: Column, observed: np.ndarray) -> Margin:
    """Return a column's margin as its own observed values show it."""
    if not isinstance(column, Numbers):
        return ordinal_margin(observed, len(column.labels))
    if len(np.unique(observed)) < 2:  # in a stratum, of a column that varies in the whole table
        observed = np.append(observed, [column.scale.low, column.scale.high])
    least, most = column.support
    return power_margin(observed, (min(least, observed.min()) if column.labels else least, most))


def _is_two_part(scores: np.ndarray, margin: Margin, others: np.ndarray) -> bool:
    """Return whether what predicts a column's positive amounts fails to predict its zeros.

    If the zeros were amounts censored from below (a tobit), and the other columns had the multiple
    correlation R with the positive ones, the zeros' predictions would lie lower by at least 1.6 R
    standard deviations. Under 1.5 R calls for a separate regression (Cragg, 1971).
    """
    zero = margin.scores(np.zeros(1))[0]
    is_positive, is_zero = scores > zero, scores <= zero
    design = np.column_stack([np.ones(len(others)), others])
    rows, terms = design[is_positive].shape
    if rows < ROWS_A_TERM * terms or is_zero.mean() < LEAST_ZEROS or not scores[is_positive].var():
        return False
    predicted = design @ np.linalg.lstsq(design[is_positive], scores[is_positive])[0]
    unexplained = (scores - predicted)[is_positive].var() / scores[is_positive].var()
    r_squared = 1 - unexplained * (rows - 1) / (rows - terms)
    gap = predicted[is_positive].mean() - predicted[is_zero].mean()
    return r_squared > LEAST_R_SQUARED and gap < 1.5 * r_squared**0.5 * predicted.std()


def _with_covariate_margins(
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
            _fit_margins(*given, [False] * len(places), np.isnan(given[1]).any(1), counts)[0],
            strict=True,
        ):
            margins[place] = margin
    return margins


def _fit_margins(
    indicators: np.ndarray,
    numbers: np.ndarray,
    margins: list[Margin],
    is_given: list[bool],
    has_gaps: np.ndarray,
    counts: np.ndarray | None = None,
) -> tuple[list[Margin], np.ndarray, NormalFit]:
    """Bend the margins of the columns with gaps, and let their tails reach what is predicted.

    Those that are given stay as they are. `counts` says how many rows each value stands for.

    Returns:
        The margins, some rows on their latent scales, and the normal fit to those rows.
    """
    width = len(indicators) + len(numbers)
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
        if has_gaps[place] and not is_given[place] and len(np.unique(each[many][seen])) > 2:
            repeats = seen * (1 if counts is None else counts[place, many])
            by_row = each[many], fit.means[:, column], fit.sds[:, column]
            margin = bent(margins[place], *(np.repeat(array, repeats) for array in by_row))
            margins[place] = margin.with_ties(each[~np.isnan(each)])

    values = on_latent_scales(margins, guide)
    fit = fit_normal(values, 3, fit)
    predicted_gaps = np.where(np.isnan(values), fit.means, 0).T[len(indicators) :]
    extremes = (predicted_gaps.min(1, initial=0), predicted_gaps.max(1, initial=0))
    by_column = zip(margins, map(reaching, margins, *extremes), is_given, strict=True)
    return [old if given else new for old, new, given in by_column], values, fit


def _residual_sds(covariance: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return each variable's standard deviation given those before it in the sequence."""
    order = np.argsort(places, kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)] + RIDGE * np.eye(len(order)))
    return np.diag(root)[np.argsort(order)]


def _screen_products(
    values: np.ndarray, fit: NormalFit, places: np.ndarray, most: int, is_staged: bool
) -> tuple[np.ndarray, int]:
    """Rank the products by their largest score test in any later column that has gaps.

    Returns:
        The best pairs, and how many coefficients the other pairs would have had.
    """
    gaps, earlier = np.isnan(values), places[:, None] < places
    completed = np.where(gaps, fit.means, values)
    factors = np.clip(completed, -PRODUCT_LIMIT, PRODUCT_LIMIT)
    strengths = np.zeros(earlier.shape)
    # An analysis can put a complete column after one with gaps, of which it then has much to say.
    informs = (
        gaps.any(0)
        | (places > places[gaps.mean(0) > NEARLY_COMPLETE].min(initial=len(places))) & is_staged
    )
    for column in np.flatnonzero(informs):
        seen, before = ~gaps[:, column], earlier[:, column]
        design = np.column_stack([np.ones(seen.sum()), completed[seen][:, before]])
        response, predictors = completed[seen, column], factors[seen][:, before]
        slopes = ridge_solve(design, design.T @ response, penalty=1)
        weighted = predictors.T * (response - design @ slopes)
        tests = (weighted @ predictors) ** 2 / (weighted**2 @ predictors**2 + 1e-9)
        strengths[np.ix_(before, before)] = np.maximum(strengths[np.ix_(before, before)], tests)
    pairs = np.argwhere(earlier & earlier.any(1))
    pairs = pairs[np.argsort(-strengths[tuple(pairs.T)].round(6), kind="stable")]
    return pairs[:most], int(earlier[pairs[most:, 1]].sum())
