"""Moving each equation's parameters with the utilities and tied latent variables integrated out.

Where a level is rare, or the earlier columns all but fix it, only the few rows near a cut point say
anything of the parameters. The latent variables of all the other rows would still hold them in
place. So in a long table, some sweeps take Langevin steps on the probit likelihood itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._blocks.forms import map_each
from imputax.models._sequential_regression.model import SequentialRegressionPrior

from ..._blocks.langevin import langevin_steps
from ..._core.arrays import pick, stored
from ..._core.random import Key, uniform
from ..regressions import Regressions
from ..rows.row_steps import Outliers, redraw_latents
from ..sample import design_places
from ..state import SequentialRegressionData, SequentialRegressionState
from .censored_likelihood import CensoredRows, by_equation, information_shares, likelihood
from .mean_steps import DAMPING, choose_terms, joint_count, prior_sds

STEPS = 3
# Of its latent variables' information: the share below which an equation is always taken, and that
# above which it never is.
SLOW_SHARE, QUICK_SHARE = 0.1, 0.9


def move_censored(
    key: Key,
    state: SequentialRegressionState,
    is_outlier: Bool[Array, "blocks equations rows"],
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> SequentialRegressionState:
    """Move the widest coefficients, the margin's log gammas and log σ, and redraw the latents.

    An equation is taken with a chance that falls with its share of information. That chance is one
    more factor of its density, so the choice leaves the posterior as it is.
    """
    keys, equations = jax.random.split(key, 3), data.equations
    (terms, count), joint = state.coefficients.shape, joint_count(state, equations)
    rows, each = CensoredRows.of(state.latents, is_outlier, data), np.arange(count)[:, None]
    ranks, sds = uniform(keys[0], (2, count, terms)), prior_sds(state, equations, prior)
    is_taken = ranks[0, :, 0] < _chances(information_shares(state, rows, data))
    chosen, is_used = choose_terms(
        ranks.at[0].set(1), sds.T, (equations.allowed & is_taken).T, joint
    )
    chosen, is_used = chosen[:, :joint], is_used[:, :joint]
    places, precisions = design_places(chosen, is_used, state), pick(sds**-2, chosen, each)
    pieces, stiffness = equations.pieces, by_equation(equations.pieces.stiffness, equations)
    is_free = jnp.hstack([is_used, stiffness > 0, equations.has_free_variance[:, None]])
    is_free, identity = is_free & is_taken[:, None], np.eye(is_free.shape[1])

    def moved(change: Array) -> SequentialRegressionState:
        of_terms, of_bends, of_sds = jnp.split(
            change * is_free, [joint, joint + len(state.bends)], 1
        )
        return state._replace(
            coefficients=state.coefficients.at[chosen, each].add(of_terms),
            bends=state.bends * jnp.exp(of_bends[len(equations.levels) :].T),
            residual_sds=state.residual_sds * jnp.exp(of_sds[:, 0]),
        )

    def log_prior(new: SequentialRegressionState) -> Float[Array, "3 equations size"]:
        """Return each coordinate's log prior, its slope, and roughly its curvature."""
        betas, logs = (
            pick(new.coefficients, chosen, each),
            by_equation(jnp.log(new.bends), equations),
        )
        halves = new.residual_sds[:, None] ** 2 / (2 * prior.residual_scale**2)
        parts = (
            precisions * jnp.stack([-(betas**2) / 2, -betas, jnp.ones_like(betas)]),
            stiffness * jnp.stack([logs - jnp.exp(logs), 1 - jnp.exp(logs), jnp.ones_like(logs)]),
            jnp.stack([jnp.log(halves) / 2 - halves, 1 - 2 * halves, 1 + 4 * halves]),
        )
        return jnp.concatenate(parts, 2)

    def density(change: Array) -> tuple[Array, Array, Array]:
        new = moved(change)
        fit, (logs, slopes, curvatures) = likelihood(new, rows, places, data), log_prior(new)
        # From the margin's slopes to the logs of their gammas.
        own, shares = (by_equation(e, equations) for e in (pieces.slopes(new.bends), pieces.shares))
        of_bends = own[..., None] * (np.eye(len(new.bends)) - (shares * own)[:, None])
        jacobian = jnp.tile(identity, (count, 1, 1)).at[:, joint:-1, joint:-1].set(of_bends)
        information = jacobian.mT @ (fit.information * (1 + DAMPING * identity)) @ jacobian
        return (
            fit.logs + jnp.log(_chances(fit.shares) + 1e-30) + (logs * is_free).sum(1),
            (fit.gradient[..., None] * jacobian).sum(1) + slopes,
            information + curvatures[:, None] * identity,
        )

    state = moved(langevin_steps(keys[1], density, jnp.zeros(is_free.shape), is_free, STEPS))
    return state._replace(latents=_redrawn(keys[2], rows, Regressions.of(state, data)))


def _chances(shares: Array) -> Array:
    return jnp.where(shares < QUICK_SHARE, jnp.minimum(SLOW_SHARE / shares, 1), 0)


def _redrawn(key: Key, rows: CensoredRows, fit: Regressions) -> Array:
    def redraw(rows: CensoredRows) -> Array:
        own, outliers = fit.in_block(rows.numbers), Outliers.of(rows.is_outlier, fit.skews)
        uniforms = stored(uniform(jax.random.fold_in(key, rows.numbers), rows.latents.shape))
        evaluated = own.rows(rows.latents, fit.equations.indicators(rows.latents))
        return redraw_latents(uniforms, evaluated, outliers, rows.block, own).latents

    return map_each(redraw, rows)
