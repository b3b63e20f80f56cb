"""The sequential model's kernel for a table: its latent variables go back through the margins."""

import numpy as np

from imputax.models import SequentialRegressionPrior
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._core.padded_sizes import Sizes, padded_length
from imputax.samplers._sequential_regression.state import SequentialRegressionState

from ..._table.columns import Numbers
from ..._table.encoding import Encoding
from ..._table.margins import Margin
from .specification import Specification, split_columns

ROWS = "rows in blocks"  # among the padded sizes


class TableGibbs(SequentialRegressionGibbs):
    """The sampler for an encoded table, whose draws it gives in that table's codes and scales."""

    def __init__(
        self,
        table: Encoding,
        specification: Specification,
        margins: list[Margin],
        prior: SequentialRegressionPrior,
        sizes: Sizes | None,
    ) -> None:
        equations = specification.equations(sizes)
        rows = padded_length(sizes, ROWS, 0)
        super().__init__(*specification.arrays(table), equations, prior=prior, least_rows=rows)
        self._encoding, self._levels, self._margins = table, specification.levels, margins
        self._nominal, self._ordered = split_columns(table)

    def _table(self, state: SequentialRegressionState) -> tuple[np.ndarray, np.ndarray]:
        table, (drawn_codes, latents) = self._encoding, super()._table(state)
        codes, values = table.codes.copy(), np.nan_to_num(table.values)
        for column, levels, drawn in zip(self._nominal, self._levels, drawn_codes.T, strict=True):
            codes[column.gaps, table.categorical.index(column)] = levels[drawn[column.gaps]]
        for column, margin, drawn in zip(self._ordered, self._margins, latents.T, strict=True):
            if not len(gaps := column.gaps):
                continue
            amounts = margin.rounded(margin.restore(drawn[gaps]))
            if column.labels:
                is_spiked = isinstance(column, Numbers)
                codes[gaps, table.categorical.index(column)] = amounts > 0 if is_spiked else amounts
            if isinstance(column, Numbers):
                values[gaps, table.numeric.index(column)] = column.scale.inverse(amounts)
        return codes, values
