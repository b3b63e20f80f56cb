"""Drawing rows forwards if the outcome is a count or a time, whose residual is not normal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imputax.models._analysis.families import Cox, Poisson
from imputax.models._sequential_regression.equations import Equations

from ..._analysis.outcome import FittedOutcome
from ..._core.random import Key, as_normal, uniform
from ..regressions import Regressions
from ..rows.forward_steps import redraw

LARGEST_LOG_MEAN = 20.0  # beyond which a count would overflow its integers
NEVER = 1e30  # a standard exponential wait that outlasts every hazard


def redraw_around_outcome(
    key: Key, latents: Float[Array, "equations rows"], is_moving: Array, fit: Regressions
) -> Float[Array, "equations rows"]:
    """Draw the covariates, then the outcome from its family, and then the later columns.

    A row in which a term of the analysis has no value stays as it was.
    """
    assert fit.outcome
    keys, columns = jax.random.split(key), fit.equations.columns
    uniforms, plain = uniform(keys[0], (2, 3, *latents.shape)), fit._replace(outcome=None)
    # The later columns move in the first pass too, or their likelihood would weigh the covariates.
    drawn = redraw(uniforms[0], latents, is_moving, plain).latents
    drawn = _with_outcome(keys[1], drawn, fit.outcome, fit.equations)
    is_later = columns > columns[fit.outcome.outcome.family.place]
    drawn = redraw(uniforms[1], drawn, is_moving & is_later[:, None], plain).latents
    return jnp.where(fit.is_defined(drawn), drawn, latents)


def _with_outcome(key: Key, latents: Array, fitted: FittedOutcome, equations: Equations) -> Array:
    keys, family = jax.random.split(key), fitted.outcome.family
    predictor = fitted.predictor(equations.indicators(latents), equations.values(latents))
    uniforms = uniform(keys[0], (2, len(predictor)))
    if isinstance(family, Poisson):
        # JAX draws counts only with its own generator.
        theirs = jax.random.key(jax.random.bits(keys[1], (), jnp.uint32), impl="threefry2x32")
        counts = jax.random.poisson(theirs, jnp.exp(jnp.minimum(predictor, LARGEST_LOG_MEAN)))
        drawn = (jnp.sqrt(counts + uniforms[0]) - family.centre) / family.spread
    else:
        assert isinstance(family, Cox)
        is_constant = ~family.status[1:].any()  # then only one of the two hazards ends a row
        is_idle = is_constant & (jnp.stack([family.status[0], 1 - family.status[0]]) < 0.5)
        waits = jnp.where(is_idle[:, None], NEVER, -jnp.log(uniforms))
        drawn, is_event = family.ending(waits, predictor, fitted.parameters.nuisance)
        latents = _with_status(keys[1], latents, is_event, family, equations)
    return latents.at[family.place].set(drawn.astype(latents.dtype))


def _with_status(
    key: Key, latents: Array, is_event: Array, family: Cox, equations: Equations
) -> Array:
    """Draw a level of the status that agrees with `is_event`, and then utilities that give it.

    The k-th level has the k-th utility as its first positive one, and the reference level has none.
    """
    count = len(equations.levels)
    columns = equations.columns[:count]
    is_own = ((columns[:, None] == columns) & (family.status[1:] != 0)).any(1)
    events, logs = (each.at[1:].add(each[0]) for each in (family.status, family.level_logs))
    numbers = jnp.concatenate([is_own.sum()[None] + 1, equations.levels])
    logs -= jnp.log(2) * jnp.minimum(numbers, is_own.sum())  # undo what `level_logs` leaves out
    is_level = jnp.pad(is_own, (1, 0), constant_values=True)
    fits = is_level[:, None] & ((events[:, None] > 0.5) == is_event)
    for_levels, for_sizes = jnp.split(uniform(key, (1 + 2 * count, len(is_event))), [1 + count])
    gumbels = logs[:, None] - jnp.log(-jnp.log(for_levels))
    first = numbers[jnp.where(fits, gumbels, -jnp.inf).argmax(0)]
    normals, places = as_normal(for_sizes), equations.levels[:, None]
    signed = jnp.where(places == first, 1, -1) * abs(normals)
    utilities = jnp.where(places > first, normals, signed)
    return latents.at[:count].set(jnp.where(is_own[:, None], utilities, latents[:count]))
