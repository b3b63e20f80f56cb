"""The CMM-Mix kernel for a table: one independent model for each of its parts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from imputax._conditional_arrays import Places, cutoffs_of
from imputax._encoding import Encoding
from imputax._parts import Part
from imputax.models import ConditionalMixturePrior, Fixed
from imputax.samplers import ConditionalMixtureGibbs, GibbsKernel
from imputax.samplers._conditional_mixture import sweep
from imputax.samplers._conditional_state import Data, State
from imputax.samplers._kernel import Quantities
from imputax.samplers._random import Key
from imputax.samplers._sticks import occupied


def sweep_each(
    key: Key, states: tuple[State, ...], data: tuple[Data, ...], prior: ConditionalMixturePrior
) -> tuple[State, ...]:
    each = zip(jax.random.split(key, len(states)), states, data, strict=True)
    return tuple(sweep(*own, prior) for own in each)


class PartsGibbs(GibbsKernel):
    _sweep = staticmethod(sweep_each)

    def __init__(
        self,
        table: Encoding,
        parts: Sequence[Part],
        fixed: Fixed,
        components: int,
        spacing: str,
        prior: ConditionalMixturePrior,
    ) -> None:
        self._encoding, self._parts, self._prior = table, parts, prior
        self._places = [Places.of(table, part.columns) for part in parts]
        self._kernels = [
            ConditionalMixtureGibbs(
                table.codes[:, own.nominal],
                table.smoothed()[:, own.numeric],
                [table.levels[j] for j in own.nominal],
                fixed,
                components,
                ranks=table.codes[:, own.ordinal],
                cutoffs=cutoffs_of(table, own, spacing),
                prior=prior,
                rounding=table.rounding[:, own.numeric],
            )
            for own in self._places
        ]
        self._data = tuple(
            kernel._data.counting(part.rows)
            for kernel, part in zip(self._kernels, parts, strict=True)
        )

    @property
    def model(self) -> Callable[..., None]:
        raise NotImplementedError("each part has a model of its own")

    def _start(self, key: Key) -> tuple[State, ...]:
        keys = jax.random.split(key, len(self._kernels))
        return tuple(kernel._start(own) for kernel, own in zip(self._kernels, keys, strict=True))

    def _table(self, states: tuple[State, ...]) -> tuple[np.ndarray, np.ndarray]:
        """A shared column's gap is filled by a part that its row informs."""
        table = self._encoding
        codes, values = table.codes.copy(), table.values.copy()
        for state, part, own in zip(states, self._parts, self._places, strict=True):
            drawn = np.hstack([state.codes, state.ranks]), np.asarray(state.values)
            for whole, cells, places, open_cells in (
                (codes, drawn[0], own.categorical, codes < 0),
                (values, drawn[1][:, : len(own.numeric)], own.numeric, np.isnan(values)),
            ):
                taken = open_cells[:, places] | part.rows[:, None]
                whole[:, places] = np.where(taken, cells, whole[:, places])
        return np.where(table.codes < 0, codes, table.codes), values

    def _monitor(self, states: tuple[State, ...]) -> Quantities:
        pairs = list(zip(states, self._parts, strict=True))
        used = [occupied(np.asarray(state.components)[part.rows]) for state, part in pairs]
        names = [f"part {n}" for n in range(1, len(pairs) + 1)] if pairs[1:] else ["components"]
        alphas = [float(state.component_concentration) for state in states]
        return {
            "occupied": {"components": max(used)},
            "concentration": dict(zip(names, alphas, strict=True)),
        }

    def _parameters(self, states: tuple[State, ...]) -> Any:
        return [
            {
                "component_sticks": np.asarray(state.component_sticks, np.float32),
                "locations": np.asarray(state.locations),
                "level_log_probs": np.asarray(state.level_log_probs, np.float32),
                "coefficients": np.asarray(state.coefficients, np.float32),
                "sds": np.sqrt((np.linalg.inv(state.precision_trils) ** 2).sum(1)),
            }
            for state in states
        ]
