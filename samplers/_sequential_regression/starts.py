"""Where a chain starts: at a linear fit, with each numeric gap where that fit expects it.

From anywhere else, a row's gaps in closely related columns would reach their places too slowly, and
the regressions would learn to keep them where they are.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.model import (
    NEGLIGIBLE,
    PRIOR_COUNTS,
    PRIOR_SDS,
    SPREAD_COUNTS,
)

from .._core.random import Key
from .groups.layout import Grouping
from .state import SequentialRegressionState

START_SPREAD = 2.0  # the factor by which a chain's first residual sds exceed the linear fit's
SOLVED_CELLS = 10**7  # of the rows' precision matrices, at once


def with_expected_gaps(
    latents: Float[np.ndarray, "rows equations"],
    is_gap: Bool[np.ndarray, "rows equations"],
    equations: Equations,
    slopes: np.ndarray,
) -> np.ndarray:
    """Return the rows with the numeric gaps at their means under the linear regressions."""
    is_numeric = np.arange(latents.shape[1]) >= len(equations.levels)
    has_regression = is_numeric & equations.allowed[0]
    is_open, slopes = is_gap & has_regression, slopes * equations.allowed[: len(slopes)]
    weights = has_regression / equations.spreads
    links = (np.eye(len(weights)) - slopes[1:]) * weights  # from the columns to their errors
    columns = np.where(is_numeric, latents, latents > 0) - equations.centres
    pulls, precision = (slopes[0] * weights - columns @ links) @ links.T, links @ links.T
    latents, counts = latents.copy(), is_open.sum(1)
    for count in np.setdiff1d(counts, 0):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike[:, None], 1 + len(alike) * count**2 // SOLVED_CELLS):
            gaps = np.nonzero(is_open[rows[:, 0]])[1].reshape(-1, count)
            own = precision[gaps[..., None], gaps[:, None]]
            latents[rows, gaps] += np.linalg.solve(own, pulls[rows, gaps, None])[..., 0]
    return latents


def first_state(
    equations: Equations,
    grouping: Grouping,
    latents: np.ndarray,
    slopes: np.ndarray | None,
    key: Key,
) -> SequentialRegressionState:
    """Start at any linear fit, with wider errors, so that the chains' first gaps lie apart."""
    count, counts = len(equations.columns), PRIOR_COUNTS[: equations._family_count]
    is_linear = PRIOR_SDS[equations.families, :1] > NEGLIGIBLE
    floats = jax.dtypes.canonicalize_dtype(float)
    sds = np.where(
        equations.has_free_variance & (slopes is not None), START_SPREAD * equations.spreads, 1
    )
    coefficients = np.zeros(equations.allowed.shape)
    if slopes is not None:
        coefficients[: 1 + count] = slopes
    arrays: dict[str, Any] = {
        "weights": (counts / counts.sum(1, keepdims=True)).astype(floats),
        "normals": (2 * is_linear * equations.allowed).astype(np.int32),
        "coefficients": (coefficients * equations.allowed).astype(floats),
        "residual_sds": sds.astype(floats),
        "outlier_shares": np.full(count, 0.02, floats),
        "latents": latents,
        "spread_weights": np.array([SPREAD_COUNTS], floats) / sum(SPREAD_COUNTS),
        "spread_normals": equations._spread_allowed.astype(np.int32),
        "spread_coefficients": np.zeros(equations._spread_allowed.shape, floats),
        "skews": np.zeros(len(equations.is_uneven), floats),
        "bends": np.ones(equations.pieces.stiffness.shape, floats),
    }
    return SequentialRegressionState(**arrays, **grouping.start(key, count))
