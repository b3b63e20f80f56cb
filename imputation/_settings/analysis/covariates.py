"""The covariates as the table of another model, and the way from its cells to latent variables."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from imputax.models._analysis.design import Interpolants
from imputax.samplers._analysis.covariates import Translation

from ..._core.series import is_missing
from ..._formulas.analysis import Analysis
from ..._rules.tree import Rule, names
from ..._table.columns import Column, Constant, Numbers
from ..._table.encoding import Encoding
from ..._table.kinds import Choice
from ..._table.transforms.margins import Margin
from ..multilevel.settings import Multilevel
from ..sequential_regression.kernel import LatentTable

POINTS, REACH = 4096, 12.0  # of the table of an amount's latent values, in standard deviations
NO_COVARIATE = Choice("ignore", "no covariate of the analysis", declared=True)


def default_multilevel(
    analysis: Analysis, data: pd.DataFrame, rules: Sequence[Rule], derived: Collection[Hashable]
) -> Multilevel:
    """Return the model of covariates in groups, which conditions on those that stay complete."""
    parts = (factor.parts[0] for term in analysis._parsed(data.columns).terms for factor in term)
    plain = [part.setting for part in parts if part.operation == "column"]
    may_change = {*map(str, derived), *(name for rule in rules for name in names(rule.tree))}
    complete = (name for name in (*plain, *analysis.slopes) if not is_missing(data[name]).any())
    fixed = dict.fromkeys(name for name in complete if str(name) not in may_change)
    return Multilevel([analysis.groups], [*fixed])


def covariate_table(
    table: Encoding, kept: Collection[Hashable], margins: Mapping[Hashable, Margin] | None = None
) -> Encoding:
    """Return the table with every variable but these passed through, and some on other margins."""

    def encoded(column: Column) -> Column:
        if isinstance(column, Numbers) and margins and column.name in margins:
            plain = replace(column.scale, log=False, never_negative=False, centre=0.0, spread=1.0)
            return replace(column, scale=replace(plain, fitted=margins[column.name].transform))
        if table.variable_of(column.name).name in kept or isinstance(column, Constant):
            return column
        return Column(column.source, NO_COVARIATE, column.gaps)

    origin = None if table.origin is table else covariate_table(table.origin, kept, margins)
    return Encoding(table.data, [*map(encoded, table.columns)], origin)


def translation(
    covariates: Encoding, latent: LatentTable, ranges: Mapping[Hashable, tuple[float, float]]
) -> Translation:
    """Return the map from the covariates' cells to the regressions' latent variables."""
    margins = {
        each.name: margin for each, margin in zip(latent.ordered, latent.margins, strict=True)
    }
    is_gap = np.zeros((len(latent.equations.columns), len(covariates.data)), bool)
    coded, code_columns, by_level = [], [], []
    widest = max(covariates.levels, default=1)
    for index, column in enumerate(covariates.categorical):
        if isinstance(column, Numbers):
            continue
        places, levels = latent.equations_of(column.name), np.arange(len(column.labels))
        if column.name in margins:
            values = margins[column.name].scores(levels * 1.0)[None]
        else:
            values = np.where(latent.levels_of(column.name)[1:, None] == levels, 1.0, -1.0)
        coded += [*places]
        code_columns += [index] * len(places)
        by_level += [*np.pad(values, ((0, 0), (0, widest - len(levels))))]
        is_gap[places] = column.codes() < 0

    points, amounts = np.linspace(-REACH, REACH, POINTS), covariates.numeric
    numeric = [latent.equations_of(column.name)[0] for column in amounts]
    for place, column in zip(numeric, amounts, strict=True):
        is_gap[place, column.gaps] = True
    heights = [_on_margin(points, column, margins[column.name]) for column in amounts]
    spikes = [covariates.categorical.index(column) if column.labels else -1 for column in amounts]
    fields = (
        np.array(coded, np.int32),
        np.array(code_columns, np.int32),
        np.reshape(by_level, (-1, widest)),
        np.array(numeric, np.int32),
        np.arange(len(amounts), dtype=np.int32),
        Interpolants.through(points, np.reshape(heights, (-1, POINTS))),
        np.reshape([_limits(column, ranges) for column in amounts], (-1, 2)).T[..., None],
        np.array(spikes, np.int32),
        np.reshape([margins[column.name].latent(np.zeros(1)) for column in amounts], (-1, 1)),
        is_gap,
    )
    return Translation._make(fields)


def _on_margin(values: np.ndarray, column: Numbers, margin: Margin) -> np.ndarray:
    """Return a margin's latent values for a column's standardised ones."""
    if column.scale.fitted:
        return values
    return margin.latent(np.clip(column.transform.to_amounts(values), *column.support))


def _limits(column: Numbers, ranges: Mapping[Hashable, tuple[float, float]]) -> np.ndarray:
    """Return the standardised values beyond which an amount would be recorded outside its range."""
    least, most = ranges.get(column.name, (-np.inf, np.inf))
    binds = [least > column.support[0], most < column.support[1]]
    ends = np.array([np.ceil(least) - 0.5, np.floor(most) + 0.5] if column.whole else [least, most])
    return np.where(
        binds, column.scale.inverse(np.where(binds, ends, column.scale.high)), [-np.inf, np.inf]
    )
