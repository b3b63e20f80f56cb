"""Planning for `on_violation="model"`, under which the chain decides which cells are wrong.

Every *suspect* cell of a faulty row is made a gap, so that no error shapes a column's kind or
scale. The sampler is then told what those cells had held.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._core.errors import DataError, RuleError, listing
from .._core.series import is_missing
from .._regions.base import Region
from .._rules.tree import Rule, names
from .._settings.base import Model
from .._settings.features import Feature
from .._settings.support import require
from .._table.columns import Categories, Numbers, inheritance
from .._table.encoder import encode
from .._table.encoding import Encoding
from .._table.helpers import Discrepancy
from .._table.kinds import Choice

TRUSTED = 1000  # the reliability from which a column is never changed


def check_editable(model: Model, region: Region) -> None:
    """Refuse a model, or rules, under which the chain cannot edit."""
    advice = "use on_violation='blank'"
    require(model, Feature.EDITING, "on_violation='model'", advice, RuleError)
    for rule in filter(region.routing.skips.__getitem__, region.rules):
        raise RuleError(f"on_violation='model' cannot edit under the skip {rule!r}; {advice}")
    if any(isinstance(helper, Discrepancy) for helper in region.table.helpers.values()):
        raise RuleError(f"on_violation='model' cannot edit under a conditional balance; {advice}")


def suspect_cells(
    region: Region, faults: Mapping[int, Sequence[Rule]], reliability: np.ndarray
) -> np.ndarray:
    """Return faulty rows × editable columns: the observed cells that rules link to a broken one.

    A row that breaks no single rule, but cannot be completed, has all its ruled cells suspect.
    """
    labels, rows = [str(column.name) for column in region.editable], np.array(list(faults))
    read = {rule: np.isin(labels, names(rule.tree)) for rule in region.rules}
    by_rule = np.array([*read.values()], int)
    linked = by_rule.T @ by_rule > 0
    for _ in range(len(labels).bit_length()):
        linked = linked.astype(int) @ linked > 0
    broken = [np.any([read[rule] for rule in rules or read], 0) for rules in faults.values()]
    observed = np.column_stack([~np.isin(rows, column.gaps) for column in region.editable])
    return (np.array(broken, int) @ linked > 0) & observed & (reliability < TRUSTED)


def lasting_kinds(
    reported: Encoding, blanked: Mapping[Hashable, np.ndarray]
) -> dict[Hashable, Choice]:
    """Return the kinds that keep the suspect cells' levels, and keep amounts as amounts."""
    kinds = {}
    for name, rows in blanked.items():
        column = reported.by_name[name]
        if isinstance(column, Categories):
            kinds[name] = column.choice._replace(inherited=inheritance(column))
        elif column.source[~is_missing(column.source, rows)].nunique() < 3:
            raise DataError(
                f"the rows that break no rule have too few values of {listing([name])} to show "
                "what is right; use on_violation='blank'"
            )
        elif not column.choice.declared:
            (clean,) = encode(reported.data[[name]], None, {name: rows}).columns
            kinds |= {} if isinstance(clean, Numbers) else {name: Choice("continuous")}
    return kinds


def prior_odds(
    table: Encoding, rules: Sequence[Rule], suspects: pd.DataFrame, reliability: Mapping
) -> dict[Hashable, np.ndarray]:
    """Return each suspect cell's odds of being wrong: 1 / (the ruled columns × its reliability)."""
    ruled = {name for rule in rules for name in names(rule.tree)}
    odds = {}
    for column in (each for each in table.modelled if str(each.name) in ruled):
        rows = suspects.position[suspects.column.map(lambda name: name == column.name)]  # noqa: B023
        if len(rows):
            is_suspect = np.isin(np.arange(len(table.data)), rows)
            odds[column.name] = is_suspect / (len(ruled) * reliability.get(column.name, 1))
    return odds
