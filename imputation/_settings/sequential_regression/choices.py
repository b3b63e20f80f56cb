"""Making a table's `Specification`, guided by a quick multivariate normal fit."""

from collections.abc import Hashable

import numpy as np

from imputax.models._sequential_regression.bends import PIECES
from imputax.samplers._sequential_regression.rows.turns import LEVEL_MOVES
from imputax.samplers._sequential_regression.state import LONG_ROWS

from ..._table.columns import Categories, Column, SpikedNumbers
from ..._table.encoding import Encoding
from ..._table.transforms.margin_fitting import (
    sampled_pieces,
)
from ..._table.transforms.margins import Margin
from .clumps import find_valley
from .curves import choose_curves
from .guide import fit_guide
from .many_levels import choose_priors, find_many_levels
from .margins import first_margin, with_covariate_margins, with_unit_margins
from .products import screen_curves, screen_products
from .repeats import Repeats, leadership, with_terms
from .sections import MOST_TOGETHER, part_columns
from .sequence import NEARLY_COMPLETE, Stages, choose_sequence
from .specification import Specification, product_count, recorded, split_columns

LEAST_ZEROS = 0.1  # the share below which censoring does little harm, even where it is wrong
ROWS_A_TERM, LEAST_R_SQUARED = 5, 0.1  # for positive amounts to show a pattern of their own
LEAST_POINTS = (
    0.85  # the share of a column's values, in no tie or interval, for it to have outliers
)
PRIOR_SHARE = 0.01
ROWS_FOR_A_FLOOR = (4, 8)  # for each linear term: with which there is none, and all of it


def specify(
    table: Encoding,
    totals: tuple[Hashable, ...],
    two_part: tuple[Hashable, ...] | None,
    stages: Stages = Stages(),  # noqa: B008  it is immutable
    valleys: dict[Hashable, float] | None = None,
) -> Specification:
    """Choose a table's margins, the sequence of its columns, and the products to consider.

    If `two_part` is `None`, the data decide which spikes at zero get a regression of their own, and
    which amounts fall in two clumps. Units' levels take the place of clumps.
    """
    if valleys is None:
        valleys = _valleys(table, stages) if two_part is None and not table.structure else {}
    repeats, rows = Repeats.of(table), len(table.data)
    many = choose_priors(columns_by_effects(table, stages))
    nominal, ordered = split_columns(table, totals, two_part or (), valleys, repeats, many)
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
        first_margins = with_covariate_margins(ordered, centred, numbers, first_margins, *are_first)
    first_margins, observed, is_given = with_unit_margins(
        table, ordered, numbers, first_margins, is_given
    )
    sizes, columns = [*(len(order) - 1 for order in levels), *[1] * len(ordered)], nominal + ordered
    is_wide = len(columns) > MOST_TOGETHER and not repeats
    leads, variables, parting = np.zeros((len(gaps), len(gaps))), np.empty((0, rows)), None
    if repeats or is_wide:
        scores = [margin.scores(each) for margin, each in zip(first_margins, numbers, strict=True)]
        variables = np.vstack([centred, *scores])
    if repeats:
        owns = np.repeat(np.eye(len(gaps)), sizes, 1)
        leads = owns @ leadership(table, variables) @ owns.T
    sequence = choose_sequence(table, nominal, ordered, gaps, stages, leads)
    if is_wide:
        is_analysed = np.array([stages.of(column) < 2 for column in columns])
        is_shared = is_analysed | (gaps == 0)
        sequence = np.argsort(np.lexsort((sequence, ~is_shared)))
        numbered = {column.name: number for number, column in enumerate(columns)}
        by_column = [numbered[column.name] for column in columns], is_shared, is_analysed
        parting = part_columns(variables, *(np.repeat(each, sizes) for each in by_column))
    places, has_gaps = np.repeat(sequence, sizes), gaps[len(nominal) :] > 0
    guide = fit_guide(centred, numbers, first_margins, is_given, has_gaps, shares, places, parting)
    margins, values, may_predict = guide.margins, guide.values, places[:, None] < places
    if parting:
        may_predict &= parting.sectioning.may_predict[: len(places)]
    if two_part is None:
        one_part = {
            *stages.one_part,
            *table.structure,
            *table.derivations.inputs(),
            *table.intervals,
        }
        completed, is_linked = guide.completed, may_predict | may_predict.T
        two_part = tuple(
            column.name
            for place, (column, margin) in enumerate(
                zip(ordered, margins, strict=True), len(shares)
            )
            if isinstance(column, SpikedNumbers)
            and column.name not in one_part
            and _is_two_part(values[:, place], margin, completed[:, is_linked[place]])
        )
        if two_part:
            return specify(table, totals, two_part, stages, valleys)

    shapes, curves = choose_curves(margins, observed)
    is_seen = ~np.isnan(values)
    # An analysis can put a complete column after one with gaps, of which it then has much to say.
    follows_gaps = places > places[is_seen.mean(0) < 1 - NEARLY_COMPLETE].min(initial=len(places))
    informs = ~is_seen.all(0) | follows_gaps & bool(stages.outcomes or repeats)
    most = product_count(len(shares), len(ordered))
    pairs, screened = screen_products(guide, places, may_predict, informs, most)
    sectioning = parting and parting.sectioning._replace(
        curved=screen_curves(guide, may_predict, informs)
    )
    if repeats:
        names = [column.name for column in owners + ordered]
        scores = [margin.scores(each) for margin, each in zip(margins, numbers, strict=True)]
        variables = np.vstack([centred, *scores])
        repeats, pairs = with_terms(repeats, table, variables, names, pairs)
    counts, ties = (~np.isnan(numbers)).sum(1), np.zeros(len(ordered))
    for place, (column, margin) in enumerate(zip(ordered, margins, strict=True)):
        is_sticky = len(observed[place]) < counts[place] and column.name not in table.constants
        ties[place] = rows if is_sticky else np.isin(numbers[place], margin.tied).sum()
    points = (rows - gaps[len(nominal) :] - ties) / np.maximum(counts, 1)
    # Within its intervals nothing shows a column's shape, so a sampled one would only wander.
    return Specification(
        levels=levels,
        shares=shares,
        margins=margins,
        curves=curves,
        shapes=shapes,
        sequence=sequence
        + len(many.names if many else ())
        + len(parting.scores if parting else ()),
        spreads=guide.spreads[len(shares) :],
        slopes=guide.slopes,
        valleys=valleys,
        repeats=repeats,
        many=many,
        level_moves=1 if rows >= LONG_ROWS else LEVEL_MOVES,
        sectioning=sectioning,
        pairs=pairs,
        screened=screened,
        totals=totals,
        two_part=two_part,
        floors=_prior_floors(
            (~np.isnan(np.vstack([indicators, numbers]))).sum(1), shares, may_predict
        ),
        pieces=[
            sampled_pieces(margin, each, 1 if column.name in table.pilots else PIECES)
            for column, margin, each in zip(ordered, margins, observed, strict=True)
        ],
        uneven=True,
        coarse=np.flatnonzero(points < LEAST_POINTS).tolist(),
    )


def columns_by_effects(table: Encoding, stages: Stages) -> list[Categories]:
    """Return the columns of many levels that come first. Under an analysis its own columns must."""
    return [] if stages.covariates or stages.outcomes else find_many_levels(table, stages.ruled)


def _prior_floors(rows: np.ndarray, shares: np.ndarray, may_predict: np.ndarray) -> np.ndarray:
    """Return for each equation the width of a prior that is worth `PRIOR_SHARE` of its rows.

    Such a prior shrinks a main effect by about that share, and collinear terms by more. An equation
    with few rows for each linear term needs the learned shrinkage, and gets a lower floor or none.
    """
    balance = np.r_[4 * shares * (1 - shares), np.ones(len(rows) - len(shares))]
    rows_a_term = rows * balance / np.maximum(may_predict.sum(0), 1)
    return np.interp(rows_a_term, ROWS_FOR_A_FLOOR, (0, 1)) / np.sqrt(
        PRIOR_SHARE * np.maximum(rows, 1)
    )


def _levels_in_model_order(column: Column) -> np.ndarray:
    """Return the commonest level, which needs no utility, and then the others from the rarest."""
    codes = column.codes()
    counts = np.bincount(codes[codes >= 0], minlength=len(column.labels))
    return np.roll(np.argsort(counts, kind="stable"), 1)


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


def _valleys(table: Encoding, stages: Stages) -> dict[Hashable, float]:
    """Return where the amounts with gaps part into two clumps, but for those of an analysis."""
    found = {}
    for column in table.numeric:
        if stages.of(column) == 2 and len(column.gaps) > NEARLY_COMPLETE * len(table.data):
            observed = column.amounts[~np.isnan(column.amounts)]
            found[column.name] = find_valley(first_margin(column, observed), observed)
    return {name: valley for name, valley in found.items() if valley is not None}
