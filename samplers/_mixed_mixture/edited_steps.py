"""The sweep of the mixed mixture under rules, in the parts that editing needs."""

import jax
from jaxtyping import Array

from imputax.models._mixed_mixture.model import MixedMixturePrior

from .._constraints.editing import Mixture, TrueRows
from .._core.edited import EditedSteps
from .._core.random import Key
from .constrained_kernel import ConstrainedMixtureData as Data
from .constrained_kernel import ConstrainedMixtureState as State
from .constrained_kernel import update_all_rows, update_parameters
from .row_steps import tabulate, update_clusters

ROW_SITES = ("classes", "components", "codes", "values")


def _rows(key: Key, state: State, data: Data) -> State:
    return update_all_rows(key, state, data, tabulate(state.mixture, data.table))


def _parameters(key: Key, state: State, data: Data, prior: MixedMixturePrior) -> State:
    return update_parameters(jax.random.split(key, 4), state, data, prior)


def _mixture(state: State, data: Data) -> Mixture:
    mixture = state.mixture
    normals = mixture.coefficients, mixture.precision_trils
    pairs = tabulate(mixture, data.table).pair_logits
    return Mixture(pairs, mixture.level_log_probs, *normals, data.table.design)


def _read(state: State) -> tuple:
    return *(getattr(state.mixture, name) for name in ROW_SITES), state.amounts


def _write(key: Key, state: State, data: Data, indices: Array, rows: TrueRows) -> State:
    """Editing has the top-level clusters integrated out, so they are drawn again."""
    moved = {
        name: getattr(state.mixture, name).at[indices].set(getattr(rows, name), mode="drop")
        for name in ROW_SITES
    }
    mixture = state.mixture._replace(**moved)
    return state._replace(
        mixture=update_clusters(key, mixture, tabulate(mixture, data.table)),
        amounts=state.amounts.at[indices].set(rows.amounts, mode="drop"),
    )


EDITED_STEPS = EditedSteps.of(
    rows=_rows, parameters=_parameters, mixture=_mixture, read=_read, write=_write
)
