"""Everything that is decided before sampling: kinds, the model, the rules and faulty cells."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, nearest
from .._regions.base import Region
from .._regions.error_localisation import localise
from .._rules.check import bind, broken
from .._rules.tree import Compare, Rule, atoms, names
from .._settings.base import Model
from .._table.columns import Categories
from .._table.encoding import Cells, Encoding, encode
from .._table.kinds import Kinds
from .default_model import default_model

# Blanking can change a column's kind, and with it what is possible, so it is repeated.
MOST_PASSES = 5


Blanked = Mapping[Hashable, np.ndarray]  # the positions of the cells that are to count as gaps


class FaultBlanking(NamedTuple):
    """How to blank faulty cells."""

    reliability: Mapping[Hashable, float]
    rng: np.random.Generator

    @classmethod
    def of(
        cls, on_violation: str, reliability: Mapping[Hashable, float] | None, seed: int
    ) -> "FaultBlanking | None":
        if on_violation not in ("error", "blank"):
            raise ValueError(f"on_violation must be 'error' or 'blank', not {on_violation!r}")
        if reliability and on_violation != "blank":
            raise ValueError("reliability applies only with on_violation='blank'")
        return (
            cls(reliability or {}, np.random.default_rng([seed, 1]))
            if on_violation == "blank"
            else None
        )


class Plan(NamedTuple):
    table: Encoding
    model: Model
    region: Region | None
    changes: pd.DataFrame

    @property
    def rules(self) -> Sequence[Rule]:
        return self.region.rules if self.region else ()

    @property
    def has_gaps(self) -> bool:
        return any(len(column.gaps) for column in self.table.modelled)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        """A draw's cells, from the kernel's arrays."""
        return (
            self.region.cells(codes, values, rng)
            if self.region
            else self.table.decode(codes, values)
        )

    def broken(self, data: pd.DataFrame, gaps: Blanked | None = None) -> list[tuple[int, Rule]]:
        """The violations in a completed table, or in one whose `gaps` are yet to be filled."""
        values = bind(self.rules, self.table.with_known_levels(data), gaps)
        return broken(self.rules, values, pending=gaps is not None)

    def unsampled(self) -> Cells:
        """The cells of a table in which no modelled column has a gap."""
        cells = self.table.decode(self.table.codes, self.table.values)
        return self.region.unsampled(cells) if self.region else cells


def make_plan(
    data: pd.DataFrame,
    model: Model | None,
    kinds: Kinds | None,
    rules: Sequence[Rule],
    editing: FaultBlanking | None,
    blank: Blanked | None = None,
) -> Plan:
    def choose(blanked: Blanked) -> tuple[Encoding, Model, Region | None]:
        table, chosen = _encode_for_model(data, model, kinds, {**(blank or {}), **blanked}, rules)
        bind(rules, data)  # a column that the table lacks is named before the model has its say
        region = chosen._region(table, rules) if rules else None
        if region and (freer := region.uncapped()):
            table, region = freer, chosen._region(freer, rules)
        return table, chosen, region

    return _edit(data, choose, editing)


def plan_like(
    fitted: Plan, data: pd.DataFrame, editing: FaultBlanking | None, blank: Blanked
) -> Plan:
    """For other rows under the same kinds, model and rules, with some cells counted as gaps."""

    def choose(blanked: Blanked) -> tuple[Encoding, Model, Region | None]:
        table = fitted.table.like(data, {**blank, **blanked})
        return table, fitted.model, fitted.region.like(table) if fitted.region else None

    return _edit(data, choose, editing)


def plan_blanked(fitted: Plan, data: pd.DataFrame, rows: np.ndarray, gaps: Blanked) -> Plan:
    """For other rows, with these gaps and every random cell of some rows counted as a gap."""
    given, skips = (
        fitted.model._conditioning_columns(),
        fitted.region.routing.conditions if fitted.region else {},
    )
    random = [
        own.name
        for own in fitted.table.columns
        if (own in fitted.table.modelled or str(own.name) in skips) and own.name not in given
    ]
    blank = {name: np.union1d(gaps.get(name, rows), rows) for name in random}
    return plan_like(fitted, data, None, blank)


def _edit(
    data: pd.DataFrame,
    choose: Callable[[Blanked], tuple[Encoding, Model, Region | None]],
    editing: FaultBlanking | None,
) -> Plan:
    """Blank faulty cells until every row can pass, or name the rows that cannot."""
    if editing:
        _check_reliability(editing.reliability, data)
    blanked: dict[Hashable, np.ndarray] = {}
    reasons: dict[int, list[Rule]] = {}
    for attempt in range(MOST_PASSES + 1):
        plan = Plan(*choose(blanked), _changes(data, blanked, reasons))
        table, region = plan.table, plan.region
        if region is None:
            break
        found = plan.broken(table.data, {own.name: own.gaps for own in table.columns})
        region.check_consistent()
        faults: dict[int, list[Rule]] = {int(row): [] for row in region.stuck_rows()}
        for row, rule in found:
            faults.setdefault(row, []).append(rule)
        if not faults:
            break
        if editing is None or attempt == MOST_PASSES:
            raise region.violation(found, advise=editing is None)
        faults = dict(sorted(faults.items()))
        weights = np.array([editing.reliability.get(c.name, 1.0) for c in region.editable], float)
        blanks = localise(region, faults, weights, editing.rng) if len(weights) else None
        if blanks is None or not blanks.any(1).all():
            raise region.violation(found, advise=False)
        for row, own in faults.items():
            reasons[row] = reasons.get(row, []) + (own or region.conflict(row))
        for column, own_blanks in zip(region.editable, blanks.T, strict=True):
            rows = np.array(list(faults))[own_blanks]
            blanked[column.name] = np.union1d(blanked.get(column.name, rows), rows)
    return plan


def _encode_for_model(
    data: pd.DataFrame,
    model: Model | None,
    kinds: Kinds | None,
    blanked: Blanked,
    rules: Sequence[Rule],
) -> tuple[Encoding, Model]:
    """Encode the table for its model, which is the default one if the user names none."""
    reserved = model._reserved_columns() if model else {}

    def encode_as_numbers(columns: Collection[Hashable]) -> Encoding:
        return encode(data, kinds, blanked, columns, reserved)

    table = encode_as_numbers(data.columns if model and model._numbers_only else ())
    if counts := _counts_in_balances(table, rules):
        table = encode_as_numbers(counts)
    if model is None:
        table, model = default_model(table, rules, encode_as_numbers)
    model._resolved(table)  # settings that do not fit are an error even if nothing is missing
    return table, model


def _counts_in_balances(table: Encoding, rules: Sequence[Rule]) -> list[Hashable]:
    """Columns of few values that a balance sums with amounts, and so must be amounts too."""
    found: list[Hashable] = []
    for atom in (atom for rule in rules for atom in atoms(rule.tree)):
        if isinstance(atom, Compare) and atom.equal:
            columns = [table.by_text[name] for name in names(atom) if name in table.by_text]
            if any(column in table.numeric for column in columns):
                found += [column.name for column in columns if isinstance(column, Categories)]
    return found


def _check_reliability(weights: Mapping[Hashable, float], data: pd.DataFrame) -> None:
    for name, weight in weights.items():
        if name not in data.columns:
            raise DataError(f"reliability names no column {name!r}; {nearest(name, data.columns)}")
        if not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
            raise ValueError(f"the reliability of {name!r} must be positive, not {weight!r}")


def _changes(data: pd.DataFrame, blanked: Blanked, reasons: dict[int, list[Rule]]) -> pd.DataFrame:
    cells = sorted(
        (row, data.columns.get_loc(name)) for name, rows in blanked.items() for row in rows
    )
    rows, places = np.array(cells, int).reshape(-1, 2).T
    return pd.DataFrame(
        {
            "row": data.index.to_flat_index()[rows],
            "position": rows,
            "column": data.columns.to_flat_index()[places],
            "old_value": pd.Series([data.iat[cell] for cell in cells], dtype=object),
            "rules": pd.array(
                ["; ".join(dict.fromkeys(r.text for r in reasons[row])) for row in rows], "str"
            ),
        }
    )
