"""The steps for each equation's margin and mean, from one weighted pass over the rows.

A sweep takes up a limited number of an equation's terms, so its cost does not grow with their
square. Some *candidates* are picked at random, to draw their prior's normals afresh. The others are
those with the widest priors, which are integrated out of the first two steps and then drawn jointly
(Liu, Wong and Kong, 1994).
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import sum_each
from imputax.models._blocks.matrices import inverse_roots
from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.model import NEGLIGIBLE, SequentialRegressionPrior

from ..._core.arrays import pick, total
from ..._core.random import as_normal
from ..groups.centring import Centring
from ..sample import Sample, cross_products, design_places, rows_in_pieces
from ..state import SequentialRegressionData, SequentialRegressionState
from .margin_steps import Quadratic, move_bends

CANDIDATES, MOST_CANDIDATE_SHARE = 15, 0.4  # of an equation's terms
MOST_JOINT, JOINT_CURVES = 72, 8  # coefficients of one equation that are drawn together
IDLE_SHARE = 0.25  # of the sweeps, that take up an equation which no gap depends on
DAMPING = 1e-6  # about the rounding error of X′WX, which is summed in single precision


def draws(state: SequentialRegressionState, equations: Equations) -> list[tuple[int, ...]]:
    """Return the shapes of the uniforms that `draw_means` takes."""
    (terms, count), pieces = state.coefficients.shape, len(state.bends)
    joint, candidates = joint_count(state, equations), min(terms, CANDIDATES)
    return [
        (2, count, terms),
        (2, count, joint + candidates),
        (candidates, count),
        (len(state.skews), 2 + pieces),
    ]


def joint_count(state: SequentialRegressionState, equations: Equations) -> int:
    """Return how many of an equation's coefficients move together: the linear ones, and a few."""
    terms, count = state.coefficients.shape
    linear = count * (1 + bool(len(equations.context_scales))) + len(equations.main_sds)
    return min(terms, 1 + linear + JOINT_CURVES, MOST_JOINT)


def draw_means(
    uniforms: Sequence[Array],
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
    products_of: Callable = cross_products,
    centring: Centring | None = None,
) -> SequentialRegressionState:
    """Move the margins' slopes, draw the candidates singly, and then the other terms jointly.

    An auxiliary observation of each unknown, with a small precision, is drawn first. That leaves
    the posterior as it is, and keeps the information positive definite under exact collinearity.
    """
    (ranks, noises, for_normals, for_bends), equations = uniforms, data.equations
    utilities, pieces, candidates = len(equations.levels), len(state.bends), len(for_normals)
    joint, each = noises.shape[2] - candidates, np.arange(len(state.residual_sds))[:, None]
    sds = prior_sds(state, equations, prior)
    is_due = ~jnp.asarray(data.is_idle) | (ranks[0, :, 0] < IDLE_SHARE)
    chosen, is_free = choose_terms(ranks, sds.T, (equations.allowed & is_due).T, joint)
    options = prior._sds(equations).mT
    weights = jnp.broadcast_to(state.weights[equations.families, None], options.shape)
    by_term = jnp.dstack([state.coefficients, sds**-2, options**2, weights])
    by_term = jnp.moveaxis(pick(by_term, chosen, each), 2, 0) * is_free
    (old, precisions), (variances, weights) = by_term[:2], jnp.split(by_term[2:], 2)

    places, rows = design_places(chosen, is_free, state), (sample.latents, sample.is_counted)
    in_pieces, _ = sum_each(
        lambda e: (rows_in_pieces(e[0], e[1], equations), None), 0 * state.bends, rows
    )
    products = products_of(places, state, sample, data, *[centring] * bool(centring))
    size, noises = products.shape[1] - 1, as_normal(noises)
    is_joint = np.arange(chosen.shape[1]) < joint
    damping = DAMPING * (products * np.eye(size + 1)).sum(2)[:, : len(is_joint)] + ~is_free
    priors = (
        damping + is_joint * precisions,
        jnp.sqrt(damping) * noises[0] - is_joint * old * precisions,
    )
    diagonal, pulls = (jnp.pad(each, ((0, 0), (0, pieces)))[..., None] for each in priors)
    products = (
        products[:, :size]
        + diagonal * np.eye(size, size + 1)
        + pulls * (np.arange(size + 1) == size)
    )

    roots = inverse_roots(products[:, :joint, :joint])
    links = roots @ products[:, :joint, joint:]
    rest = products[:, joint:, joint:] - links[..., :-1].mT @ links
    rest = Quadratic(rest[..., :-1], rest[..., -1])

    of_slopes = Quadratic(
        rest.information[utilities:, candidates:, candidates:],
        rest.gradient[utilities:, candidates:],
    )
    bends = move_bends(for_bends, state.bends, of_slopes, in_pieces, equations.pieces)
    bends = jnp.where(is_free[utilities:].any(1), bends, state.bends)
    bent = equations.pieces.slopes(bends) - equations.pieces.slopes(state.bends)
    bent = jnp.pad(bent.T, ((utilities, 0), (0, 0)))

    of_candidates = (each[..., joint:] for each in (noises[1], old, weights, variances))
    normals, changes = draw_singly(rest.given(bent), for_normals.T, *of_candidates)
    given = jnp.hstack([-changes, -bent, jnp.ones((len(bent), 1))])
    whitened = (links * given[:, None]).sum(2) + noises[1, :, :joint]
    changes = jnp.hstack([jnp.einsum("eab,ea->eb", roots, whitened), changes])
    if centring:
        shifts = centring.shifts(places, jnp.hstack([changes, bent]))
        state = state._replace(effects=state.effects + shifts)
    marks = jnp.pad(normals + 1, ((0, 0), (joint, 0)))
    placed = jnp.zeros((*sds.shape, 2)).at[chosen, each]
    by_place = jnp.dstack([changes, marks]) * is_free[..., None]
    changes, marks = jnp.unstack(placed.add(by_place, mode="promise_in_bounds"), axis=2)
    return state._replace(
        coefficients=state.coefficients + changes,
        normals=jnp.where(marks > 0, marks - 1, state.normals).astype(state.normals.dtype),
        bends=bends,
    )


def choose_terms(
    ranks: Float[Array, "2 equations terms"], sds: Array, allowed: Any, joint: int
) -> tuple[Int[Array, "equations size"], Array]:
    """Return the joint terms followed by the candidates, and whether each place is in use.

    The choice depends on no normal that is to be drawn, as it must not.
    """
    may_be = allowed & (ranks[0] < MOST_CANDIDATE_SHARE) & (jnp.arange(sds.shape[1]) > 0)
    drawn, candidates = jax.lax.top_k(ranks[0] * may_be, min(sds.shape[1], CANDIDATES))
    is_candidate = (candidates[..., None] == jnp.arange(sds.shape[1])).any(1) & may_be
    widths = ((sds + 10 * NEGLIGIBLE) * (1 + ranks[1]) * (allowed & ~is_candidate)).astype(
        jnp.float32
    )
    widths, others = jax.lax.top_k(widths, joint)
    return jnp.hstack([others, candidates]), jnp.hstack([widths, drawn]) > 0


def draw_singly(
    likelihood: Quadratic,
    uniforms: Float[Array, "equations candidates"],
    noises: Float[Array, "equations candidates"],
    old: Float[Array, "equations candidates"],
    weights: Float[Array, "normals equations candidates"],
    prior_variances: Float[Array, "normals equations candidates"],
) -> tuple[Array, Array]:
    """For each candidate in turn, draw its normal k with β integrated out, and then β's change.

    With a its information, b = gradient + aβ and v_k = 1/(a + 1/s_k²):
    P(k) ∝ weight_k √v_k / s_k exp(v_k b²/2), and β ~ N(v_k b, v_k).
    """
    information, turns = likelihood.information, np.arange(old.shape[1])

    def draw(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gradient, normals, changes = carry
        own, now = information[:, turn, turn], old[:, turn]
        score, priors = gradient[:, turn] + own * now, prior_variances[..., turn]
        shrinkage = 1 / (1 + priors * own)
        variances = priors * shrinkage
        # The last normal is the widest, so no exponent is positive.
        odds = jnp.sqrt(shrinkage) * jnp.exp((variances - variances[-1]) * score**2 / 2)
        normal = draw_normal(uniforms[:, turn], weights[..., turn] * odds)
        variance = total(variances * (normal == np.arange(len(odds))[:, None]), 0)
        change = (variance * score + jnp.sqrt(variance) * noises[:, turn] - now)[:, None]
        normals = jnp.where(turns == turn, normal[:, None], normals)
        return gradient - information[:, turn] * change, normals, changes + (turns == turn) * change

    start = likelihood.gradient, jnp.zeros_like(old), jnp.zeros_like(old)
    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(len(turns)), draw, start)[1:]


def draw_normal(uniforms: Array, odds: Float[Array, "normals ..."]) -> Array:
    """Return which of a prior's few normals each uniform chooses."""
    left, chosen = uniforms * total(odds, 0), jnp.zeros(uniforms.shape, jnp.int32)
    for passed in odds[:-1]:
        left -= passed
        chosen += left > 0
    return chosen


def prior_sds(
    state: SequentialRegressionState, equations: Equations, prior: SequentialRegressionPrior
) -> Float[Array, "terms equations"]:
    """Return the standard deviation of the normal that each coefficient now comes from."""
    is_chosen = state.normals[:, None] == jnp.arange(state.weights.shape[1])[:, None]
    return total(prior._sds(equations) * is_chosen, 1)
