"""Putting a table's clusters and units in the blocks, and giving new rows those of a fitted run."""

from typing import Any, NamedTuple

import jax
import numpy as np

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.memberships import Memberships
from imputax.models._sequential_regression.unit_effects import UnitVariables, settings_prior
from imputax.models._sequential_regression.units import VARYING, Units

from ..._core.random import Key, normal
from ..._core.sampler import Arrays
from ..state import RowSlots, SequentialRegressionData, SequentialRegressionState

HISTORY = "history"  # among a run's parameters: its rows' latent variables, for their units' sake
FIRST_SCALE_VARIANCE = 0.05
TRAILING_SHARE = 0.5  # of a column's gaps, from which it is redrawn with the later columns


class Grouping(NamedTuple):
    """What a table's rows share.

    New rows are followed, in the first two, by the fitted rows of their units: their *history*.

    Attributes:
        clustering: the groupings that have random intercepts alone.
        units: the units, and any times.
        fitted_effects: for new rows, each effect's place among the run's, or −1.
        history: for new rows, the numbers of those fitted rows.
    """

    clustering: Clustering | None = None
    units: Units | None = None
    fitted_effects: np.ndarray | None = None
    history: np.ndarray = np.empty(0, int)

    @property
    def memberships(self) -> Memberships | None:
        return self.clustering.memberships if self.clustering else None

    def held_places(self, columns: np.ndarray) -> list[int]:
        """Return the constants' places in the sequence."""
        return [*columns[self.units.constant_in != VARYING]] if self.units else []

    def in_blocks(
        self, data: SequentialRegressionData, rows: RowSlots, is_gap: np.ndarray
    ) -> SequentialRegressionData:
        """Return the data with these groupings. `is_gap` is equations × rows."""
        both = rows.followed_by(len(self.history))
        if clustering := self.clustering:
            members = both.in_blocks(np.asarray(clustering.members))
            data = data._replace(clustering=clustering._replace(members=members))
        if (units := self.units) is None:
            return data
        if self.memberships:  # only the rows' own steps move these
            is_gap = is_gap & ~np.isin(np.arange(len(is_gap)), self.memberships.places)[:, None]
        is_trailing = _trailing(is_gap, data.equations.columns, units)
        slots = np.append(both.slots, -1).astype(np.int32)
        units = units._replace(
            rows=slots[units.rows],
            places=both.in_blocks(units.places[0]),
            leaders=both.in_blocks(slots[units.leaders[:, 0]]).swapaxes(0, 1),
        )
        blocks = data.blocks._replace(is_real=both.in_blocks(np.ones(len(both.slots), bool)))
        is_gap, is_trailing = jax.tree.map(rows.in_blocks, (is_gap, is_trailing))
        return data._replace(blocks=blocks, units=units, is_gap=is_gap, is_trailing=is_trailing)

    def start(self, key: Key, count: int) -> dict[str, Any]:
        """Return the first values of the sites. New rows' clusters keep their draws as a start."""
        arrays: dict[str, Any] = {}
        if self.clustering:
            arrays["effect_sds"] = np.full(self.clustering.applies.shape, 0.05)
            arrays["effects"] = np.asarray(normal(key, (len(self.clustering.is_open), count)))
        if memberships := self.memberships:
            prior = np.asarray(memberships.concentrations)
            arrays["level_shares"] = prior / prior.sum(2, keepdims=True)
        if self.units:
            shapes = zip(UnitVariables._fields, UnitVariables.shapes(self.units), strict=True)
            arrays |= {name: np.zeros(shape) for name, shape in shapes if shape}
            arrays["unit_settings"] += settings_prior(self.units)[0]
            arrays["scale_variances"] += FIRST_SCALE_VARIANCE
        floats = jax.dtypes.canonicalize_dtype(float)
        return {name: array.astype(floats) for name, array in arrays.items()}

    def adopt(
        self, rows: RowSlots, state: SequentialRegressionState, data: Any, parameters: Arrays
    ) -> tuple[Arrays, Any]:
        """Return the parameters and the data of new rows.

        Fitted clusters keep their effects, and fitted units their earlier rows and constants.
        """
        if data.clustering and (places := self.fitted_effects) is not None:
            is_open, fitted = places < 0, parameters["effects"][places]
            parameters = parameters | {"effects": np.where(is_open[:, None], state.effects, fitted)}
            data = data._replace(clustering=data.clustering._replace(is_open=is_open))
        if not (self.units and len(self.history)):
            return parameters, data
        own, both = rows.in_order(np.asarray(state.latents)), rows.followed_by(len(self.history))
        latents, is_gap = (
            np.vstack([own, parameters[HISTORY][self.history]]),
            rows.in_order(data.is_gap),
        )
        for equation in np.flatnonzero(self.units.constant_in != VARYING):
            leaders = self.units.leaders[self.units.constant_in[equation], 0]
            lasts = np.zeros(len(leaders), int)
            np.maximum.at(lasts, leaders, np.arange(len(leaders)))
            sources = lasts[leaders[: len(own)]]
            takes = np.flatnonzero(is_gap[:, equation] & (sources >= len(own)))
            latents[takes, equation], is_gap[takes, equation] = (
                latents[sources[takes], equation],
                False,
            )
        data = data._replace(is_gap=rows.in_blocks(is_gap.T))
        return parameters | {"latents": both.in_blocks(latents.T)}, data


def _trailing(is_gap: np.ndarray, columns: np.ndarray, units: Units) -> np.ndarray | None:
    """Return the gaps that only gaps follow in their rows, if several columns have mostly such.

    A unit's constant must be so in all of its rows, and a coarser one never counts.
    """
    is_trailing = is_gap & ((columns[:, None] < columns) @ (1.0 - is_gap) == 0)
    leaders, is_followed = units.leaders[0, 0, : is_gap.shape[1]], np.zeros(is_gap.T.shape, bool)
    np.logical_or.at(is_followed, leaders, ~is_trailing.T)
    constant_in = units.constant_in[:, None]
    is_trailing &= (constant_in == VARYING) | (constant_in == 0) & ~is_followed[leaders].T
    is_common = is_trailing.sum(1) > TRAILING_SHARE * is_gap.sum(1)
    if len(common := np.unique(columns[is_common])) < 2:
        return None
    return is_trailing & (columns >= common[0])[:, None]
