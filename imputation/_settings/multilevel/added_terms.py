"""The terms that join the fixed columns' main effects: curves and products.

Most have a prior that shrinks them unless the data support them. All are defined on the fitted
rows, so new rows get the same functions of their fixed columns.
"""

import itertools
from collections.abc import Collection, Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core.series import holds_numbers
from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from .covariates import covariates

KNOTS, MOST_KNOTS = 6, 12  # of a curve; a column with few values has one at each
MEDIAN = 1.0  # of the prior of a term that is always included, and of the optional ones together
# The coefficients of all outcomes are drawn together, which limits the optional terms' columns.
AFFORDABLE, LEAST_COLUMNS, MOST_COLUMNS = 600, 12, 80
MOST_SCORED_ROWS = 5000
UNSHRUNK = 0.3  # the size of a term that is not shrunk, beside a main effect's covariate


class Term(NamedTuple):
    """Columns of the design whose coefficients share a prior standard deviation."""

    name: str
    fitted: np.ndarray  # fitted rows × columns
    values: np.ndarray  # the same, for the rows that are to be imputed
    median: float | None = MEDIAN  # `None` for the main effects' prior

    def unshrunk(self) -> "Term":
        """Return the term under the main effects' prior, scaled so that an empty cell is tame."""
        factor = UNSHRUNK / self.fitted.shape[1] ** 0.5
        return Term(self.name, self.fitted * factor, self.values * factor, None)


def curves_and_products(
    table: Encoding,
    fixed: Sequence[Hashable],
    slopes: Sequence[Hashable],
    named: Sequence[Sequence[Hashable]],
    planned: Sequence[Collection[Hashable]],
    nonlinear: bool,
    outcomes: int,
) -> tuple[list[Term], int]:
    """Return the terms, and the number of optional ones for which there was no room.

    The `named` interactions are always included. With `nonlinear`, so are the curves in the columns
    that have random `slopes`. The other curves and the pairwise products are optional. A product
    with a column of ordered levels has its straight-line part once more, as a term of its own, so
    that a trend is not shrunk along with the noise about it. The `planned` products, which the
    analysis is sure to have, are not shrunk.
    """
    if not (named or nonlinear):
        return [], 0
    curves, factors, trends = {}, {}, {}
    for name in fixed:
        curves[name], factors[name], trends[name] = _forms(table, name, name in slopes)

    def products(names: Sequence[Hashable]) -> list[list[Term]]:
        whole, trend = ([forms[name] for name in names] for forms in (factors, trends))
        if set(names) in map(set, planned):
            return [[whole[0]._replace(median=None), *whole[1:]]]
        return [whole] + [trend] * any(factors[name] is not trends[name] for name in names)

    terms = [_product(each) for term in named for each in products(term)]
    if not nonlinear:
        return terms, 0
    terms += [curve for name, curve in curves.items() if curve and name in slopes]
    main = _with_intercept([each.values for each in covariates(table.origin, fixed, slopes)], table)
    room = room_for(outcomes, main.shape[1])
    sets = [[curve] for name, curve in curves.items() if curve and name not in slopes]
    pairs = (pair for pair in itertools.combinations(fixed, 2) if {*pair} not in map(set, named))
    sets += [each for pair in pairs for each in products(pair)]
    chosen, left_out = _best_supported(sets, main, table.origin, room)
    median = MEDIAN / max(len(chosen), 1) ** 0.5
    return terms + [_product(each, median) for each in chosen], left_out


def _with_intercept(columns: Sequence[np.ndarray], table: Encoding) -> np.ndarray:
    return np.column_stack([np.ones(len(table.origin.data)), *columns])


def _forms(table: Encoding, name: Hashable, has_slope: bool) -> tuple[Term | None, Term, Term]:
    """Return a column's departures from a line, its form in products, and that form's trend."""
    columns = table.origin.by_name[name], table.by_name[name]
    levels = np.arange(len(columns[0].labels))
    parts = [_by_level(*columns, linalg.helmert(len(levels)).T)] if len(levels) else []
    if not (isinstance(columns[0], Numbers) or (has_slope and holds_numbers(columns[0].source))):
        if columns[0].choice.kind != "ordinal" or len(levels) < 3:
            return None, parts[0], parts[0]
        ranks = (levels - levels.mean())[:, None]
        return None, parts[0], _by_level(*columns, ranks / np.linalg.norm(ranks))
    fitted, values = (covariates(each, [name], [name])[0].values for each in (table.origin, table))
    values = np.clip(values, fitted.min(), fitted.max())  # neither is carried beyond the data
    curve = _curve(str(name), fitted.astype(float), values.astype(float))
    line = Term(str(name), fitted[:, None], values[:, None])
    if isinstance(columns[0], Numbers):
        parts += [line, curve] if curve and has_slope else [line]
    stacked = (np.hstack(arrays) for arrays in zip(*(part[1:3] for part in parts), strict=True))
    factor = Term(str(name), next(stacked), next(stacked))
    return curve, factor, line if curve and has_slope else factor


def _by_level(fitted: Column, column: Column, contrasts: np.ndarray) -> Term:
    """Return orthonormal contrasts of the levels, centred, and with unit variance if balanced."""
    scores = (contrasts - contrasts[fitted.codes()].mean(0)) * len(contrasts) ** 0.5
    return Term(str(fitted.name), scores[fitted.codes()], scores[column.codes()])


def _curve(name: str, fitted: np.ndarray, values: np.ndarray) -> Term | None:
    """Return a natural cubic spline, orthonormal and clear of the line in the fitted rows."""
    from scipy.interpolate import CubicSpline  # slow to import

    knots = np.unique(fitted)
    if len(knots) > MOST_KNOTS:
        knots = np.unique(np.quantile(fitted, np.linspace(0, 1, KNOTS), method="nearest"))
    if len(knots) < 3:
        return None
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    bases = [np.column_stack([np.ones(len(x)), x, spline(x)]) for x in (fitted, values)]
    root = np.linalg.qr(bases[0], mode="r")
    whitening = np.linalg.inv(root * np.sign(np.diag(root))[:, None])[:, 2:] * len(fitted) ** 0.5
    return Term(f"a curve in {name}", bases[0] @ whitening, bases[1] @ whitening)


def _crossed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), arrays)


def _product(factors: Sequence[Term], median: float = MEDIAN) -> Term:
    """Return the product of some terms. It is shrunk only if every factor is."""
    names, fitted, values, medians = zip(*factors, strict=True)
    product = Term(":".join(names), _crossed(fitted), _crossed(values), median)
    return product.unshrunk() if None in medians else product


def _best_supported(
    sets: list[list[Term]], main: np.ndarray, table: Encoding, room: int
) -> tuple[list[list[Term]], int]:
    """Return the products that fit in `room` columns, and the number left out.

    Those with the largest score tests, in least squares fits of the other columns, come first.
    A product that the main effects already hold, as of nested factors, is not counted.
    """
    rows = np.random.default_rng(0).permutation(len(main))[:MOST_SCORED_ROWS]
    axes = linalg.orth(main[rows])
    residuals = _residuals(table, rows, axes)
    widths = [np.prod([factor.fitted.shape[1] for factor in each]) for each in sets]
    scores, too_wide = {}, sum(width > room for width in widths)
    for index in np.flatnonzero(np.array(widths) <= room):
        product = _crossed([factor.fitted[rows] for factor in sets[index]])
        left, singular, _ = np.linalg.svd(product - axes @ (axes.T @ product), full_matrices=False)
        if rank := np.count_nonzero(singular > 1e-4 * len(rows) ** 0.5):
            chi_square = ((left[:, :rank].T @ residuals) ** 2).sum(0).max(initial=0)
            scores[index] = (chi_square - rank) / rank**0.5
    chosen = []
    for index in sorted(scores, key=lambda index: -scores[index]):
        if widths[index] <= room:
            chosen.append(index)
            room -= widths[index]
    return [sets[index] for index in sorted(chosen)], int(too_wide) + len(scores) - len(chosen)


def _residuals(table: Encoding, rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return each number's and level's standardised residuals, with zero for a gap."""
    columns = [*table.values[rows].T]
    for codes, levels in zip(table.codes[rows].T, table.levels, strict=True):
        columns += [np.where(codes < 0, np.nan, codes == level) for level in range(levels)]
    residuals = np.zeros((len(rows), len(columns)))
    for residual, column in zip(residuals.T, columns, strict=True):
        seen = ~np.isnan(column)
        residual[seen] = column[seen] - axes[seen] @ np.linalg.lstsq(axes[seen], column[seen])[0]
    spreads = residuals.std(0)
    return residuals[:, spreads > 1e-3] / spreads[spreads > 1e-3]


def room_for(outcomes: int, taken: int) -> int:
    """Return how many optional columns the design may have, beside those already `taken`."""
    return int(np.clip(AFFORDABLE // max(outcomes, 1) - taken, LEAST_COLUMNS, MOST_COLUMNS))
