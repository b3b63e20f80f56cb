"""What every sampler offers: to `numpyro.infer.MCMC`, and to the chain runner."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from .random import Key, fast_key

# A quantity's name, then its label, as in {"occupied": {"classes": 12}}.
Quantities = dict[str, dict[str, float]]
Arrays = dict[str, np.ndarray]  # by their paths in a state


def named(state: Any) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    return {_name(path): np.asarray(leaf) for path, leaf in leaves}


def replaced(state: Any, arrays: Arrays) -> Any:
    def choose(path: Any, leaf: jax.Array) -> jax.Array:
        return jnp.asarray(arrays.get(_name(path), leaf), leaf.dtype).reshape(leaf.shape)

    return jax.tree.map_with_path(choose, state)


def embedded(state: Any, arrays: Arrays) -> Any:
    """The state on the host, with these arrays laid over the leading corners of its own."""

    def lay(path: Any, leaf: jax.Array) -> np.ndarray:
        merged, own = np.array(leaf), np.asarray(arrays.get(_name(path), leaf))
        merged[tuple(map(slice, own.shape))] = own
        return merged

    return jax.tree.map_with_path(lay, state)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


class GibbsState(NamedTuple):
    z: dict[str, jax.Array]  # by the model's site names
    rng_key: Key


class GibbsKernel(MCMCKernel):
    """A blocked-Gibbs sampler for one model and one table, which it is given when it is made.

    A subclass supplies a pure `sweep(key, state, data, prior)` over a `NamedTuple` whose fields
    are the model's sites. Parameters take JAX's default float type. To fill new rows it also
    supplies `fill(key, state, data)`, which draws the rows' unknowns given the parameters.
    """

    _state_type: Any
    _sweep: Callable[[Key, Any, Any, Any], Any]
    _fill: Callable[[Key, Any, Any], Any]
    _data: Any
    _prior: Any
    # The fields of a state that describe this table's rows, and so do not carry over to new rows.
    _row_sites: ClassVar[tuple[str, ...]] = ("codes", "values")
    _keeps_many_draws = False  # whether the parameters themselves are of interest

    @property
    @abstractmethod
    def model(self) -> Callable[..., None]:
        """The NumPyro model, with its sizes and priors bound."""

    @abstractmethod
    def _start(self, key: Key) -> Any:
        """A random starting state."""

    def _sites(self, state: Any) -> dict[str, Any]:
        return state._asdict()

    def _state(self, sites: dict[str, Any]) -> Any:
        return self._state_type(**sites)

    def _table(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        """The completed codes and values, in a kernel that `impute` runs."""
        raise NotImplementedError

    def _monitor(self, state: Any) -> Quantities:
        """The model's own quantities that label switching leaves alone."""
        return {}

    def _parameters(self, state: Any) -> Arrays:
        """The part of a state that does not belong to any row."""
        arrays = named(state).items()
        return {path: array for path, array in arrays if path.split(".")[-1] not in self._row_sites}

    def _adopt(self, state: Any, parameters: Arrays) -> Any:
        """This table's state, with the parameters of a run on another table."""
        return replaced(state, parameters)

    def _failure(self, state: Any) -> str:
        """Why a state that is not finite came about."""
        return "a value is not finite. Look for extreme values in the data or the prior's settings"

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z",)

    def init(
        self,
        rng_key: Key,
        num_warmup: int = 0,
        init_params: dict[str, Any] | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> GibbsState:
        """Start a chain for each key: at random, except for the sites in `init_params`."""
        if model_args or model_kwargs:
            raise TypeError(f"{type(self).__name__} already holds its table: call run(key) alone")

        def one(key: Key, given: dict[str, Any]) -> GibbsState:
            first, rest = jax.random.split(fast_key(key))
            start = self._sites(self._start(first))
            if unknown := given.keys() - start.keys():
                raise ValueError(f"init_params names no site of the model: {sorted(unknown)}")
            chosen = {name: jnp.asarray(value, start[name].dtype) for name, value in given.items()}
            return GibbsState(start | chosen, rest)

        if not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
            rng_key = jax.random.wrap_key_data(rng_key)
        return (jax.vmap(one) if rng_key.ndim else one)(rng_key, init_params or {})

    def sample(
        self, state: GibbsState, model_args: tuple = (), model_kwargs: dict | None = None
    ) -> GibbsState:
        """One sweep."""

        def one(state: GibbsState) -> GibbsState:
            own, rest = jax.random.split(state.rng_key)
            swept = self._sweep(own, self._state(state.z), self._data, self._prior)
            return GibbsState(self._sites(swept), rest)

        return (jax.vmap(one) if state.rng_key.ndim else one)(state)
