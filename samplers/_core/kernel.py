"""A sampler as a kernel for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from .random import Key, fast_key
from .sampler import Sampler


@jax.tree_util.register_pytree_node_class
class _Summarised(dict):
    """Sites by name. Empty and Boolean ones are not `in` it, lest `MCMC.print_summary` fail."""

    def __contains__(self, name: object) -> bool:
        site = self.get(name, ())
        return bool(np.size(site)) and jnp.result_type(site) != np.bool_

    def tree_flatten(self) -> tuple:
        return (dict(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "_Summarised":
        return cls(children[0])


class GibbsState(NamedTuple):
    """The state of a chain between two sweeps.

    Attributes:
        z: the current value of each of the model's sample sites, by name.
        rng_key: the JAX random key for the next sweep.

    Examples:
        >>> import jax
        >>> from imputax.samplers import LatentClassGibbs
        >>> kernel = LatentClassGibbs([[0, 1], [1, -1], [1, 0]], levels=[2, 2], components=3)
        >>> state = kernel.init(jax.random.key(0))
        >>> state.z["classes"].shape
        (3,)
    """

    z: dict[str, jax.Array]  # by the model's site names
    rng_key: Key


class GibbsKernel(MCMCKernel):
    """A `Sampler` as a kernel that `numpyro.infer.MCMC` can run, and the base of each model's.

    A kernel is given its table when it is made, so `MCMC.run` takes only a key. Parameters take
    JAX's default float type.

    Args:
        sampler: a sampler that has `sites`. The kernel keeps it as its attribute `sampler`.

    Examples:
        >>> from numpyro.infer import MCMC
        >>> from imputax.samplers import GibbsKernel, LatentClassGibbs
        >>> kernel = LatentClassGibbs([[0, 1], [1, -1], [1, 0]], levels=[2, 2], components=3)
        >>> isinstance(kernel, GibbsKernel)
        True
        >>> mcmc = MCMC(kernel, num_warmup=500, num_samples=100)  # then mcmc.run(key)
    """

    def __init__(self, sampler: Sampler) -> None:
        if sampler.sites is None:
            raise ValueError("this sampler has no sites, so it cannot be made a NumPyro kernel")
        self.sampler, self._sites = sampler, sampler.sites

    @property
    def model(self) -> Callable[..., None]:
        """The NumPyro model that this kernel samples from, with its dimensions and prior bound.

        Returns:
            A function that needs no arguments, for use with `Predictive` or `log_density`.

        Examples:
            >>> from imputax.samplers import LatentClassGibbs
            >>> callable(LatentClassGibbs([[0], [-1]], levels=[2], components=3).model)
            True
        """
        if self._sites.model is None:
            raise NotImplementedError(
                "these columns fall into parts that are never observed together, and each part has "
                "a model of its own; prepare one part's columns and rows at a time"
            )
        return self._sites.model

    @property
    def sample_field(self) -> str:
        """The field of `GibbsState` that `MCMC.get_samples` returns.

        Returns:
            The name "z".

        Examples:
            >>> from imputax.samplers import LatentClassGibbs
            >>> LatentClassGibbs([[0], [-1]], levels=[2], components=3).sample_field
            'z'
        """
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields of `GibbsState` that `MCMC` collects at each sweep.

        Returns:
            The names of those fields.

        Examples:
            >>> from imputax.samplers import LatentClassGibbs
            >>> LatentClassGibbs([[0], [-1]], levels=[2], components=3).default_fields
            ('z',)
        """
        return ("z",)

    def postprocess_fn(self, model_args: tuple = (), model_kwargs: dict | None = None) -> Callable:
        """Give `MCMC` the function that it applies to each sample.

        Args:
            model_args: not used.
            model_kwargs: not used.

        Returns:
            `dict`, since the sites need no transformation.

        Examples:
            >>> from imputax.samplers import LatentClassGibbs
            >>> LatentClassGibbs([[0], [-1]], levels=[2], components=3).postprocess_fn() is dict
            True
        """
        return dict

    def init(
        self,
        rng_key: Key,
        num_warmup: int = 0,
        init_params: dict[str, Any] | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> GibbsState:
        """Start a chain at random, except for the sites in `init_params`.

        Args:
            rng_key: a JAX random key, or a vector of keys to start a chain for each.
            num_warmup: not used, since a Gibbs sampler has nothing to tune.
            init_params: starting values for some of the model's sites, by name.
            model_args: must be empty, since the kernel holds its table.
            model_kwargs: must be empty too.

        Returns:
            The starting state, with a leading axis of chains if there are several keys.

        Examples:
            >>> import jax
            >>> from imputax.samplers import LatentClassGibbs
            >>> kernel = LatentClassGibbs([[0, 1], [1, -1], [1, 0]], levels=[2, 2], components=3)
            >>> state = kernel.init(jax.random.key(0), init_params={"class_concentration": 2.0})
            >>> float(state.z["class_concentration"])
            2.0
        """
        if model_args or model_kwargs:
            raise TypeError(f"{type(self).__name__} already holds its table: call run(key) alone")

        def start_chain(key: Key, initial: dict[str, Any]) -> GibbsState:
            start_key, next_key = jax.random.split(fast_key(key))
            start = self._sites.of_state(self.sampler.start(start_key))
            if unknown := initial.keys() - start.keys():
                raise ValueError(f"init_params names no site of the model: {sorted(unknown)}")
            chosen = {
                name: jnp.asarray(value, start[name].dtype) for name, value in initial.items()
            }
            return GibbsState(_Summarised(start | chosen), next_key)

        if not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
            rng_key = jax.random.wrap_key_data(rng_key)
        return (jax.vmap(start_chain) if rng_key.ndim else start_chain)(rng_key, init_params or {})

    def sample(
        self, state: GibbsState, model_args: tuple = (), model_kwargs: dict | None = None
    ) -> GibbsState:
        """Take one Gibbs sweep, which updates every parameter and every missing cell.

        Args:
            state: the state that `init` or an earlier sweep returned.
            model_args: not used.
            model_kwargs: not used.

        Returns:
            The next state.

        Examples:
            >>> import jax
            >>> from imputax.samplers import LatentClassGibbs
            >>> kernel = LatentClassGibbs([[0, 1], [1, -1], [1, 0]], levels=[2, 2], components=3)
            >>> state = jax.jit(kernel.sample)(kernel.init(jax.random.key(0)))
            >>> state.z["codes"][0].tolist()  # observed cells never change
            [0, 1]
        """

        def sweep_chain(state: GibbsState) -> GibbsState:
            sweep_key, next_key = jax.random.split(state.rng_key)
            sampler, sites = self.sampler, self._sites
            swept = sampler.sweep(sweep_key, sites.to_state(state.z), sampler.data, sampler.prior)
            return GibbsState(_Summarised(sites.of_state(swept)), next_key)

        return (jax.vmap(sweep_chain) if state.rng_key.ndim else sweep_chain)(state)
