"""The prior that shrinks a regression's term unless the data support it.

A *term* is a set of coefficients, such as those of one factor's levels. They are normal about zero
with a common standard deviation, the term's *scale*, which is half-Cauchy (Gelman, 2006). Its peak
pulls a term of noise to nearly nothing, and its long tail leaves a real one nearly whole.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

# Below the first a term is nil anyway. The second holds a probit that is predicted perfectly.
LEAST_SCALE, LARGEST_SCALE = 0.002, 3.0


def sample_term_scales(name: str, medians: Float[ArrayLike, " terms"], outcomes: int) -> Array:
    """Sample a scale for each term and outcome. `medians` are those before truncation."""
    scales = jnp.repeat(jnp.asarray(medians)[:, None], outcomes, 1)
    prior = dist.TruncatedCauchy(0.0, scales, low=LEAST_SCALE, high=LARGEST_SCALE)
    return numpyro.sample(name, prior.to_event())
