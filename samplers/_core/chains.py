"""Running the Markov chains of any sampler, and filling new rows from posterior draws.

A sweep's random numbers depend on the seed, the chain and the sweep's number alone, so neither
where a chain runs nor the points at which it pauses can change a result.
"""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .barriers import barriers_hold_on_cpu
from .compiling import Compiling, run_compiled, run_spread
from .devices import batches_chains, find_devices, spread_rows
from .random import GENERATOR, Key
from .sampler import Arrays, Sampler, embedded

LEAST_SPREAD_BLOCKS = 256  # with fewer, the devices would mostly wait for each other
CPU_OPTIONS = (("xla_cpu_prefer_vector_width", 512),)  # where the processor has such vectors


class SamplingError(RuntimeError):
    """Raised when a chain reaches a value that is not finite, so that its draws cannot be used.

    The message names the chain, the sweep and the likely cause, such as extreme values in the data
    or rules that leave almost no feasible region.

    Examples:
        >>> import imputax as ix
        >>> issubclass(ix.SamplingError, RuntimeError)
        True
    """


def double_precision() -> Any:
    """Return a context in which JAX uses 64-bit types, for this thread alone."""
    return jax.enable_x64(True)


class Chains:
    """Some of a run's chains on one device. Use it under `double_precision`.

    `states` has an entry for each chain's number. A chain starts at random, except for the arrays
    in its entry, which may come from a model with lower truncation levels. The blocks of a long
    table's rows are spread over any `further` devices too.
    """

    def __init__(
        self,
        sampler: Sampler,
        seed: np.random.SeedSequence,
        states: dict[int, Arrays],
        device: jax.Device,
        further: Sequence[jax.Device] = (),
    ) -> None:
        self.sampler = sampler
        self.numbers = list(states)
        self._batched = batches_chains(device)
        # Each chain has two keys of two words: one for its sweeps, and one for its start.
        words = seed.generate_state(4 * max(states) + 4).reshape(-1, 2, 2)[self.numbers]
        start_keys = [jax.random.wrap_key_data(pair, impl=GENERATOR) for pair in words[:, 1]]
        begun = [*map(embedded, map(sampler.start, start_keys), states.values())]
        if self._batched:
            state, sweep_words = jax.tree.map(lambda *leaves: np.stack(leaves), *begun), words[:, 0]
        else:
            (state,), (sweep_words,) = begun, words[:, 0]
        self._is_spread = bool(further) and sampler.row_blocks >= LEAST_SPREAD_BLOCKS
        if self._is_spread:
            given = sampler.row_blocks, [device, *further]
            self._state = spread_rows(state, *given, axis=int(self._batched))
            self._words, self._data = sweep_words, spread_rows(sampler.data, *given)
        else:
            on_device = jax.device_put((state, sweep_words, sampler.data), device)
            self._state, self._words, self._data = on_device
        self._device, self._compiling = device, _compiling(sampler, device)

    @property
    def states(self) -> list[Any]:
        """Each chain's state, on the host."""
        state = jax.tree.map(np.asarray, self._state)
        if not self._batched:
            return [state]
        return [jax.tree.map(itemgetter(chain), state) for chain in range(len(self.numbers))]

    @property
    def states_on_device(self) -> list[Any]:
        """Each chain's state where it is computed, or on the host if that is a CPU or spread."""
        if self._is_spread or not self._batched:
            return self.states
        return [jax.tree.map(itemgetter(chain), self._state) for chain in range(len(self.numbers))]

    def advance(self, begin: int, end: int) -> None:
        """Run the sweeps numbered from `begin` up to `end`, or raise `SamplingError`."""
        sampler = self.sampler
        program = _batch if self._batched else _sweeps, sampler.sweep, self._compiling
        arguments = self._state, self._words, self._data, sampler.prior, begin, end
        if self._is_spread:
            self._state, finite = run_spread(*program, *arguments)
        else:
            self._state, finite = run_compiled(*program, self._device, *arguments)
        for chain in np.flatnonzero(~np.atleast_1d(finite)):
            cause = sampler.failure(self.states[chain])
            raise SamplingError(f"chain {self.numbers[chain] + 1} stopped by sweep {end}: {cause}")


def _batch(sweep: Callable, states: Any, words: jax.Array, *rest: Any) -> tuple[Any, jax.Array]:
    """Run `_sweeps` for several chains at once, along the first axis."""
    return jax.vmap(lambda *chain: _sweeps(sweep, *chain, *rest))(states, words)


def _sweeps(
    sweep: Callable, state: Any, words: jax.Array, data: Any, prior: Any, begin: int, end: int
) -> tuple[Any, jax.Array]:
    """Run one chain's sweeps. Return its state, and whether it stayed finite throughout."""
    key = jax.random.wrap_key_data(words, impl=GENERATOR)

    def step(number: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        state = sweep(jax.random.fold_in(key, number), carry[0], data, prior)
        floats = [
            leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)
        ]
        return state, carry[1] & jnp.isfinite(ravel_pytree(floats)[0]).all()

    return jax.lax.fori_loop(begin, end, step, (state, jnp.array(True)))


def fill_rows(
    sampler: Sampler,
    draws: Sequence[Arrays],
    seed: np.random.SeedSequence,
    device: str | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the sampler's codes and values, completed once from each draw of the parameters."""
    for parameters, words in zip(
        draws, seed.generate_state(4 * len(draws)).reshape(-1, 4), strict=True
    ):
        with double_precision():
            state = settled(sampler, parameters, words, find_devices(device)[0])
            codes, values = sampler.cells(state)
        if not np.isfinite(values).all():
            raise SamplingError(f"the rows could not be filled: {sampler.failure(state)}")
        yield codes, values


def settled(sampler: Sampler, parameters: Arrays, words: np.ndarray, device: jax.Device) -> Any:
    """Return a state with these parameters, and rows drawn given them. `words` are four seeds."""
    start_key, fill_key = (
        jax.random.wrap_key_data(pair, impl=GENERATOR) for pair in words.reshape(2, 2)
    )
    if sampler.fill is None:
        raise ValueError("this model's sampler has no `fill`, so it cannot draw new rows")
    state, data = sampler.adopt(sampler.start(start_key), sampler.data, parameters)
    how = _compiling(sampler, device)
    return run_compiled(_fill, sampler.fill, how, device, state, fill_key, data)[0]


def _fill(fill: Callable, state: Any, key: Key, data: Any) -> tuple[Any, jax.Array]:
    return fill(key, state, data), jnp.array(True)


def _compiling(sampler: Sampler, device: jax.Device) -> Compiling:
    if device.platform != "cpu":
        return Compiling((), sampler.is_set_by_shapes, barriers_hold=True)
    return Compiling(CPU_OPTIONS, sampler.is_set_by_shapes, barriers_hold_on_cpu())
