"""The normal mixture's sweep in the parts that editing needs. It has one class, and no levels."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._blocks.layout import Design

from .._constraints.editing import Mixture, TrueRows
from .._core.edited import EditedSteps
from .._core.random import Key
from .state import NormalMixtureData as Data
from .state import NormalMixtureState as State


def _mixture(state: State, data: Data) -> Mixture:
    weights, normals = stick_log_weights(state.component_sticks), state.means[:, None]
    return Mixture(weights[None], jnp.zeros((0, 1)), normals, state.precision_trils, Design(()))


def _read(state: State) -> tuple:
    labels = state.components
    return 0 * labels, labels, jnp.zeros((len(labels), 0), jnp.int32), state.values, None


def _write(key: Key, state: State, data: Data, indices: Array, rows: TrueRows) -> State:
    return state._replace(
        components=state.components.at[indices].set(rows.components, mode="drop"),
        values=state.values.at[indices].set(rows.values, mode="drop"),
    )


def edited_steps(rows: Callable, parameters: Callable) -> EditedSteps:
    """Return the steps, given the sweep's updates of the rows and of the parameters."""
    return EditedSteps(
        rows=Partial(rows),
        parameters=Partial(parameters),
        mixture=Partial(_mixture),
        read=Partial(_read),
        write=Partial(_write),
    )
