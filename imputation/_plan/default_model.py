"""The choice of a model for a table whose user names none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import RuleError
from .._regions.linear.system import is_linear
from .._regions.ranges import is_range
from .._regions.rejection_room import clause_truths, unrelated
from .._regions.ruled_columns import RuledColumns
from .._rules.check import FALSE
from .._rules.tree import Rule, names
from .._settings.base import Model
from .._settings.features import ABILITIES, Feature
from .._settings.latent_class import LatentClass
from .._settings.mixed_mixture import MixedMixture
from .._settings.normal_mixture import NormalMixture
from .._settings.sequential_regression.sequence import Stages
from .._settings.sequential_regression.settings import SequentialRegression, too_large
from .._settings.sequential_regression.specification import count_equations, split_columns
from .._settings.support import able_models
from .._table.columns import Categories, Column, Numbers
from .._table.encoding import Encoding
from .._table.kinds import NUMERIC, as_numbers

MOST_RATINGS = 12
MOST_FORBIDDEN = 0.5  # of the rows, if the columns were unrelated
# A long table of almost only nominal columns, of few levels, has interactions beyond pairs.
MIXTURE_ROWS, LEAST_NOMINAL, MOST_UTILITIES = 5000, 0.8, 80
# In order of preference. A mixture for one kind of column is quicker than that for both.
DEFAULTS: tuple[type[Model], ...] = (SequentialRegression, LatentClass, NormalMixture, MixedMixture)


class Selection(NamedTuple):
    """The default model of a table, and why it was chosen, in words."""

    model: Model
    reason: str


def default_model(table: Encoding, rules: Sequence[Rule], edits: bool) -> Selection:
    """Return the first of `DEFAULTS` that supports the job, unless a later one suits it better.

    If `edits`, the chain is to find the wrong cells.
    """
    needed = _needed_features(table, rules, edits)
    first, *others = [each for each in able_models(*needed) if each in DEFAULTS] or DEFAULTS[:1]
    if first is not DEFAULTS[0]:
        return Selection(first(), f"it can {ABILITIES[Feature.EDITING]}")
    if others and (reason := _reason_for_mixture(table, rules, others[0])):
        return Selection(others[0](), reason)
    if table.structure:
        return Selection(first(), "it models groups and time")
    reason = "it keeps each column's order and shape, and is only as complex as the data support"
    return Selection(first(), reason)


def _needed_features(table: Encoding, rules: Sequence[Rule], edits: bool) -> list[Feature]:
    are_linear = all(map(is_linear, rules))
    # Hit-and-run crosses thin regions best, so counts do not keep a table from NormalMixture.
    has_levels = table.categorical and not (rules and are_linear and _has_only_counts(table))
    is_needed = {
        Feature.LEVELS: has_levels or table.design_groups,
        Feature.AMOUNTS: table.numeric,
        Feature.CONDITIONS: not are_linear,
        Feature.INTERVALS: any(limit.name in table.intervals for limit in table.limits),
        Feature.DERIVED: any(limit.name not in table.intervals for limit in table.limits),
        Feature.EDITING: edits,
    }
    return [feature for feature, needed in is_needed.items() if needed]


def _reason_for_mixture(table: Encoding, rules: Sequence[Rule], mixture: type[Model]) -> str:
    """Return why a table should have a mixture, or nothing if it should not."""
    linking = [rule for rule in rules if not is_range(rule, table)]
    try:
        region = RuledColumns(table, rules) if linking else None
    except RuleError:
        return f"SequentialRegression cannot enforce all of the rules, such as {linking[0]!r}"
    if excess := too_large(table, Stages(ruled=region.ruled if region else ())):
        return f"the regressions would need {excess}"
    if _is_long_and_nominal(table):
        return "it finds the interactions in a long table of nominal columns"
    if region is None or table.structure:
        return ""
    # A mixture of levels loses a rating's order, which is given up only for structural zeros.
    if Feature.LEVELS in mixture.supports and any(map(_is_rating, table.modelled)):
        linking = [rule for rule in linking if not _reads_amounts(rule, table)]
    # Regressions would reject most of their rows in so small a region, and cross it slowly.
    is_broken = [truths == FALSE for truths in clause_truths(region, linking, unrelated(table))]
    if np.mean(np.any(is_broken, 0)) > MOST_FORBIDDEN:
        return "it moves best under the rules, which forbid most combinations of values"
    return ""


def _is_long_and_nominal(table: Encoding) -> bool:
    """Return whether a table is long, almost all nominal, and not clustered."""
    nominal, ordered = split_columns(table)
    return (
        len(table.data) > MIXTURE_ROWS
        and not (table.design_groups or table.structure)
        and len(nominal) >= LEAST_NOMINAL * (len(nominal) + len(ordered))
        and count_equations(table) - len(ordered) <= MOST_UTILITIES
    )


def _reads_amounts(rule: Rule, table: Encoding) -> bool:
    columns = (table.by_text.get(name) for name in names(rule.tree))
    return any(isinstance(column, Numbers) and not _is_rating(column) for column in columns)


def _is_rating(column: Column) -> bool:
    """Return whether a column has a few values in an order, which a mixture would not keep."""
    if isinstance(column, Numbers):
        return column.whole and column.source.nunique() <= MOST_RATINGS
    return column.choice.kind == "ordinal" and len(column.labels) > 2


def _has_only_counts(table: Encoding) -> bool:
    """Return whether there are amounts, and every categorical column could be taken as one too.

    A semicontinuous column could not, since its indicator of zero is truly categorical.
    """
    return bool(table.numeric) and all(
        isinstance(column, Categories)
        and not column.parts[0].choice.one_hot
        and as_numbers(column.choice, column.source, column.codes() < 0).kind in NUMERIC
        for column in table.categorical
    )
