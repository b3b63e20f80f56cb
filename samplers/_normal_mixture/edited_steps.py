"""The normal mixture's sweep in the parts that editing needs. It has one class, and no levels."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._blocks.layout import LevelDesign

from .._constraints.editing import Mixture, TrueRows
from .._core.edited import EditedSteps
from .._core.random import Key
from .state import NormalMixtureData as Data
from .state import NormalMixtureState as State


def _mixture(state: State, data: Data) -> Mixture:
    weights, normals = stick_log_weights(state.component_sticks), state.means[:, None]
    return Mixture(
        weights[None], jnp.zeros((0, 1)), normals, state.precision_trils, LevelDesign(())
    )


def _read(state: State) -> tuple:
    labels = state.components
    return 0 * labels, labels, jnp.zeros((len(labels), 0), jnp.int32), state.values, None


def _write(key: Key, state: State, data: Data, indices: Array, rows: TrueRows) -> State:
    return state._replace(
        components=state.components.at[indices].set(rows.components, mode="drop"),
        values=state.values.at[indices].set(rows.values, mode="drop"),
    )


# The sweep's own module adds `rows` and `parameters`.
edited_steps = partial(EditedSteps.of, mixture=_mixture, read=_read, write=_write)
