"""A Hamiltonian Monte Carlo step for many small, independent and nearly normal posteriors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imputax.models._blocks.matrices import inverse_roots

from .._core.random import as_normal

LEAPFROGS = 3
STEP_SIZES = (0.1, 0.6)  # in posterior standard deviations; short ones serve far from the mode


def hamiltonian_step(
    uniforms: Float[Array, "posteriors size+2"],
    density: Callable[[Array], tuple[Array, Array]],
    precisions: Float[Array, "posteriors size size"],
) -> Float[Array, "posteriors size"]:
    """Return each posterior's change of position, which is zero where the move is refused.

    Args:
        uniforms: the random numbers.
        density: gives the log densities and their gradients after some changes.
        precisions: the mass matrices. They must not depend on the present positions.
    """
    roots, noises = inverse_roots(precisions), as_normal(uniforms[:, 2:]).astype(precisions.dtype)
    sizes = STEP_SIZES[0] + (STEP_SIZES[1] - STEP_SIZES[0]) * jnp.sqrt(uniforms[:, :1])

    # Each turn evaluates the density once: it ends one leapfrog step and begins the next.
    def leapfrog(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change, momentum, gain = carry
        log_density, gradient = density(change)
        kick = sizes * (roots * gradient[:, None]).sum(2) / 2
        momentum = jnp.where(turn > 0, momentum + kick, noises)
        energy = (momentum**2).sum(1) / 2 - log_density
        gain = jnp.where(turn == 0, energy, jnp.where(turn == LEAPFROGS, gain - energy, gain))
        step = jnp.where(turn < LEAPFROGS, sizes * (roots * (momentum + kick)[..., None]).sum(1), 0)
        return change + step, momentum + kick, gain

    nothing = jnp.zeros_like(noises)
    change, _, gain = jax.lax.fori_loop(
        0, LEAPFROGS + 1, leapfrog, (nothing, nothing, nothing[:, 0])
    )
    return jnp.where((jnp.log(uniforms[:, 1]) < gain)[:, None], change, 0)
