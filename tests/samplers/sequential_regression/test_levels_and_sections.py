"""The exactness tests of columns of many levels, and of a wide table's sections and factors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.memberships import NO_PARENT, Memberships
from imputax.models._sequential_regression.sections import SHARED, Sections
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._core.random import repeat
from imputax.samplers._sequential_regression.groups import centring
from imputax.samplers._sequential_regression.kernel import move_rows, sweep
from imputax.samplers._sequential_regression.parameters import mean_steps
from imputax.samplers._sequential_regression.regressions import Regressions
from imputax.samplers._sequential_regression.rows import forward_steps
from imputax.samplers._sequential_regression.sample import evaluate
from tests.exactness import geweke, joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")
# A binary answer and an amount in one section, a rating in another, and a shared amount. Then a
# factor, a column of three levels, and one of four whose parent that is.
SECTIONS = np.array([0, 0, 1, SHARED, SHARED, SHARED, SHARED])
RATING = [(-np.inf, 0.0, -0.8), (0.0, np.inf, 0.8)]
MAY_PREDICT = (SECTIONS[:, None] == SECTIONS) | (SECTIONS[:, None] == SHARED)
MAY_PREDICT[5:] = False
EQUATIONS = (
    Equations.of(
        [2],
        [[], RATING, [], [], [], []],
        sequence=[4, 5, 6, 3, 0, 1, 2],
        shares=[0.4],
        curves=[0, 0, 2, 0, 0, 0],
        curved=[2],
        coarse=[1],
        pieces=[([], []), ([], []), ([-1, 0.3, 2], [3, 3])],
    )
    ._without([0, 1, 2])
    ._restricted(MAY_PREDICT)
    ._replace(sections=Sections.of(SECTIONS, [4]))
)
MEMBERSHIPS = Memberships.of([5, 6], [NO_PARENT, 0], [np.array([1, 2, 1.5]), np.full(4, 0.7)])
PRIOR = SequentialRegressionPrior(slope_scale=0.5, residual_scale=0.7, outlier_odds=0.2)
GAPS = np.array(
    [
        [1, 1, 1, 1, 1, 1, 1],
        [1, 1, 0, 1, 1, 0, 1],
        [0, 1, 1, 0, 1, 1, 1],
        [0, 0, 0, 1, 1, 1, 0],
        [0, 0, 1, 0, 1, 0, 1],
        [0, 0, 0, 0, 1, 0, 0],
    ],
    bool,
)


def model_and_kernel(cells):
    """`cells` are rows × latent variables, with NaN for a gap."""
    applies = np.tile(EQUATIONS.allowed[0], (2, 1))
    clustering = Clustering.of(np.empty((0, len(cells))), [], applies, (), MEMBERSHIPS)
    codes = np.where(np.isnan(cells[:, :1]), -1, cells[:, :1] > 0)
    given = {"prior": PRIOR, "clustering": clustering}
    kernel = SequentialRegressionGibbs(codes, cells[:, 1:], EQUATIONS, **given)
    return partial(sequential_regression, len(cells), EQUATIONS, **given), kernel


@pytest.mark.system
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not(
    monkeypatch,
):
    monkeypatch.setattr(forward_steps, "TIGHT", 0.5)
    monkeypatch.setattr(centring, "SHRINKING_ROWS", 1.0)
    model, kernel = model_and_kernel(np.where(GAPS, np.nan, 0))
    data, rows = jax.tree.map(jnp.asarray, kernel.sampler.data), len(GAPS)
    blocks, members = jax.tree.map(lambda e: e[..., :rows], (data.blocks, data.clustering.members))

    def one_sweep(key, sites, error):
        state = kernel.sampler.sites.to_state(sites)
        state = state._replace(latents=state.latents[..., :rows])
        low = high = jnp.where(jnp.isnan(blocks.low), jnp.nan, state.latents[:, 1:])
        rating = low[:, 1]
        low = low.at[:, 1].set(jnp.where(rating > 0, 1e-9, jnp.where(rating < 0, -np.inf, np.nan)))
        high = high.at[:, 1].set(jnp.where(rating > 0, np.inf, 0 * rating))
        memberships = data.clustering.memberships
        memberships = memberships._replace(concentrations=memberships.concentrations * error)
        clustering = data.clustering._replace(members=members, memberships=memberships)
        table = data._replace(blocks=blocks._replace(low=low, high=high), clustering=clustering)
        state = sweep(key, state, table, PRIOR)
        latents = jnp.zeros((rows, 7)).at[:].set(state.latents[0].T)[kernel.sampler.rows.slots]
        return {name: getattr(state, name) for name in sites} | {"latents": latents}

    def summarise(sites):
        clustering, latents = data.clustering, sites["latents"]
        fit = clustering.level_model(sites["effects"], sites["effect_sds"], sites["level_shares"])
        levels = MEMBERSHIPS.levels(latents.T)
        columns = EQUATIONS.indicators(latents.T), EQUATIONS.values(latents.T)
        means = EQUATIONS.terms(*columns).T @ (sites["coefficients"] * EQUATIONS.allowed)
        residuals = (latents - means - fit.intercepts(levels).T)[:, :5]
        return {
            "sds": jnp.append(sites["effect_sds"][:, :4], sites["residual_sds"][1:4]),
            "effects": (sites["effects"][:3, :4] ** 2).ravel(),
            "shares": jnp.append(fit.shares[0, 0, :3], fit.shares[1] ** 2),
            "chances": jnp.exp(fit.log_shares(levels)).ravel(),
            "coefficients": jnp.arcsinh(5 * sites["coefficients"][EQUATIONS.allowed]) ** 2,
            "residuals": jnp.log1p(residuals**2).ravel(),
            "links": (jnp.tanh(residuals) * fit.intercepts(levels).T[:, :5])[:, :4].ravel(),
        }

    z_scores = geweke(model, ["latents"], one_sweep, summarise, replicates=3000, steps=8)
    assert not too_far(z_scores(1.0))
    assert too_far(z_scores(2.0))


@pytest.fixture(scope="module")
def drawn(x64):
    """Parameters with large effects and no outliers."""
    rng, model = np.random.default_rng(1), model_and_kernel(np.zeros((40, 7)))[0]
    given = {
        "coefficients": 0.5 * rng.normal(size=EQUATIONS.allowed.shape) * EQUATIONS.allowed,
        "residual_sds": np.array([1, 0.4, 0.5, 0.3, 1, 1, 1]),
        "outlier_shares": np.full(7, 1e-300),
        "effect_sds": np.full((2, 7), 0.7),
        "level_shares": rng.dirichlet(np.full(4, 3), (2, 3)),
        "spread_coefficients": 0.3 * EQUATIONS._spread_allowed,
        "normals": np.full(EQUATIONS.allowed.shape, 2),
    }
    return simulate(model, key_of(2), jax.tree.map(jnp.asarray, given))


def test_coefficients_that_take_the_effects_along_follow_the_models_density(drawn, monkeypatch):
    monkeypatch.setattr(mean_steps, "DAMPING", 0.0)
    monkeypatch.setattr(mean_steps, "move_bends", lambda uniforms, bends, *rest: bends)
    model, kernel = model_and_kernel(np.asarray(drawn["latents"]))
    state, data = (
        kernel.sampler.sites.to_state(drawn),
        jax.tree.map(jnp.asarray, kernel.sampler.data),
    )
    ranks, noises, *others = (jnp.full(each, 0.5) for each in mean_steps.draws(state, EQUATIONS))

    @jax.jit
    def draw(noise):
        sample = evaluate(state.latents, Regressions.of(state, data), data)
        shear = centring.Centring.at_random(key_of(0), state, sample, data)
        uniforms = [ranks, noises.at[1].set(jax.scipy.special.ndtr(noise)), *others]
        table = data._replace(is_idle=False)
        return mean_steps.draw_means(uniforms, state, sample, table, PRIOR, centring=shear)

    ours, theirs = [], []
    is_used = np.arange(noises.shape[2]) < EQUATIONS.allowed.sum(0)[:, None]
    for noise in np.random.default_rng(0).normal(size=(4, *noises.shape[1:])):
        new = draw(noise)
        assert not np.allclose(new.effects, state.effects)
        ours.append(-(noise[is_used] ** 2).sum() / 2)
        theirs.append(
            joint(model, drawn | {"coefficients": new.coefficients, "effects": new.effects})
        )
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=5e-3)


def test_the_rows_moves_keep_what_rejection_from_the_model_draws(drawn):
    """The answer and the rating are seen. Exact draws are moved, and must stay exact."""
    parameters, rows = {name: each for name, each in drawn.items() if name != "latents"}, 4000
    model = model_and_kernel(np.zeros((10 * rows, 7)))[0]
    simulated = np.asarray(simulate(model, key_of(0), parameters)["latents"])
    is_kept = (simulated[:, 0] > 0) == (np.median(simulated[:, 0]) > 0)
    is_kept &= (simulated[:, 2] > 0) == (side := np.median(simulated[is_kept, 2]) > 0)
    expected = simulated[is_kept]
    cells = np.full((rows, 7), np.nan)
    cells[:, 0], cells[:, 2] = expected[0, 0], 0.8 if side else -0.8
    sampler = model_and_kernel(cells)[1].sampler
    state = sampler.sites.to_state(parameters | {"latents": jnp.asarray(expected[:rows])})
    moved = jax.jit(
        partial(
            repeat,
            lambda key, state: move_rows(key, state, jax.tree.map(jnp.asarray, sampler.data)),
            times=12,
        )
    )
    found = np.asarray(sampler.rows.in_order(moved(key_of(1), state).latents))

    def summaries(latents):
        levels = np.hstack([latents[:, 5:6] == np.arange(3), latents[:, 6:] == np.arange(4)])
        amounts = np.tanh(latents[:, [1, 3, 4]] / 2)
        links = (levels[:, :, None] * amounts[:, None]).reshape(len(latents), -1)
        return np.hstack([levels, amounts, amounts**2, amounts * amounts[:, [1, 2, 0]], links])

    assert (found[:, 5:] != expected[:rows, 5:]).mean(0).min() > 0.3
    ours, theirs = summaries(found), summaries(expected[rows:])
    errors = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
    assert errors.max() < 0.012
    assert not too_far(dict(enumerate((ours.mean(0) - theirs.mean(0)) / errors)))
