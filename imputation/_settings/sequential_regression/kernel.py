"""A table on the sequential model's latent scales, and the kernel that samples it."""

from collections.abc import Hashable, Mapping

import numpy as np

from imputax.models import SequentialRegressionPrior
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._core.padded_sizes import Sizes, padded_length
from imputax.samplers._sequential_regression.state import SequentialRegressionState

from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from .specification import Specification, recorded, split_columns

ROWS = "rows in blocks"  # among the padded sizes
DITHER = 2e-3  # keeps a residual variance positive when columns are exactly collinear


class LatentTable:
    """The way from an encoded table to a kernel's arrays, and back.

    Args:
        table: the table.
        specification: the choices made for it, or for the table that was fitted.
        limits: for any numeric column, the least and the most that its rules allow.
        sizes: the lengths to which the arrays are padded.
    """

    def __init__(
        self,
        table: Encoding,
        specification: Specification,
        limits: Mapping[Hashable, tuple[float, float]],
        sizes: Sizes | None,
    ) -> None:
        self.table, self.levels = table, specification.levels
        self.nominal, self.ordered = split_columns(
            table, specification.totals, specification.two_part
        )
        self.margins = [
            margin.within(*limits[column.name]) if column.name in limits else margin
            for column, margin in zip(self.ordered, specification.margins, strict=True)
        ]
        self.equations = specification.equations(sizes)
        self.least_rows = padded_length(sizes, ROWS, 0)
        self._fitted_margins = specification.margins

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nominal columns' codes and the ordered ones' latent values."""
        rows = len(self.table.data)
        codes = np.empty((rows, len(self.nominal)), np.int32)
        for place, (column, levels) in enumerate(zip(self.nominal, self.levels, strict=True)):
            codes[:, place] = np.append(np.argsort(levels), -1)[column.codes()]
        values = np.random.default_rng(0).uniform(-DITHER, DITHER, (rows, len(self.ordered)))
        for place, margin in enumerate(self._fitted_margins):
            # Dither must not carry a value into a neighbour's tie.
            ends = np.unique(margin.ties()[:, :2])
            column = self.ordered[place]
            scores = margin.scores(recorded(column, column in self.nominal))
            dithered = scores + values[:, place]
            stays = np.searchsorted(ends, dithered) == np.searchsorted(ends, scores)
            values[:, place] = np.where(stays, dithered, scores)
        return codes, values

    def decode(
        self, drawn_codes: np.ndarray, latents: np.ndarray, given: Mapping[Column, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the completed table's codes, its standardised values, and its amounts.

        `given` holds the amounts or codes of any ordered columns that the kernel records itself.
        """
        table = self.table
        codes, values, amounts = (
            table.codes.copy(),
            np.nan_to_num(table.values),
            table.amounts.copy(),
        )
        for column, levels, drawn in zip(self.nominal, self.levels, drawn_codes.T, strict=True):
            codes[column.gaps, table.categorical.index(column)] = levels[drawn[column.gaps]]
        imputed = {column: drawn[column.gaps] for column, drawn in given.items()}
        for column, margin, drawn in zip(self.ordered, self.margins, latents.T, strict=True):
            if len(column.gaps) and column not in imputed:
                imputed[column] = margin.rounded(margin.restore(drawn[column.gaps]))
        for column, drawn in imputed.items():
            if column.labels and column not in self.nominal:
                is_spiked = isinstance(column, Numbers)
                codes[column.gaps, table.categorical.index(column)] = (
                    drawn > 0 if is_spiked else drawn
                )
            if isinstance(column, Numbers):
                cells = column.gaps, table.numeric.index(column)
                values[cells], amounts[cells] = column.scale.inverse(drawn), drawn
        return codes, values, amounts


class TableGibbs(SequentialRegressionGibbs):
    """The sampler for an encoded table, whose draws it gives in that table's codes and scales."""

    def __init__(self, latent: LatentTable, prior: SequentialRegressionPrior) -> None:
        rows = latent.least_rows
        super().__init__(*latent.arrays(), latent.equations, prior=prior, least_rows=rows)
        self._latent = latent

    def _table(self, state: SequentialRegressionState) -> tuple[np.ndarray, np.ndarray]:
        return self._latent.decode(*super()._table(state), {})[:2]
