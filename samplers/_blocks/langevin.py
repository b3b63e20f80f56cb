"""Langevin steps for many small posteriors, whose information changes with the position."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._blocks.matrices import inverse_roots

from .._core.random import Key, as_normal, uniform

STEPS, LEAST_SIZE = 6, 0.15  # a step's size is in posterior standard deviations, up to one
FAR, LONGEST_DRIFT = 8.0, 1.0  # in those, and in the positions' own units


def langevin_steps(
    key: Key,
    density: Callable[[Array], tuple[Array, Array, Array]],
    start: Float[Array, "posteriors size"],
    is_free: Bool[Array, "posteriors size"],
    steps: int = STEPS,
) -> Float[Array, "posteriors size"]:
    """Take Metropolis-Hastings steps towards where Fisher scoring would go.

    The proposal is autoregressive about that point, and would keep a normal posterior exactly
    (Girolami and Calderhead, 2011). Far from the mode it is shortened, so that it is accepted.

    Args:
        key: a random key.
        density: gives the log densities at some positions, their gradients, and rough informations.
        start: the positions.
        is_free: the coordinates that move.
        steps: how many to take.
    """
    is_pair = is_free[..., None] & is_free[:, None]

    def step(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (is_start, uniforms), (position, old, drift, roots, information) = inputs, carry
        sizes = jnp.where(is_start, 0, LEAST_SIZE ** (uniforms[:, :1] ** 2))
        pulls, noises = 1 - jnp.sqrt(1 - sizes**2), as_normal(uniforms[:, 2:]) * is_free
        trial = position + pulls * drift + sizes * (roots * noises[..., None]).sum(1)

        new, gradient, information = density(trial)
        information = jnp.where(is_pair, information, np.eye(start.shape[1]))
        roots = inverse_roots(information)
        whitened = (roots * (gradient * is_free)[:, None]).sum(2)
        drift = (roots * whitened[..., None]).sum(1)
        drift *= 0.5 + 0.5 / (1 + (whitened**2).sum(1, keepdims=True) / FAR**2)
        drift /= jnp.maximum(jnp.abs(drift).max(1, keepdims=True) / LONGEST_DRIFT, 1)

        back = (position - trial - pulls * drift) / sizes
        squares = (back * (information * back[:, None]).sum(2)).sum(1)
        new -= jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(1)
        gain = new - old + ((noises**2).sum(1) - squares) / 2
        accepted = is_start | (jnp.log(uniforms[:, 1]) < gain)
        proposed = trial, new, drift, roots, information
        return jax.tree.map(lambda a, b: jnp.where(accepted, a.T, b.T).T, proposed, carry), None

    # The first turn only evaluates the start. A log density carries its proposal's log determinant.
    squares = jnp.zeros(is_pair.shape)
    carry = start, jnp.zeros(len(start)), jnp.zeros_like(start), squares, squares
    turns = np.arange(1 + steps) == 0, uniform(key, (1 + steps, len(start), 2 + start.shape[1]))
    return jax.lax.scan(step, carry, turns)[0][0]
