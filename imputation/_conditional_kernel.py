"""The CMM-Mix kernel for a table: one independent model for each of its parts."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from imputax._conditional_arrays import Places, cutoffs_of
from imputax._encoding import Encoding
from imputax._parts import Part
from imputax.models import ConditionalMixturePrior, Fixed
from imputax.models._neighbourhoods import locate
from imputax.samplers import ConditionalMixtureGibbs, GibbsKernel
from imputax.samplers._conditional_mixture import fill, sweep
from imputax.samplers._conditional_state import Data, State
from imputax.samplers._kernel import Quantities
from imputax.samplers._random import Key
from imputax.samplers._sticks import occupied


def sweep_each(
    key: Key, states: tuple[State, ...], data: tuple[Data, ...], prior: ConditionalMixturePrior
) -> tuple[State, ...]:
    each = zip(jax.random.split(key, len(states)), states, data, strict=True)
    return tuple(sweep(*own, prior) for own in each)


def fill_each(key: Key, states: tuple[State, ...], data: tuple[Data, ...]) -> tuple[State, ...]:
    return tuple(map(fill, jax.random.split(key, len(states)), states, data))


class PartsGibbs(GibbsKernel):
    _sweep = staticmethod(sweep_each)
    _fill = staticmethod(fill_each)
    _keeps_many_draws = True

    def __init__(
        self,
        table: Encoding,
        parts: Sequence[Part],
        fixed: Fixed,
        fitted: Fixed,
        components: int,
        spacing: str,
        prior: ConditionalMixturePrior,
    ) -> None:
        """`fitted` is `fixed` for the rows whose ranges set the distance."""
        self._encoding, self._prior, smoothed = table, prior, table.smoothed()
        self._informing = [part.rows(table) for part in parts]
        self._places = [Places.of(table, part.names) for part in parts]
        self._kernels = [
            ConditionalMixtureGibbs(
                table.codes[:, own.nominal],
                smoothed[:, own.numeric],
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
        locations = jnp.asarray(locate(fitted, fixed)[1])
        self._data = tuple(
            kernel._data.counting(rows)._replace(locations=locations)
            for kernel, rows in zip(self._kernels, self._informing, strict=True)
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
        for state, rows, own in zip(states, self._informing, self._places, strict=True):
            drawn = np.hstack([state.codes, state.ranks]), np.asarray(state.values)
            for whole, cells, places, open_cells in (
                (codes, drawn[0], own.categorical, codes < 0),
                (values, drawn[1][:, : len(own.numeric)], own.numeric, np.isnan(values)),
            ):
                taken = open_cells[:, places] | rows[:, None]
                whole[:, places] = np.where(taken, cells, whole[:, places])
        return np.where(table.codes < 0, codes, table.codes), values

    def _monitor(self, states: tuple[State, ...]) -> Quantities:
        pairs = list(zip(states, self._informing, strict=True))
        used = [occupied(np.asarray(state.components)[rows]) for state, rows in pairs]
        names = [f"part {n}" for n in range(1, len(pairs) + 1)] if pairs[1:] else ["components"]
        alphas = [float(state.component_concentration) for state in states]
        return {
            "occupied": {"components": max(used)},
            "concentration": dict(zip(names, alphas, strict=True)),
        }
