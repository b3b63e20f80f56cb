"""The latent class sweep in the parts that editing needs. It has one component, and no values."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._blocks.layout import LevelDesign

from .._constraints.editing import Mixture, TrueRows
from .._core.edited import EditedSteps
from .._core.random import Key
from .state import LatentClassData as Data
from .state import LatentClassState as State


def _mixture(state: State, data: Data) -> Mixture:
    weights, design = stick_log_weights(state.class_sticks), LevelDesign(data.columns.sizes)
    normals = jnp.zeros((1, design.cells.total, 0)), jnp.zeros((1, 0, 0))
    return Mixture(weights[:, None], state.level_log_probs, *normals, design)


def _read(state: State) -> tuple:
    return state.classes, 0 * state.classes, state.codes, jnp.zeros((len(state.codes), 0)), None


def _write(key: Key, state: State, data: Data, indices: Array, rows: TrueRows) -> State:
    return state._replace(
        classes=state.classes.at[indices].set(rows.classes, mode="drop"),
        codes=state.codes.at[indices].set(rows.codes, mode="drop"),
    )


# The sweep's own module adds `rows` and `parameters`.
edited_steps = partial(EditedSteps.of, mixture=_mixture, read=_read, write=_write)
