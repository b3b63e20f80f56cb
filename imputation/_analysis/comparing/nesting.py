"""Finding which of a full model's terms a reduced model lacks.

Two terms are the same if they multiply the same column of numbers in the same equation, whatever
they are called. Names decide only where there is no such column to compare, and never names
such as `x1` that a library made up from a position.
"""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..estimates import UnreadableResult, is_a, unwrapped

AUTOMATIC = re.compile(r"(?<![^\W_])(?:x\d+|x_re\d+|precision-\d+)(?![^\W_])|^c?\d+$")


class FittedTerm(NamedTuple):
    """One parameter: its name, and if it is a coefficient, its equation and design column."""

    name: Hashable
    is_automatic: bool
    equation: Hashable = None
    column: Any = None


class ModelTerms(NamedTuple):
    """A model's terms, and its outcome and offset if the fit gives access to them."""

    terms: list[FittedTerm]
    outcome: np.ndarray | None = None
    offset: Any = 0.0


def describe(result: Any, names: pd.Index, table: pd.DataFrame) -> ModelTerms:
    """Return the terms of what an analysis of `table` returned."""
    fit = unwrapped(result)
    margins = is_a(fit, "DiscreteMargins", "GEEMargins")
    model: Any = getattr(fit.results if margins else fit, "model", None)
    real_names = set(map(str, table.columns))
    has_design = is_a(model, "Model")
    if has_design and isinstance(getattr(model.data, "orig_exog", None), np.ndarray):
        real_names = set()  # its x1 is not the table's x1
    columns = _design_columns(model, names) if has_design and not margins else {}
    terms = [
        FittedTerm(name, _is_automatic(name, real_names), *columns.get(position, ()))
        for position, name in enumerate(names)
    ]
    if isinstance(names, pd.RangeIndex):
        terms = [term._replace(is_automatic=True) for term in terms]
    if not has_design:
        return ModelTerms(terms)
    offsets = [getattr(model, name, None) for name in ("offset", "exposure")]
    offset = sum(np.asarray(part, float) for part in offsets if part is not None)
    return ModelTerms(terms, np.asarray(model.endog), offset)


def _is_automatic(name: Hashable, real_names: set[str]) -> bool:
    if isinstance(name, tuple):  # the other part names an equation or an outcome's level
        return any(_is_automatic(part, real_names) for part in name if not str(part).isdigit())
    return any(word not in real_names for word in AUTOMATIC.findall(str(name)))


def _design_columns(model: Any, names: pd.Index) -> dict[int, tuple[Hashable, np.ndarray]]:
    """Return the equation and design column of each coefficient, by its position in `names`."""
    design: Any = getattr(model, "exog", None)
    if np.ndim(design) != 2:
        return {}
    design = np.asarray(design, float)

    def block(start: int, equation: Hashable, matrix: Any) -> dict[int, Any]:
        return {start + j: (equation, column) for j, column in enumerate(np.transpose(matrix))}

    if is_a(model, "TimeSeriesModel", "VAR"):  # their regressors lie among the other parameters
        labels = model.data.xnames if is_a(model, "MLEModel") else []
        by_name = dict(zip(labels, design.T, strict=False))
        return {j: (None, by_name[name]) for j, name in enumerate(names) if name in by_name}
    if names.nlevels == 2:
        outcomes = len(names) // design.shape[1]
        return {j: (name[1], design[:, j // outcomes]) for j, name in enumerate(names)}
    if is_a(model, "GenericZeroInflated"):
        return block(0, "zeros", model.exog_infl) | block(model.k_inflate, None, design)
    if is_a(model, "HurdleCountModel"):
        start = sum(str(name).startswith("zm_") for name in names)
        return block(0, "zeros", design) | block(start, None, design)
    columns = block(0, None, design)
    if is_a(model, "BetaModel"):
        columns |= block(design.shape[1], "precision", model.exog_precision)
    if is_a(model, "MixedLM") and model.k_re:
        pairs = zip(*np.tril_indices(model.k_re), strict=True)
        for position, (i, j) in enumerate(pairs, design.shape[1]):
            product = model.exog_re[:, i] * model.exog_re[:, j]
            columns[position] = ("variance" if i == j else "covariance", product)
    return columns


def tested_terms(full: ModelTerms, reduced: ModelTerms) -> np.ndarray:
    """Return a mask of the full model's terms that the reduced one lacks."""
    if same_rows(full, reduced):
        if not _equal(full.outcome, reduced.outcome):
            raise DataError("the two models must have the same outcome, in the same rows")
        if not _equal(full.offset, reduced.offset):
            raise DataError("the two models must have the same offset")
    tested = np.ones(len(full.terms), bool)
    foreign = []
    for term in reduced.terms:
        position = _position(term, full.terms)
        if position is None or not tested[position]:
            foreign.append(term.name)
        else:
            tested[position] = False
    if foreign:
        raise DataError(
            f"the reduced model must lie within the full one, but has {listing(foreign)}, which "
            "the full one lacks or defines otherwise"
        )
    if not tested.any():
        raise DataError("the two models have the same terms, so there is nothing to test")
    return tested


def same_rows(full: ModelTerms, reduced: ModelTerms) -> bool:
    """Return whether both fits give access to their outcomes, and have equally many rows."""
    if full.outcome is None or reduced.outcome is None:
        return False
    return len(full.outcome) == len(reduced.outcome)


def _position(term: FittedTerm, candidates: list[FittedTerm]) -> int | None:
    """Return where `term` is among the candidates, or `None`. Refuse to guess."""

    def comparable(other: FittedTerm) -> bool:
        both = term.column is not None and other.column is not None
        return both and np.shape(term.column) == np.shape(other.column)

    namesakes_first = sorted(enumerate(candidates), key=lambda pair: pair[1].name != term.name)
    for position, other in namesakes_first:
        if comparable(other):
            if other.equation == term.equation and _equal(term.column, other.column):
                return position
        elif other.name == term.name and not (term.is_automatic or other.is_automatic):
            return position
    if term.is_automatic and not any(map(comparable, candidates)):
        raise UnreadableResult(
            f"the reduced model's term {listing([term.name])} is named by its position, so it "
            "cannot be found in the full model; fit both from formulas or DataFrames, or return "
            "Series with the terms' names"
        )
    return None


def _equal(first: Any, second: Any) -> bool:
    """Return whether two arrays agree but for rounding, measured against their spread."""
    if np.ndim(first) and np.ndim(second) and np.shape(first) != np.shape(second):
        return False
    first, second = np.asarray(first, float), np.asarray(second, float)
    return bool(np.allclose(first, second, rtol=1e-13, atol=1e-9 * np.ptp(first)))
