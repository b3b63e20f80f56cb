"""The monitored quantities along each chain, and ArviZ's view of them."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from imputax.samplers._core.sampler import Quantities

from .mixing import bulk_ess, r_hat

LEAST_RECORDS = 4  # of a chain, for any diagnostic
_one_at_a_time = threading.RLock()  # warning filters are global


@dataclass(frozen=True)
class Traces:
    """The values of the monitored quantities, in each chain, at the recorded sweeps."""

    labels: list[tuple[str, str]]  # such as ("mean", "age")
    sweeps: np.ndarray
    values: np.ndarray  # chains × sweeps × labels

    @property
    def names(self) -> list[str]:
        return [f"{quantity}[{label}]" for quantity, label in self.labels]

    def only(self, chosen: np.ndarray) -> "Traces":
        """Return the traces of the quantities that a boolean mask chooses."""
        labels = [label for label, kept in zip(self.labels, chosen, strict=True) if kept]
        return Traces(labels, self.sweeps, self.values[..., chosen])

    def means(self) -> Quantities:
        """Return each quantity's mean over all chains and sweeps."""
        means: Quantities = {quantity: {} for quantity in ("mean", "sd", "share", "correlation")}
        for (quantity, label), mean in zip(self.labels, self.values.mean((0, 1)), strict=True):
            means.setdefault(quantity, {})[label] = mean
        return means

    def to_arviz(self, log_likelihoods: np.ndarray | None = None) -> Any:
        """Return the traces as `InferenceData` under ArviZ 0.x, and as a `DataTree` under 1.x."""
        posterior, dims, coords = {}, {}, {"draw": self.sweeps}
        for quantity in dict.fromkeys(quantity for quantity, _ in self.labels):
            indices = [index for index, label in enumerate(self.labels) if label[0] == quantity]
            posterior[quantity] = self.values[..., indices]
            dims[quantity] = [f"{quantity}_of"]
            coords[f"{quantity}_of"] = np.array([self.labels[index][1] for index in indices])
        groups = {"posterior": posterior}
        if log_likelihoods is not None:
            groups["log_likelihood"], dims["rows"] = {"rows": log_likelihoods}, ["row"]
        with arviz_module() as az:
            if az.__version__.startswith("0."):
                return az.from_dict(**groups, dims=dims, coords=coords)
            return az.from_dict(groups, dims=dims, coords=coords)

    def mixing(self) -> pd.DataFrame:
        """Return each quantity's rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021).

        A quantity that never changes counts as perfectly mixed. Both are NaN for too short a run.
        """
        chains, records, _ = self.values.shape
        mixing = pd.DataFrame({"r_hat": np.nan, "ess_bulk": np.nan}, index=self.names)
        if records < LEAST_RECORDS * (1 if chains > 1 else 2):
            return mixing
        moving = np.ptp(self.values, axis=(0, 1)) > 0
        mixing.loc[~moving] = 1.0, chains * records
        if moving.any():
            values = self.values[..., moving]
            # R-hat needs two chains, so a lone chain is cut in two.
            halves = values[0, : records // 2 * 2].reshape(2, records // 2, -1)
            r_hats = r_hat(values if chains > 1 else halves)
            mixing.loc[moving] = np.column_stack([r_hats, bulk_ess(values)])
        return mixing

    def summary(self) -> pd.DataFrame:
        """Return ArviZ's summary of each quantity, with the R-hat and bulk ESS of `mixing`."""
        with arviz_module() as az:
            summary = pd.DataFrame(az.summary(self.to_arviz(), round_to="none"))
        summary.index = pd.Index(self.names, name="quantity")
        return summary.assign(**self.mixing())


@contextmanager
def arviz_module() -> Iterator[Any]:
    """Yield ArviZ, imported late since that is slow, with its warnings silenced."""
    with _one_at_a_time, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        yield arviz
