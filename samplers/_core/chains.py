"""Takes chains of any kernel through their sweeps.

A sweep's random numbers depend on the seed, the chain and the sweep's number alone, so neither
where a chain runs nor the points at which it pauses can change a result.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .devices import batches_chains
from .kernel import Arrays, GibbsKernel, embedded
from .random import GENERATOR, Key

SMALL_STATE = 25_000  # entries, below which compiling takes longer than sampling


class SamplingError(RuntimeError):
    """A chain reached a value that is not finite, so its draws cannot be used."""


def double_precision() -> Any:
    """Turns 64-bit types on for this thread and this block alone."""
    return jax.enable_x64(True)


class Chains:
    """Some of a run's chains, by number, on one device. Use it under `double_precision`.

    A chain starts at random, except for what its entry of `states` gives. That may be the state
    of a model with fewer components.
    """

    def __init__(
        self,
        kernel: GibbsKernel,
        seed: np.random.SeedSequence,
        states: dict[int, Arrays],
        device: jax.Device,
    ) -> None:
        self.kernel, self.numbers, self._batched = kernel, list(states), batches_chains(device)
        words = seed.generate_state(4 * max(states) + 4).reshape(-1, 2, 2)[self.numbers]
        starts = [
            kernel._start(jax.random.wrap_key_data(own, impl=GENERATOR)) for own in words[:, 1]
        ]
        begun = [*map(embedded, starts, states.values())]
        both = jax.tree.map(lambda *own: np.stack(own), *begun), words[:, 0]
        if not self._batched:
            (both,) = zip(begun, words[:, 0], strict=True)
        self._state, self._words, self._data = jax.device_put((*both, kernel._data), device)
        self._step = _compiled(_batch if self._batched else _sweeps, _is_small(begun[0]))

    @property
    def states(self) -> list[Any]:
        """Each chain's state, on the host."""
        state = jax.tree.map(np.asarray, self._state)
        if not self._batched:
            return [state]
        return [
            jax.tree.map(partial(np.take, indices=at, axis=0), state)
            for at in range(len(self.numbers))
        ]

    def advance(self, begin: int, end: int) -> None:
        kernel = self.kernel
        given = (self._words, self._state, self._data, kernel._prior, begin, end)
        self._state, finite = self._step(kernel._sweep, *given)
        for at in np.flatnonzero(~np.atleast_1d(finite)):
            cause = kernel._failure(self.states[at])
            raise SamplingError(f"chain {self.numbers[at] + 1} stopped by sweep {end}: {cause}")


def _batch(sweep: Callable, words: jax.Array, states: Any, *rest: Any) -> tuple[Any, jax.Array]:
    return jax.vmap(lambda *own: _sweeps(sweep, *own, *rest))(words, states)


def _sweeps(
    sweep: Callable, words: jax.Array, state: Any, data: Any, prior: Any, begin: int, end: int
) -> tuple[Any, jax.Array]:
    key = jax.random.wrap_key_data(words, impl=GENERATOR)

    def step(number: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        state = sweep(jax.random.fold_in(key, number), carry[0], data, prior)
        floats = [
            leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)
        ]
        return state, carry[1] & jnp.isfinite(ravel_pytree(floats)[0]).all()

    return jax.lax.fori_loop(begin, end, step, (state, jnp.array(True)))


def fill_rows(
    kernel: GibbsKernel, draws: Sequence[Arrays], seed: np.random.SeedSequence
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The kernel's table, completed once from each draw of the parameters."""
    for parameters, words in zip(
        draws, seed.generate_state(4 * len(draws)).reshape(-1, 2, 2), strict=True
    ):
        with double_precision():
            first, second = (jax.random.wrap_key_data(own, impl=GENERATOR) for own in words)
            state = kernel._adopt(kernel._start(first), parameters)
            state = _compiled(_fill, _is_small(state))(kernel._fill, second, state, kernel._data)
            codes, values = kernel._table(state)
        if not np.isfinite(values).all():
            raise SamplingError(f"the rows could not be filled: {kernel._failure(state)}")
        yield codes, values


def _fill(fill: Callable, key: Key, state: Any, data: Any) -> Any:
    return fill(key, state, data)


def _is_small(state: Any) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(state)) < SMALL_STATE


@cache
def _compiled(function: Callable, small: bool) -> Callable:
    return jax.jit(function, static_argnums=0, compiler_options=quick_compiling() if small else {})


@cache
def quick_compiling() -> dict[str, Any]:
    """XLA's older CPU code generator, where it exists: half the compiling, twice the running."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
