"""Where the chains of rows in units start: each gap near its unit's observed cells.

From anywhere else, the first sweeps would take the gaps for real changes within their units, and
the regressions could learn to keep them there.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.unit_effects import INNOVATION, has_effects
from imputax.models._sequential_regression.units import Units

from ..state import RowSlots, SequentialRegressionState

UTILITY = 2.0  # the level of a unit whose every row has one answer
LEAST_LEVEL_SD, LEAST_WITHIN_SD = 0.1, 0.02


def near_their_units(
    state: SequentialRegressionState,
    equations: Equations,
    units: Units,
    rows: RowSlots,
    is_gap: Bool[np.ndarray, "equations rows"],
) -> SequentialRegressionState:
    """Copy a neighbour into each gap, and fit each unit's level to what the linear fit leaves.

    All that is left starts as error, so the chains' first gaps still lie apart.
    """
    places, utilities = np.asarray(units.places)[0, : len(rows.slots)], len(equations.levels)
    members, latents = np.asarray(units.members).ravel()[places], rows.in_order(state.latents)
    order = np.lexsort((places, members))
    sources = order[_neighbours(members[order], is_gap.T[order])]
    latents[order] = np.take_along_axis(latents, sources, 0)

    is_utility = np.arange(latents.shape[1]) < utilities
    terms = np.where(is_utility, latents > 0, latents) - equations.centres
    means = state.coefficients[0] + terms @ state.coefficients[1 : 1 + len(is_utility)]
    applies = has_effects(units, equations)
    residuals = (latents * np.where(is_utility, UTILITY, 1) - means) * applies
    levels = np.zeros(state.unit_effects.shape[1:])
    np.add.at(levels, members, residuals)
    levels /= units.sizes
    level_sds = np.maximum(levels[members].std(0), LEAST_LEVEL_SD)
    within = np.maximum((residuals - levels[members]).std(0), LEAST_WITHIN_SD)

    settings, effects = np.array(state.unit_settings), np.array(state.unit_effects)
    settings[0], effects[0] = np.log(level_sds), levels / level_sds
    settings[INNOVATION : INNOVATION + 1] = np.log(within / 2)
    # Where most units have one row, little is left within them.
    sds: Any = np.maximum(within, state.residual_sds * np.mean(units.sizes[members] == 1))
    sds = np.where(applies & equations.has_free_variance, sds, state.residual_sds)
    return state._replace(
        latents=rows.in_blocks(latents.T),
        residual_sds=sds.astype(settings.dtype),
        unit_settings=settings,
        unit_effects=effects,
    )


def _neighbours(members: np.ndarray, is_gap: np.ndarray) -> Int[np.ndarray, "rows equations"]:
    """Return each cell's nearest observed row in its unit, or its own. Rows are sorted by unit."""
    own, count = np.arange(len(members))[:, None], len(members)
    last = np.maximum.accumulate(np.where(is_gap, 0, own))
    following = np.minimum.accumulate(np.where(is_gap, count - 1, own)[::-1])[::-1]
    both = np.stack([last, following])
    is_usable = (members[both] == members[:, None]) & ~np.take_along_axis(is_gap[None], both, 1)
    nearest = np.where(is_usable, np.abs(both - own), count).argmin(0)
    return np.where(is_usable.any(0), np.where(nearest, following, last), own)
