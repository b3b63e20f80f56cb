"""What the table adds to an analysis's sampler: the outcome's support, and the fitted clusters."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from imputax.samplers._core.sampler import Arrays, Sampler
from imputax.samplers._sequential_regression.analysis.analysis_kernel import (
    AnalysisState,
    with_regressions,
)
from imputax.samplers._sequential_regression.ruled_kernel import regressions_of

from ..._table.encoding import Encoding
from ..multilevel.groups import Group, memberships
from .outcome import within_bounds

EFFECTS = "analysis.random_effects"


def clusters_of(groups: Hashable, table: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cluster, and each cluster's number among the fitted ones or −1."""
    if groups is None:
        return np.zeros(len(table.data), np.int32), np.zeros(1, int)
    slots, _, fitted = memberships(Group([groups]), table.data, table.origin.data)
    return slots[:, 0].astype(np.int32), fitted


def with_bounded_outcome(
    sampler: Sampler, slots: np.ndarray, bounds: tuple[float, float]
) -> Sampler:
    """Move a normal outcome's imputations into its support, as the cells are read.

    Args:
        sampler: the sampler under the analysis.
        slots: where the rows that lack the outcome lie among the blocks' rows.
        bounds: the outcome's support on its latent scale.
    """
    if not len(slots) or not np.isfinite(bounds).any():
        return sampler

    def cells(state: AnalysisState) -> tuple[np.ndarray, np.ndarray]:
        regressions: Any = regressions_of(state.table)
        latents, place = np.array(regressions.latents), sampler.data.outcome.family.place
        blocks, rows = np.divmod(slots, latents.shape[2])
        means, sd = np.asarray(state.means)[blocks, rows], float(state.analysis.nuisance[0]) ** -0.5
        latents[blocks, place, rows] = within_bounds(
            latents[blocks, place, rows], means, sd, bounds
        )
        return sampler.cells(with_regressions(state, regressions._replace(latents=latents)))

    # JAX lacks the gamma and beta quantiles that the bounds need.
    return replace(sampler, cells=cells, device_cells=None)


def with_fitted_clusters(sampler: Sampler, fitted: np.ndarray) -> Sampler:
    """Give new rows' clusters their effects from the run. `fitted` has their numbers there."""

    def adopt(state: AnalysisState, data: Any, parameters: Arrays) -> tuple[Any, Any]:
        effects = {EFFECTS: parameters[EFFECTS][fitted]} if EFFECTS in parameters else {}
        return sampler.adopt(state, data, parameters | effects)

    return replace(sampler, adopt=adopt)
