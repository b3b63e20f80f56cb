"""Solving a recorded derived value for its one missing input, and finding contradictions."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression

from .._core.series import holds_numbers
from .._formulas.parsing import as_operand
from .._table.derivations import Derivations, Operands
from .._table.derived_limits import hides_sign
from .._table.limit_search import MOST_POINTS
from .._table.transforms.scale import HEAP_ROWS, HEAP_SHARE

NARROW = 0.25  # of an input's standard deviation: the most that rounding may leave a solved cell

Faults = dict[int, list[Hashable]]  # for a row, the derived columns that it contradicts


def solve(
    derivations: Derivations,
    data: pd.DataFrame,
    operands: Operands,
    passed_through: Sequence[Hashable],
) -> tuple[dict[Hashable, np.ndarray], Faults]:
    """Fill in `operands` the cells that follow from recorded derived values. Return the positions
    of those cells, and the rows that contradict a derived column.
    """
    solved: dict[Hashable, np.ndarray] = {}
    is_impossible = {name: np.zeros(len(data), bool) for name in derivations.by_name}
    count = -1
    while count < (count := sum(map(len, solved.values()))):
        for name, expression in derivations.expressions.items():
            unknowns, ends = derivations.unknowns(name, operands), derivations.ends(name, operands)
            is_single = (np.sum([*unknowns.values()], 0) == 1) & ~np.isnan(operands[name])
            for column, gaps in () if expression.is_test else unknowns.items():
                rows = np.flatnonzero(gaps & is_single)
                if (
                    not len(rows)
                    or column in passed_through
                    or not holds_numbers(data[column])
                    or hides_sign(expression, column, operands)
                ):
                    continue
                given = {each: cells[rows] for each, cells in operands.items()}
                values, is_impossible[name][rows] = solution(
                    expression, column, given, ends[:, rows], as_operand(data[column])
                )
                operands[column][rows] = values
                solved[column] = np.union1d(solved.get(column, rows[:0]), rows[~np.isnan(values)])
    faults: Faults = {}
    for name, expression in derivations.expressions.items():
        values, (low, high) = expression.evaluate(operands), derivations.ends(name, operands)
        derivation = derivations.by_name[name]
        is_faulty = is_impossible[name] | (values < low) | (values > high)
        is_faulty |= (operands[name] < derivation.least) | (operands[name] > derivation.most)
        for row in np.flatnonzero(is_faulty).tolist():
            faults.setdefault(row, []).append(name)
    return {name: rows for name, rows in solved.items() if len(rows)}, faults


def solution(
    expression: Expression, name: Hashable, given: Operands, ends: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve an expression for one input, to as few decimals as keep it within its `ends`.

    Returns:
        The values, NaN where the ends leave them open; and where the input could not have them.
    """
    observed = np.unique(cells[~np.isnan(cells)])
    targets = [*ends, ends.mean(0)]
    if name in expression.solvable():
        low, high, exact = (expression.solutions(given, target)[name] for target in targets)
    else:
        low, high, exact = (
            _fractional_solution(expression, name, given, target, observed) for target in targets
        )

    def fits(values: np.ndarray) -> np.ndarray:
        results = expression.evaluate(given | {name: values})
        return (results >= ends[0]) & (results <= ends[1])

    is_whole, is_scale = (
        (observed % 1 == 0).all(),
        0 < len(observed) <= MOST_POINTS and len(observed) < np.isfinite(cells).sum() / 3,
    )
    spread = np.nanstd(cells) if len(observed) > 1 else np.inf
    with np.errstate(invalid="ignore"):
        is_narrow = (np.abs(high - low) <= max(NARROW * spread, 1.01 * is_whole)) & fits(exact)
    is_narrow |= np.isnan(low) & fits(exact)  # a root, just above zero
    least, most = 0 if len(observed) and observed[0] >= 0 else -np.inf, np.inf
    if is_scale:  # an end that many rows lie on is the end of a rating scale
        is_end = [
            np.sum(cells == end) >= max(HEAP_ROWS, HEAP_SHARE * len(cells))
            for end in observed[[0, -1]]
        ]
        least, most = np.where(is_end, observed[[0, -1]], [least, most])
    first = next((k for k in range(13) if np.allclose(observed, observed.round(k), 1e-13, 0)), 13)
    values = np.full(len(exact), np.nan)
    for decimals in [0] if is_whole and is_scale else [*range(first, 13), None]:
        trial = np.clip(exact if decimals is None else exact.round(decimals), least, most) + 0.0
        values = np.where(np.isnan(values) & is_narrow & fits(trial), trial, values)
    return values, is_narrow & np.isnan(values)


def _fractional_solution(
    expression: Expression,
    name: Hashable,
    given: Operands,
    target: np.ndarray,
    observed: np.ndarray,
) -> np.ndarray:
    """Solve as if the expression were (ax + b)/(cx + d), as a share or a relative change is.

    Such a map keeps cross-ratios, so three of its values fix it. The caller checks the result.
    """
    points = np.array([0.7, 1.3, 2.9]) * (np.abs(observed).mean() if len(observed) else 1)
    first, second, third = (
        expression.evaluate(given | {name: np.full(len(target), x)}) for x in points
    )
    with np.errstate(all="ignore"):
        over = (target - first) * (second - third) * (points[1] - points[0])
        under = (target - third) * (second - first) * (points[1] - points[2])
        return (points[0] * under - points[2] * over) / (under - over)
