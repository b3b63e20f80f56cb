"""The sequential model's kernel for a table under rules that link several columns."""

from typing import Any

import numpy as np

from imputax.models import SequentialRegressionPrior
from imputax.models._sequential_regression.rules import RowRules
from imputax.samplers._sequential_regression.ruled_kernel import RuledRegressionGibbs

from ..._regions.ruled_columns import RuledColumns
from ..._table.columns import Column, Numbers
from ..._table.margins import Margin
from .kernel import LatentTable


class RuledTableGibbs(RuledRegressionGibbs):
    """The sampler for an encoded table, whose draws it gives in the layout of its region."""

    def __init__(
        self, latent: LatentTable, region: RuledColumns, prior: SequentialRegressionPrior
    ) -> None:
        self._latent, self._layout, table = latent, region.layout, latent.table
        nominal = [column for column in latent.nominal if column.name in region.ruled]
        ordered = [column for column in latent.ordered if column.name in region.ruled]
        self._amount_columns = ordered + [table.by_name[name] for name in region.totals]
        rules = _row_rules(latent, region, nominal, ordered, self._amount_columns)

        # The chains start from the completion that the search for stuck rows found.
        def start(column: Column) -> np.ndarray:
            if isinstance(column, Numbers):
                return region.start.amounts[:, table.numeric.index(column)]
            return region.start.codes[:, table.categorical.index(column)]

        def unknown(column: Column) -> np.ndarray:
            return np.r_[column.gaps, column.unseen]

        codes, values = latent.arrays()
        for column in nominal:
            place = latent.nominal.index(column)
            codes[:, place] = np.argsort(latent.levels[place])[start(column)]
        for column, place in zip(ordered, rules.ordered, strict=True):
            values[unknown(column), place] = latent.margins[place].latent(
                start(column)[unknown(column)]
            )
        rows = np.arange(len(table.data))
        is_gap = [np.isin(rows, unknown(column)) for column in nominal + self._amount_columns]
        super().__init__(
            codes,
            values,
            latent.equations,
            rules,
            np.reshape([*map(start, self._amount_columns)], (-1, len(rows))).astype(float),
            np.reshape(is_gap, (-1, len(rows))).astype(bool),
            region.follow_ups.answers(table, region.rules),
            prior=prior,
            least_rows=latent.least_rows,
        )

    def _table(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        ruled = dict(
            zip(self._amount_columns, self._rows(np.asarray(state.amounts)).T, strict=True)
        )
        codes, values, amounts = self._latent.decode(*super()._table(state), ruled)
        return (
            np.hstack([codes[:, self._layout.free_codes], self._rows(np.asarray(state.applies))]),
            np.hstack([values[:, self._layout.free_values], amounts]),
        )


def _row_rules(
    latent: LatentTable,
    region: RuledColumns,
    nominal: list[Column],
    ordered: list[Column],
    amounts: list[Column],
) -> RowRules:
    """Restate the region's circuit and totals for these ruled columns."""
    table, utilities = latent.table, latent.equations.levels
    owners = np.where(utilities > 0, np.cumsum(utilities == 1) - 1, -1)
    codes = np.zeros((len(nominal), 1 + len(utilities)), np.int32)
    for weights, place in zip(codes, map(latent.nominal.index, nominal), strict=True):
        first, *others = latent.levels[place]
        weights[0], weights[1:][owners == place] = first, np.subtract(others, first)

    places = np.array([*map(latent.ordered.index, ordered)], np.int32)
    margins = [latent.margins[place] for place in places]
    width = max((len(margin.latents) for margin in margins), default=0) + 2
    caps = [np.where(margin.censored, margin.support, [-np.inf, np.inf]) for margin in margins]
    is_whole = [not isinstance(column, Numbers) or column.whole for column in ordered]

    among_codes = [
        table.categorical.index(column) if column.labels else -1 for column in nominal + amounts
    ]
    circuit = region.logic.circuit(region.outputs, among_codes)
    is_same = [[numeric is column for column in amounts] for numeric in table.numeric]
    to_amounts = np.reshape(is_same, (len(table.numeric), len(amounts))).astype(float)
    fields = (
        codes,
        places,
        np.reshape([_knots(margin, width) for margin in margins], (-1, 2, width)).swapaxes(0, 1),
        np.array(is_whole, bool)[:, None],
        np.reshape(caps, (-1, 2)).T[..., None],
        np.hstack([region.sums[:, :1], region.sums[:, 1:] @ to_amounts[:, : len(ordered)]]),
        np.reshape([*map(_bounds, amounts)], (-1, 2)).T[..., None],
        circuit._replace(
            weights=circuit.weights @ to_amounts, margins=circuit.margins @ to_amounts
        ),
    )
    return RowRules._make(fields)


def _knots(margin: Margin, width: int) -> np.ndarray:
    """Return `width` latent values and their amounts, with straight tails that reach any amount."""
    is_rising = np.diff(margin.latents, prepend=-np.inf) > 1e-9
    inner = np.array([margin.latents, margin.amounts])[:, is_rising]
    below = inner[:, :1] - [[1], [margin.tail_slope(0)]]
    above = inner[:, -1:] + np.outer([1, margin.tail_slope(-1)], np.arange(1, width))
    return np.hstack([below, inner, above])[:, :width]


def _bounds(column: Column) -> tuple[float, float]:
    if not isinstance(column, Numbers):
        return 0.0, len(column.labels) - 1.0
    least, most = column.support
    return 0.0 if column.labels else least, most
