"""A sampler as a record of functions: all that the chain runner and the wrappers ask of a model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .edited import EditedSteps
from .random import Key
from .rejections import RuledSteps
from .sites import Sites
from .weighted import WeightedSteps

# A quantity's name, then its label, as in {"occupied": {"classes": 12}}.
Quantities = dict[str, dict[str, float]]
Arrays = dict[str, np.ndarray]  # by their paths in a state


def named(state: Any) -> Arrays:
    """Return a state's arrays on the host, keyed by their dotted paths in it."""
    leaves = jax.tree.leaves_with_path(state)
    return {_name(path): np.asarray(leaf) for path, leaf in leaves}


def replaced(state: Any, arrays: Arrays) -> Any:
    """Return the state with the arrays at these paths replaced, keeping shapes and dtypes."""

    def choose(path: Any, leaf: jax.Array) -> jax.Array:
        return jnp.asarray(arrays.get(_name(path), leaf), leaf.dtype).reshape(leaf.shape)

    return jax.tree.map_with_path(choose, state)


def embedded(state: Any, arrays: Arrays) -> Any:
    """Return the state on the host, with these arrays written into the leading corners of its own.

    This continues a chain under higher truncation levels: the added components keep their start.
    """

    def lay(path: Any, leaf: jax.Array) -> np.ndarray:
        merged = np.array(leaf)
        corner = np.asarray(arrays.get(_name(path), leaf))
        merged[tuple(map(slice, corner.shape))] = corner
        return merged

    return jax.tree.map_with_path(lay, state)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def all_but(row_fields: Collection[str]) -> Callable[[Any], Arrays]:
    """Return the function that gives a state's parameters: all but these fields of its rows."""

    def parameters(state: Any) -> Arrays:
        arrays = named(state).items()
        return {path: array for path, array in arrays if path.split(".")[-1] not in row_fields}

    return parameters


def adopt_by_path(state: Any, data: Any, parameters: Arrays) -> tuple[Any, Any]:
    return replaced(state, parameters), data


def not_finite(state: Any) -> str:
    return "a value is not finite. Look for extreme values in the data or the prior's settings"


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampler:
    """A Markov chain for one table, as a record of functions. `Model.sampler` returns one.

    A *state* is any tree of arrays that holds the parameters and the rows' unknowns. Only the
    first three attributes are needed. `dataclasses.replace` makes a variant of a sampler.

    Attributes:
        start: `(key)` draws a chain's first state.
        sweep: `(key, state, data, prior)` gives the next state. It is pure, and is compiled.
        cells: `(state)` gives the completed table as NumPy arrays: its codes and its values.
        data: the table's arrays, for `sweep`. Tables with equal shapes share compiled code.
        prior: the hyperparameters, for `sweep`.
        monitor: `(state)` gives further numbers to trace, as `{quantity: {label: number}}`.
        failure: `(state)` explains why a state is not finite.
        fill: `(key, state, data)` draws the rows' unknowns given the parameters, for new rows.
        parameters: `(state)` gives the arrays that belong to no row, by their paths in the state.
        adopt: `(state, data, parameters)` gives the state and the data of new rows under the
            parameters of a fitted table.
        moves: a reversible move of each row's gaps, which rules and an analysis need.
        ruled: the steps that truncate it to rules: drawing fresh rows, and counting rejected ones.
        editing: the parts of its sweep that editing needs, if its rows follow a `Mixture`.
        likelihoods: `()` gives the function from a state to the rows' log likelihoods.
        sites: the NumPyro model, and the way between its sites and a state.
        device_cells: `(state, data)` is `cells` for an accelerator to compile.
        row_blocks: the length of the first axis of any arrays that hold the rows in blocks, which
            several devices can then share.
        is_set_by_shapes: whether the shapes of its arguments alone decide the compiled sweep.
        keeps_many_draws: whether a run keeps more draws of the parameters than it has tables.

    Examples:
        >>> import jax, numpy as np
        >>> from imputax.samplers import Sampler
        >>> values = np.array([[0.3], [np.nan]])
        >>> noise = Sampler(
        ...     start=lambda key: np.zeros(values.shape),
        ...     sweep=lambda key, state, data, prior: jax.random.normal(key, state.shape),
        ...     cells=lambda state: (np.empty((2, 0)), np.where(np.isnan(values), state, values)),
        ... )
        >>> noise.cells(noise.start(jax.random.key(0)))[1].tolist()
        [[0.3], [0.0]]
    """

    start: Callable[[Key], Any]
    sweep: Callable[[Key, Any, Any, Any], Any]
    cells: Callable[[Any], tuple[np.ndarray, np.ndarray]]
    data: Any = None
    prior: Any = None
    monitor: Callable[[Any], Quantities] = lambda state: {}
    failure: Callable[[Any], str] = not_finite

    fill: Callable[[Key, Any, Any], Any] | None = None
    parameters: Callable[[Any], Arrays] = lambda state: {}
    adopt: Callable[[Any, Any, Arrays], tuple[Any, Any]] = adopt_by_path

    moves: WeightedSteps | None = None
    ruled: RuledSteps | None = None
    editing: EditedSteps | None = None
    likelihoods: Callable[[], Callable[[Any], jax.Array]] | None = None
    sites: Sites | None = None

    device_cells: Partial | None = None
    row_blocks: int = 0
    is_set_by_shapes: bool = False
    keeps_many_draws: bool = False
