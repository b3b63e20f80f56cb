"""Noticing a column that is a sum, product or ratio of others, and saying how to keep it so."""

import itertools
from collections.abc import Hashable, Iterator
from fractions import Fraction

import numpy as np

from ..._core.series import as_amounts, holds_numbers
from ..._rules.parser import write_name
from ..._rules.tree import names
from ..._table.derivations import (
    Derivation,
    Derivations,
    is_single_precision,
    single_precision_error,
)
from ..plan import Plan

MOST_COLUMNS, MOST_ROWS = 80, 2000  # that are searched
MOST_IN_TRIPLES = 30  # columns, for each pair to be tried by itself
LEAST_ROWS = 12  # in which a relation must hold, beyond one for each of its columns
MOST_ERROR = 0.06  # that rounding may leave, in the column's standard deviations
MOST_SHOWN = 10


def advise_on_derived(plan: Plan) -> str:
    """Return a sentence on the relations that imputing would break, or nothing if there is none."""
    table = plan.table
    ruled = {name for rule in plan.rules for name in names(rule.tree)}
    columns = [
        column
        for column in table.columns
        if column in table.modelled
        and holds_numbers(column.source)
        and not column.choice.helper
        and str(column.name).isprintable()
        and "`" not in str(column.name)
    ][:MOST_COLUMNS]
    if len(columns) < 3 or not any(len(column.gaps) for column in columns):
        return ""
    operands = {column.name: as_amounts(column.source).copy() for column in columns}
    for column in columns:
        operands[column.name][column.gaps] = np.nan
    found: dict[Hashable, str] = {}
    seen: list[set[Hashable]] = []
    for name, text, parts in _candidates(operands):
        involved = {name, *parts}
        is_needless = {*map(str, involved)} <= ruled or not any(
            len(table.by_name[each].gaps) for each in involved
        )
        if name in found or involved in seen or is_needless or len(found) == MOST_SHOWN:
            continue
        if _holds(name, text, operands, plan) and not any(
            name in each for each in _read(found, parts, operands)
        ):
            found[name] = text
            seen.append(involved)
    if not found:
        return ""
    return (
        "Some columns follow from others in every row that has them all, which imputed rows will "
        f"not keep. To keep it, add derived={found!r}"
    )


def _read(found: dict[Hashable, str], parts: list[Hashable], operands: dict) -> Iterator[list]:
    """Yield the columns from which each of some parts has already been found to follow."""
    derivations = Derivations({name: Derivation(text) for name, text in found.items()}, operands)
    return (derivations.expressions[part].columns for part in parts if part in found)


def _holds(name: Hashable, text: str, operands: dict, plan: Plan) -> bool:
    """Return whether a column equals an expression within a precision that is fine for it."""
    expression = Derivations({name: Derivation(text)}, operands).expressions[name]
    recorded, computed = operands[name], expression.evaluate(operands)
    rows = np.isfinite(recorded) & np.isfinite(computed)
    if rows.sum() < LEAST_ROWS + len(expression.columns) or len(np.unique(recorded[rows])) < 3:
        return False
    derivation = Derivation(text).recorded_as(recorded, recorded)
    if is_single_precision(plan.table.data[name]):
        derivation = derivation._replace(noise=single_precision_error(expression, operands))
    errors = np.abs(recorded - computed)[rows]
    is_within = (errors <= derivation.tolerance(recorded)[rows]).all()
    return bool(is_within and errors.std() <= MOST_ERROR * recorded[rows].std())


Candidate = tuple[Hashable, str, list[Hashable]]  # a column, an expression, and what that reads


def _candidates(operands: dict) -> Iterator[Candidate]:
    """Yield expressions that columns may equal, later columns before earlier ones."""
    names = [*operands][::-1]
    values = np.array([operands[name] for name in names])
    values = values[:, np.argsort(np.isnan(values).sum(0), kind="stable")[:MOST_ROWS]]
    yield from _sums(values, names)
    positive = np.flatnonzero(~(values <= 0).any(1))
    yield from _products(values[positive], [names[j] for j in positive])
    if len(names) <= MOST_IN_TRIPLES:  # these need neither positive values nor complete rows
        yield from _triples(values[:, :200], names)


def _sums(values: np.ndarray, names: list) -> Iterator[Candidate]:
    """Yield sums and means, and after them differences."""
    relations = sorted(_linear_relations(values), key=lambda each: min(each[1].values()) < 0)
    for place, weights, _ in relations:
        size, *other_sizes = {*map(abs, weights.values())}
        if size.numerator == 1 and not other_sizes:
            parts = [
                f"{'-' if weights[j] < 0 else '+'} {_written(names[j])}" for j in _in_order(weights)
            ]
            text = " ".join(parts).removeprefix("+ ")
            text = text if size == 1 else f"({text}) / {size.denominator}"
            yield names[place], text, [names[j] for j in weights]


def _products(values: np.ndarray, names: list) -> Iterator[Candidate]:
    """Yield products of small whole powers of positive columns, times a round constant."""
    for place, powers, constant in _linear_relations(np.log(values)):
        if all(power.denominator == 1 and abs(power) <= 3 for power in powers.values()):
            text = ""
            for j in _in_order(powers):
                text += f" {'/' if powers[j] < 0 else '*'} {_written(names[j])}"
                text += f" ** {abs(powers[j])}" * (abs(powers[j]) > 1)
            for digits in (1, 3):
                factor = float(f"{np.exp(constant):.{digits}g}")
                yield (
                    names[place],
                    f"{factor:.12g}{text}".removeprefix("1 * "),
                    [names[j] for j in powers],
                )


def _in_order(weights: dict[int, Fraction]) -> list[int]:
    """Return the columns with positive weights and then the others, each in the table's order."""
    return sorted(weights, key=lambda j: (weights[j] < 0, -j))


def _written(name: Hashable) -> str:
    return write_name(str(name))


def _linear_relations(values: np.ndarray) -> Iterator[tuple[int, dict[int, Fraction], float]]:
    """Yield each column that others nearly determine, their simple weights, and the constant."""
    rows = values[:, ~np.isnan(values).any(0)]
    if rows.shape[1] < len(rows) + LEAST_ROWS or len(rows) < 3:
        return
    spreads = rows.std(1) + 1e-300
    scores = (rows - rows.mean(1, keepdims=True)) / spreads[:, None]
    correlations = scores @ scores.T / rows.shape[1]
    precision = np.linalg.inv(correlations + 1e-10 * np.eye(len(rows)))
    for place in np.flatnonzero(
        (np.diag(precision) > MOST_ERROR**-2) & (np.diag(correlations) > 0.5)
    ):
        kept = _needed_columns(correlations, int(place))
        if len(kept) > 1:
            slopes = (
                np.linalg.lstsq(scores[kept].T, scores[place])[0] * spreads[place] / spreads[kept]
            )
            weights = {j: _simple(slope) for j, slope in zip(kept, slopes, strict=True)}
            if all(weights.values()):
                yield (
                    int(place),
                    weights,
                    float((rows[place] - np.array([*weights.values()], float) @ rows[kept]).mean()),
                )


def _needed_columns(correlations: np.ndarray, place: int) -> list[int]:
    """Return columns that explain one about as well as all do, by leaving out the rest in turn."""

    def unexplained(columns: list[int]) -> float:
        among = correlations[np.ix_(columns, columns)] + 1e-10 * np.eye(len(columns))
        return 1 - correlations[columns, place] @ np.linalg.solve(
            among, correlations[columns, place]
        )

    kept = [j for j in range(len(correlations)) if j != place]
    best = unexplained(kept)
    for j in list(kept):
        if unexplained(fewer := [k for k in kept if k != j]) < 4 * best + 1e-8:
            kept = fewer
    return kept


def _simple(slope: float) -> Fraction:
    """Return the nearest whole number or unit fraction."""
    if abs(slope) > 0.75:
        return Fraction(round(slope))
    return Fraction(1, round(1 / slope)) if abs(slope) > 1e-3 else Fraction(0)


def _triples(values: np.ndarray, names: list) -> Iterator[Candidate]:
    """Yield the sum, product or ratio of two columns, wherever a third comes near it."""
    spreads = np.array([np.nanstd(row) if np.isfinite(row).any() else 0 for row in values])
    pairs = [(first, second) for second, first in itertools.combinations(range(len(names)), 2)]
    for sign, operation in (("+", np.add), ("*", np.multiply), ("/", np.divide)):
        for first, second in pairs + [pair[::-1] for pair in pairs] * (sign == "/"):
            with np.errstate(all="ignore"):
                errors = np.abs(values - operation(values[first], values[second]))
            is_far = (np.isfinite(errors) & (errors > 3 * MOST_ERROR * spreads[:, None])).any(1)
            for place in np.flatnonzero(~is_far & np.isfinite(errors).any(1)):
                if place not in (first, second):
                    text = f"{_written(names[first])} {sign} {_written(names[second])}"
                    yield names[place], text, [names[first], names[second]]
