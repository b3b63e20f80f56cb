"""Runs several chains of any kernel, a thread to a chain.

A sweep's random numbers depend on the seed, the chain and the sweep's number alone, so neither the
number of cores nor the points at which a chain pauses can change a result.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from threadpoolctl import threadpool_limits

from imputax.samplers._kernel import Arrays, GibbsKernel, replaced
from imputax.samplers._random import GENERATOR, Key

SMALL_STATE = 25_000  # entries, below which compiling takes longer than sampling


class SamplingError(RuntimeError):
    """A chain reached a value that is not finite, so its draws cannot be used."""


def double_precision() -> Any:
    """Turns 64-bit types on for this thread and this block alone."""
    return jax.enable_x64(True)


class Chains:
    def __init__(self, kernel: GibbsKernel, seed: np.random.SeedSequence, count: int) -> None:
        self.kernel = kernel
        self.sweeps = 0
        words = seed.generate_state(4 * count).reshape(count, 2, 2)
        with double_precision():
            self.keys = [jax.random.wrap_key_data(word, impl=GENERATOR) for word in words[:, 0]]
            starts = (jax.random.wrap_key_data(word, impl=GENERATOR) for word in words[:, 1])
            self.states = [kernel._start(key) for key in starts]
            self._small = _is_small(self.states[0])
            self._advance(0, 0, 0)  # compiles once, before the threads would each do so

    def adopt(self, smaller: "Chains") -> None:
        """Start where the chains of a model with fewer components stand."""

        def embed(new: jax.Array, old: jax.Array) -> jax.Array:
            merged = np.array(new)
            merged[tuple(map(slice, old.shape))] = old
            return jnp.asarray(merged)

        with double_precision():
            self.states = jax.tree.map(embed, self.states, smaller.states)

    def resume(self, states: Sequence[Arrays], sweeps: int) -> None:
        """Go on from where a run with the same seed stopped."""
        with double_precision():
            self.states = [replaced(*pair) for pair in zip(self.states, states, strict=True)]
        self.sweeps = sweeps

    def run(self, stops: Sequence[int], visit: Callable[[int, int, Any], None]) -> None:
        """Take every chain through the rising `stops`, calling `visit(chain, sweep, state)`."""
        cancelled = threading.Event()

        def one(chain: int) -> None:
            with double_precision():
                for begin, end in zip([self.sweeps, *stops], stops, strict=False):
                    if cancelled.is_set():
                        return
                    self._advance(chain, begin, end)
                    visit(chain, end, self.states[chain])

        # LAPACK's own threads would fight the chains', and make sums depend on the cores.
        with (
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(min(len(self.states), cores())) as pool,
        ):
            futures = [pool.submit(one, chain) for chain in range(len(self.states))]
            try:
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:
                cancelled.set()
        for future in futures:
            future.result()
        self.sweeps = stops[-1]

    def _advance(self, chain: int, begin: int, end: int) -> None:
        kernel = self.kernel
        state, finite = _compiled(_sweeps, self._small)(
            kernel._sweep,
            self.keys[chain],
            self.states[chain],
            kernel._data,
            kernel._prior,
            begin,
            end,
        )
        if not finite:
            raise SamplingError(
                f"chain {chain + 1} stopped by sweep {end}: {kernel._failure(state)}"
            )
        self.states[chain] = state


def _sweeps(
    sweep: Callable, key: Key, state: Any, data: Any, prior: Any, begin: int, end: int
) -> tuple[Any, jax.Array]:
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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
