"""Moving each equation's parameters with the utilities and the tied latent variables integrated out.

Where a level is rare, or the earlier columns all but fix it, only the few rows near a cut point say
anything of the parameters. The latent variables of all the other rows would still hold them in
place. So in a long table, some sweeps take Langevin steps on the probit likelihood itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from imputax.models._blocks.forms import map_each, sum_each
from imputax.models._sequential_regression.model import SequentialRegressionPrior

from ..._blocks.langevin import langevin_steps
from ..._core.arrays import matmul, pick, stored
from ..._core.random import Key, uniform
from ..regressions import Regressions
from ..rows.row_steps import Outliers, latent_bounds, redraw_latents
from ..sample import design_places, offered_columns, rows_in_pieces, weighted_products
from ..state import RowBlocks, SequentialRegressionData, SequentialRegressionState
from .mean_steps import DAMPING, choose_terms, joint_count, prior_sds

STEPS = 3
SLOW_SHARE = 0.1  # of the latent variables' information, below which an equation is always taken
FARTHEST, TAIL, NARROW = 30.0, 9.0, 0.05  # a latent variable; and an end or a width, in spreads


class Censored(NamedTuple):
    """What each cell's interval (a, b) says of its standard normal error z.

    With λ the normal's density at an end over the interval's probability, the cell's scores are
    those of a point at the λ-weighted mean of the ends.

    Attributes:
        logs: the log probability, or the log density of a point.
        means: E z = λ_a − λ_b.
        weights: 1 − var z, the share of its information that the cell keeps.
        latents: that point.
        errors: its z.
        counts: the weight of its Jacobian, which is zero if one end is far and one if they are near.
    """

    logs: Array
    means: Array
    weights: Array
    latents: Array
    errors: Array
    counts: Array

    @classmethod
    def of(
        cls, latents: Array, is_outlier: Array, block: RowBlocks, fit: Regressions
    ) -> "Censored":
        outliers = Outliers.of(is_outlier, fit.skews)
        rows = fit.rows(latents, fit.equations.indicators(latents))
        ends = jnp.stack(latent_bounds(rows.indicators, block, fit))
        is_open = jnp.isinf(ends)
        ends = jnp.where(jnp.isnan(ends), latents, jnp.clip(ends, -FARTHEST, FARTHEST))
        scales = rows.scales * outliers.weights
        a, b = stored(outliers.errors(rows.residuals) + (ends - latents) * scales)
        a, b = jnp.where(is_open[0], -np.float32(1e4), a), jnp.where(is_open[1], np.float32(1e4), b)

        is_mirrored = a < -b
        near, far = jnp.where(is_mirrored, -b, a), jnp.where(is_mirrored, -a, b)
        excess = jnp.maximum(near - TAIL, 0)  # beyond it, the interval is taken as moved inwards
        near, far = near - excess, far - excess
        mass = (jax.lax.erfc(near * 0.5**0.5) - jax.lax.erfc(far * 0.5**0.5)) / 2
        mass = stored(jnp.maximum(mass, 1e-30))
        at_near, at_far = (jnp.exp(-(e**2) / 2) / (2 * np.pi) ** 0.5 / mass for e in (near, far))
        share = at_far / (at_near + at_far + 1e-30)
        of_interval = cls(
            logs=jnp.log(mass) - excess * (TAIL + excess / 2),
            means=jnp.where(is_mirrored, -1, 1) * (at_near - at_far + excess),
            weights=jnp.clip((at_near - at_far) ** 2 - near * at_near + far * at_far, 0, 1),
            latents=jnp.where(is_mirrored, 1 - share, share),
            errors=a,
            counts=2 * (far - near) * at_near * share,
        )
        middle, is_point = (a + b) / 2, ends[0] == ends[1]
        logs = jnp.log(jnp.where(is_point, 1, ends[1] - ends[0]) * scales / (2 * np.pi) ** 0.5)
        logs += (b - a) ** 2 * (middle**2 - 1) / 24 - middle**2 / 2
        of_point = logs, middle, 1, 0.5, a, 1
        cells = cls(
            *(jnp.where(b - a < NARROW, *e) for e in zip(of_point, of_interval, strict=True))
        )
        return cells._replace(
            latents=ends[0] + cells.latents * (ends[1] - ends[0]),
            errors=a + cells.latents * (b - a),
        )


def move_censored(
    key: Key,
    state: SequentialRegressionState,
    is_outlier: Bool[Array, "blocks equations rows"],
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> SequentialRegressionState:
    """Move the widest coefficients, the logs of the margins' gammas, and log σ. Then draw the latent
    variables afresh.

    An equation is taken with a chance that falls with its share of information. That chance is one
    more factor of its density, so the choice leaves the posterior as it is.
    """
    keys, equations = jax.random.split(key, 4), data.equations
    (terms, count), utilities = state.coefficients.shape, len(equations.levels)
    sds, each, joint = (
        prior_sds(state, equations, prior),
        np.arange(count)[:, None],
        joint_count(state, equations),
    )
    ranks = uniform(keys[0], (2, count, terms))
    chosen, is_free = (
        e[:, :joint] for e in choose_terms(ranks.at[0].set(1), sds.T, equations.allowed.T, joint)
    )
    places, pieces = design_places(chosen, is_free, state), equations.pieces
    stiffness = jnp.pad(pieces.stiffness.T, ((utilities, 0), (0, 0)))
    is_free = jnp.hstack([is_free, stiffness > 0, equations.has_free_variance[:, None]])
    blocks = jnp.arange(len(is_outlier)), state.latents, is_outlier, _with_tied_gaps(state, data)

    def moved(change: Array) -> SequentialRegressionState:
        of_terms, of_bends, of_sds = jnp.split(
            change * is_free, [joint, joint + len(state.bends)], 1
        )
        return state._replace(
            coefficients=state.coefficients.at[chosen, each].add(of_terms),
            bends=state.bends * jnp.exp(of_bends[utilities:].T),
            residual_sds=state.residual_sds * jnp.exp(of_sds[:, 0]),
        )

    def density(change: Array) -> tuple[Array, Array, Array]:
        new = moved(change)
        logs, gradient, information = _likelihood(new, blocks, places, ranks[0, :, 0], data)
        # From the slopes w to the logs of their gammas.
        slopes = jnp.pad(pieces.slopes(new.bends).T, ((utilities, 0), (0, 0)))
        shares = jnp.pad(pieces.shares.T, ((utilities, 0), (0, 0))) * slopes
        of_bends = slopes[..., None] * (np.eye(len(state.bends)) - shares[:, None])
        jacobian = jnp.tile(np.eye(is_free.shape[1]), (count, 1, 1))
        jacobian = jacobian.at[:, joint:-1, joint:-1].set(of_bends)

        coefficients, precisions = (pick(e, chosen, each) for e in (new.coefficients, sds**-2))
        gammas = jnp.pad(new.bends.T, ((utilities, 0), (0, 0)), constant_values=1)
        halves = new.residual_sds[:, None] ** 2 / (2 * prior.residual_scale**2)
        priors = jnp.concatenate(
            [
                jnp.stack(
                    [-precisions * coefficients**2 / 2, -precisions * coefficients, precisions]
                ),
                stiffness * jnp.stack([jnp.log(gammas) - gammas, 1 - gammas, 1 + 0 * gammas]),
                jnp.stack([change[:, -1:] - halves, 1 - 2 * halves, 1 + 4 * halves]),
            ],
            2,
        )
        information += (DAMPING * information) * np.eye(is_free.shape[1])
        information = jacobian.mT @ information @ jacobian + priors[2, :, None] * np.eye(
            is_free.shape[1]
        )
        gradient = (gradient[..., None] * jacobian).sum(1) + priors[1]
        return logs + (priors[0] * is_free).sum(1), gradient, information

    is_taken = ranks[0, :, 0] < _chances(_likelihood_shares(state, blocks, data))
    is_free &= is_taken[:, None]
    places = jnp.where(is_taken[:, None], places, terms)
    state = moved(langevin_steps(keys[1], density, jnp.zeros(is_free.shape), is_free, STEPS))
    return _redrawn(keys[2], state, blocks, data)


def _chances(shares: Array) -> Array:
    return jnp.where(shares < 0.99, jnp.minimum(SLOW_SHARE / shares, 1), 0)


def _likelihood_shares(state, blocks, data):
    fit = Regressions.of(state, data)

    def of_block(inputs: tuple) -> tuple[Array, None]:
        number, latents, is_outlier, block = inputs
        return matmul(
            Censored.of(latents, is_outlier, block, fit.in_block(number)).weights, block.is_real
        ), None

    return (
        sum_each(of_block, jnp.zeros(len(state.residual_sds)), blocks)[0]
        / data.blocks.is_real.sum()
    )


def _likelihood(state, blocks, places, _, data):
    fit, equations = Regressions.of(state, data), data.equations
    (count, size), utilities = places.shape, len(equations.levels)
    is_due = (places < len(state.coefficients)).any(1)

    def of_block(inputs: tuple) -> tuple[tuple, None]:
        number, latents, is_outlier, block = inputs
        own = fit.in_block(number)
        cells = jax.tree.map(
            lambda e: e * block.is_real, Censored.of(latents, is_outlier, block, own)
        )
        indicators, values = equations.indicators(latents), equations.values(latents)
        outliers = Outliers.of(is_outlier, fit.skews)
        inverse_sds = own.errors(indicators, values)[1] * outliers.weights
        errors = (cells.errors + outliers.shifts * outliers.weights) / inverse_sds
        offered = offered_columns(
            cells.latents, jnp.concatenate([indicators, values]), errors, equations
        )
        roots = jnp.sqrt(cells.weights + 1e-12) * inverse_sds
        products = weighted_products(
            offered, places, roots, is_due, cells.means * inverse_sds / roots
        )
        sums = matmul(jnp.concatenate([cells.logs, cells.weights, cells.counts]), block.is_real)
        return (products, sums, rows_in_pieces(latents, cells.counts, equations)), None

    shapes = (count, size + 1, size + 1), 3 * count, state.bends.shape
    products, sums, in_pieces = sum_each(of_block, tuple(map(jnp.zeros, shapes)), blocks)[0]
    (logs, weights, counts), slopes = sums.reshape(3, count), equations.pieces.slopes(state.bends)
    in_pieces, slopes = (
        jnp.pad(e.T, ((utilities, 0), (0, 0)), constant_values=1) for e in (in_pieces, slopes)
    )
    spare = (0, 0), (size - 1 - len(state.bends), 0)
    scores = jnp.pad(jnp.hstack([in_pieces / slopes, -counts[:, None]]), spare)
    diagonal = jnp.pad(jnp.hstack([in_pieces / slopes**2, counts[:, None]]), spare)
    logs += jnp.log(_chances(weights / data.blocks.is_real.sum()) + 1e-30)
    return (
        logs,
        products[:, -1, :-1] + scores,
        products[:, :-1, :-1] + diagonal[:, None] * np.eye(size),
    )


def _with_tied_gaps(state: SequentialRegressionState, data: SequentialRegressionData) -> RowBlocks:
    """Return the blocks with each gap that now lies in a tie bounded by that tie."""
    blocks, utilities = data.blocks, len(data.equations.levels)
    numeric, is_gap = state.latents[:, utilities:], blocks.is_gap[:, utilities:]

    def bound(ends: tuple[Array, Array], tie: Array) -> tuple[tuple[Array, Array], None]:
        low, high = tie[:2, :, None]
        is_tied = is_gap & (numeric > low) & (numeric <= high)
        return (
            jnp.where(is_tied, jnp.nextafter(low, np.inf), ends[0]),
            jnp.where(is_tied, high, ends[1]),
        ), None

    low, high = jax.lax.scan(bound, blocks[:2], data.equations.ties.swapaxes(0, 1))[0]
    return blocks._replace(low=low, high=high)


def _redrawn(key, state, blocks, data):
    fit = Regressions.of(state, data)

    def redraw(inputs: tuple) -> Array:
        number, latents, is_outlier, block = inputs
        own, uniforms = (
            fit.in_block(number),
            uniform(jax.random.fold_in(key, number), latents.shape),
        )
        rows = own.rows(latents, data.equations.indicators(latents))
        return redraw_latents(
            stored(uniforms), rows, Outliers.of(is_outlier, fit.skews), block, own
        ).latents

    return state._replace(latents=map_each(redraw, blocks))
