"""A fitted margin in the place of a column's scale, for a model that takes amounts to be normal."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..columns import Numbers
from .margins import Margin
from .scale import Scale


@dataclass(frozen=True)
class MarginScale(Scale):
    """A scale whose standardised values are a margin's latent ones."""

    margin: Margin = field(kw_only=True)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return self.margin.latent(values)

    def inverse(self, amounts: np.ndarray) -> np.ndarray:
        return self.margin.latent(amounts)

    def restore(self, standard: np.ndarray) -> np.ndarray:
        return self.margin.amounts_at(standard)


def on_margin(column: Numbers, margin: Margin) -> Numbers:
    """Return the column with its amounts on the margin's latent scale."""
    plain = replace(column.scale, log=False, never_negative=False, centre=0.0, spread=1.0)
    return replace(column, scale=MarginScale(**vars(plain), margin=margin))
