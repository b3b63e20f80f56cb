"""Everything that is decided before sampling: kinds, the model, the rules and faulty cells."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputax._encoding import Encoding
from imputax._errors import DataError, nearest
from imputax._latent_class import LatentClass
from imputax._localise import localise
from imputax._mixed_mixture import MixedMixture
from imputax._model import Model
from imputax._normal_mixture import NormalMixture
from imputax._region import Region
from imputax._rule_check import bind, broken
from imputax._rule_tree import Rule

# Blanking can change a column's kind, and with it what is possible, so it is repeated.
MOST_PASSES = 5


class Editing(NamedTuple):
    """How to blank faulty cells."""

    reliability: Mapping[Hashable, float]
    rng: np.random.Generator


class Plan(NamedTuple):
    table: Encoding
    model: Model
    region: Region | None
    changes: pd.DataFrame


def make_plan(
    data: pd.DataFrame,
    model: Model | None,
    kinds: Mapping[Hashable, str] | None,
    rules: Sequence[Rule],
    editing: Editing | None,
) -> Plan:
    if editing:
        _check_reliability(editing.reliability, data)
    blanked: dict[Hashable, np.ndarray] = {}
    reasons: dict[int, list[Rule]] = {}
    for attempt in range(MOST_PASSES + 1):
        table, chosen = _choose(data, model, kinds, blanked, bool(rules))
        if not rules:
            return Plan(table, chosen, None, _changes(data, blanked, reasons))
        found = broken(rules, bind(rules, data, blanked))
        region = chosen._region(table, rules)
        region.check_consistent()
        faults: dict[int, list[Rule]] = {int(row): [] for row in region.stuck_rows()}
        for row, rule in found:
            faults.setdefault(row, []).append(rule)
        if not faults:
            break
        if editing is None or attempt == MOST_PASSES:
            raise region.violation(found, advise=editing is None)
        faults = dict(sorted(faults.items()))
        weights = np.array([editing.reliability.get(c.name, 1.0) for c in table.modelled], float)
        blanks = localise(region, faults, weights, editing.rng) if len(weights) else None
        if blanks is None or not blanks.any(1).all():
            raise region.violation(found, advise=False)
        for row, own in faults.items():
            reasons[row] = reasons.get(row, []) + (own or region.conflict(row))
        for column, own_blanks in zip(table.modelled, blanks.T, strict=True):
            rows = np.array(list(faults))[own_blanks]
            blanked[column.name] = np.union1d(blanked.get(column.name, rows), rows)
    return Plan(table, chosen, region, _changes(data, blanked, reasons))


def _choose(
    data: pd.DataFrame,
    model: Model | None,
    kinds: Mapping[Hashable, str] | None,
    blanked: Mapping[Hashable, np.ndarray],
    ruled: bool,
) -> tuple[Encoding, Model]:
    needs = (model._numbers_only, model._reserved()) if model else (False, {})
    table = Encoding(data, kinds, blanked, *needs)
    if model is None and table.numeric and table.categorical and ruled:
        # Only NormalMixture enforces rules on amounts, so take it if every column is a number.
        as_numbers = Encoding(data, kinds, blanked, numbers_only=True)
        table = table if as_numbers.categorical else as_numbers
    if model is None:
        model = (
            LatentClass()
            if not table.numeric
            else MixedMixture()
            if table.categorical
            else NormalMixture()
        )
    model._settled(table)  # settings that do not fit are an error even if nothing is missing
    return table, model


def _check_reliability(weights: Mapping[Hashable, float], data: pd.DataFrame) -> None:
    for name, weight in weights.items():
        if name not in data.columns:
            raise DataError(f"reliability names no column {name!r}; {nearest(name, data.columns)}")
        if not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
            raise ValueError(f"the reliability of {name!r} must be positive, not {weight!r}")


def _changes(
    data: pd.DataFrame, blanked: Mapping[Hashable, np.ndarray], reasons: dict[int, list[Rule]]
) -> pd.DataFrame:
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
