"""The multilevel model's three exactness tests. Each has clusters that share rows."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

from imputax.models import Classification, MultilevelPrior, Outcomes
from imputax.models._multilevel.model import layer_prior
from imputax.models._multilevel.wishart import PinnedWishartCholesky
from imputax.samplers import MultilevelGibbs
from imputax.samplers._multilevel import effect_steps as effects
from imputax.samplers._multilevel import probit_steps as _probit
from tests.exactness import (
    assert_differ_by_a_constant,
    geweke,
    joint,
    key_of,
    mean_and_error,
    simulate,
    too_far,
)

PRIOR = MultilevelPrior(
    coefficient_variance=0.6,
    latent_variance=0.4,
    effect_df=13,
    effect_scale=12.0,
    residual_df=9,
    residual_scale=1.5,
    level_width=(4, 4),
)
TIME = np.array([-1.0, 0.5, 1.2, -0.4, 0.1, 0.8])
DESIGN = np.column_stack([np.ones(6), TIME])
TEACHERS = Classification(
    members=[[0, 1, 2], [0, 1, 2], [1, 2, 0], [2, -1, -1], [0, 2, 1], [1, 1, 0]],
    weights=np.array([[3, 4, 3], [5, 3, 2], [4, 3, 3], [4, 0, 0], [4, 4, 2], [2, 3, 5]]) / 10,
    slopes=TIME,
)
GAP = np.nan


def make_kernel(block_diagonal=False):
    """Two numbers, a nominal and an ordinal column; crossed schools with columns of their own."""
    values = [[0, 0], [GAP, GAP], [0, GAP], [0, 0], [GAP, 0], [0, 0]]
    codes = [[0, 0], [0, -1], [-1, 0], [0, 0], [0, 0], [0, 0]]
    of_schools = Outcomes([[0], [GAP], [0]], [[0], [0], [-1]], levels=[3], ordinal=[0])
    groups = [TEACHERS, Classification([0, 1, 0, 2, 0, 1], outcomes=of_schools)]
    outcomes = Outcomes(values, codes, levels=[3, 4], ordinal=[1])
    return MultilevelGibbs(DESIGN, outcomes, groups, block_diagonal=block_diagonal, prior=PRIOR)


def summarise(kernel, sites):
    found, state = {}, kernel._state(sites)
    fitted = effects.fit(state, kernel._data.layers, kernel._data.groups)
    for index, (fitted_layer, units) in enumerate(zip(fitted, kernel._data.layers, strict=True)):
        layer, layout = fitted_layer.layer, units.layout
        free = np.tril(layout.linked) & ~layout.pinned[0]
        parts = {
            "coefficients": layer.coefficients,
            "coefficient sizes": layer.coefficients**2,
            "precisions": layer.precision_tril[free][::2] / 2,
            "widths": layer.widths - 1,
            "values": layer.values.mean(1) / 2,
            "value sizes": (layer.values**2).mean(1) / 4,
            "pairs": (layer.values[:, 1:] * layer.values[:, :-1]).mean(1) / 2,
            "fit": ((layer.precision_tril.T @ fitted_layer.residuals) ** 2).mean(1) / 2,
        }
        found |= {f"{index} {name}": jnp.tanh(part) for name, part in parts.items() if part.size}
    return found


def test_sweeps_leave_the_prior_as_it_is_unless_all_clusters_move_at_once(x64):
    kernel = make_kernel()
    teachers, schools = kernel._data.groups
    sets = teachers.batches
    assert len(sets.chosen) == 3

    def sweep(key, sites, planted):
        # As printed: one set holds every cluster, although they share rows.
        def widen(part, merged):
            return jnp.where(planted, merged, jnp.pad(part, ((0, 0), (0, 2 * part.shape[1]))))

        first = (np.arange(3) == 0)[:, None]
        batches = sets._make(
            [
                jnp.where(planted, first, sets.chosen),
                *(widen(p, first * p.ravel()) for p in sets[1:]),
            ]
        )
        layers = tuple(
            units._replace(
                codes=jnp.where(
                    units.codes < 0, -1, units.layout.codes_of(layer.values, layer.widths)
                )
            )
            for units, layer in zip(kernel._data.layers, kernel._state(sites), strict=True)
        )
        groups = (teachers._replace(batches=batches), schools._replace(carried=jnp.arange(5)))
        data = kernel._data._replace(layers=layers, groups=groups)
        found = kernel._sites(kernel._sweep(key, kernel._state(sites), data, PRIOR))
        return {name: found[name] for name in sites}

    z_scores = geweke(
        kernel.model,
        ("values",),
        sweep,
        lambda sites: summarise(kernel, sites),
        replicates=3000,
        steps=4,
    )
    assert not too_far(z_scores(False))
    assert too_far(z_scores(True))


class Problem:
    def __init__(self):
        self.kernel = kernel = make_kernel(block_diagonal=True)
        draw = jax.jit(lambda key: simulate(kernel.model, key))
        self.sites, *self.others = (jax.device_get(draw(key_of(seed))) for seed in range(5))
        self.data = kernel._data
        self.fitted = jax.jit(effects.fit)(kernel._state(self.sites), *self.data[:2])
        self._joint = jax.jit(lambda sites: joint(kernel.model, sites))

    def joint(self, **changes):
        return float(self._joint(self.sites | changes))

    def assert_normal(self, precision, shift, sites_after):
        """The model's density is that of N(precision⁻¹ shift, precision⁻¹) along a change."""
        changes = np.random.default_rng(0).normal(0, 0.3, (4, *shift.shape))
        precision, flat = np.reshape(precision, (shift.size, -1)), changes.reshape(4, -1)
        assert_differ_by_a_constant(
            [change @ np.ravel(shift) - change @ precision @ change / 2 for change in flat],
            [self.joint(**sites_after(change)) for change in changes],
        )


@pytest.fixture(scope="module")
def problem(x64):
    return Problem()


@pytest.mark.parametrize(("layer", "prefix"), [(0, ""), (2, "group1_")])
def test_fixed_effects(problem, layer, prefix):
    units, site = problem.data.layers[layer], f"{prefix}coefficients"
    variances = layer_prior(PRIOR, units.layout, not layer).variances
    given = (problem.fitted[layer], units.covariates, units.gram, variances)
    conditional = jax.jit(effects.coefficient_conditional)(*given)
    problem.assert_normal(*conditional, lambda change: {site: problem.sites[site] + change})


def test_fixed_effects_that_the_random_effects_make_up_for(problem):
    centring, sites = problem.data.groups[0].centring, problem.sites
    variances = layer_prior(PRIOR, problem.data.layers[0].layout, True).variances
    conditional = jax.jit(effects.centred_conditional)(*problem.fitted[:2], centring, variances)
    problem.assert_normal(
        *conditional,
        lambda change: {
            "coefficients": sites["coefficients"] + change,
            "group0_values": sites["group0_values"]
            - np.einsum("tpc,pq->ctq", centring.between, change).reshape(3, 10),
        },
    )


def test_one_clusters_slopes(problem):
    """Teacher 1 shares rows with both others, and the last row lists it twice."""
    (rows, teachers, _), group = problem.fitted, problem.data.groups[0]
    found = jax.jit(effects.effect_conditional)(rows, teachers, 5, group.sizes[1])
    axes, precisions, pull = map(np.asarray, found)
    sums = np.asarray(rows.residuals) @ (np.array([0.4, 0.3, 0.4, 0, 0.2, 0.5]) * TIME)

    def sites_after(change):
        values = problem.sites["group0_values"].copy()
        values[1, 5:] += axes @ change
        return {"group0_values": values}

    shift = axes.T @ np.asarray(rows.precision) @ sums - pull[:, 1]
    problem.assert_normal(np.diag(precisions[:, 1]), shift, sites_after)


@pytest.mark.parametrize(("layer", "prefix"), [(0, ""), (1, "group0_"), (2, "group1_")])
def test_covariances(problem, layer, prefix):
    layout, site = problem.data.layers[layer].layout, f"{prefix}precision_tril"
    prior, residuals = layer_prior(PRIOR, layout, not layer), problem.fitted[layer].residuals
    dfs, rate = map(np.asarray, _probit.precision_conditional(residuals, layout, prior))
    powers, points = dfs - np.tril(layout.linked).sum(1), [other[site] for other in problem.others]
    assert_differ_by_a_constant(
        [powers @ np.log(np.diag(p)) - np.trace(p.T @ rate @ p) / 2 for p in points],
        [problem.joint(**{site: point}) for point in points],
    )


def test_without_latents_the_prior_is_wisharts(x64):
    layout = MultilevelGibbs(DESIGN, Outcomes(np.zeros((6, 3))), [TEACHERS])._data.layers[0].layout
    rates, tril = np.array([0.5, 1, 2]), np.array([[1.2, 0, 0], [0.3, 0.7, 0], [-1, 0.4, 2]])
    found = jax.jit(PinnedWishartCholesky(np.full(3, 5.0), rates, layout).log_prob)(tril)
    expected = jax.jit(lambda: dist.WishartCholesky(5, rate_matrix=np.diag(rates)).log_prob(tril))
    assert found == pytest.approx(expected())


def test_the_posterior_agrees_with_quadrature():
    """One column with its effects integrated out leaves two variances, which fit on a grid."""
    values = np.array([1.9, 1.1, -0.4, -1.3, 0.2, GAP])
    prior = MultilevelPrior(
        coefficient_variance=2, effect_df=4, effect_scale=2, residual_df=5, residual_scale=1.5
    )
    weights = np.zeros((6, 3))
    np.add.at(weights, (np.arange(6)[:, None], np.array(TEACHERS.members)), TEACHERS.weights)
    grid = np.exp(np.linspace(-5, 5, 120))
    psi, sigma = (axis.reshape(-1, 1, 1) for axis in np.meshgrid(grid, grid))
    covariances = 2 * DESIGN @ DESIGN.T + psi * weights @ weights.T + sigma * np.eye(6)
    solved = np.linalg.solve(covariances[:, :5, :5], values[:5, None])[..., 0]
    logs = -(solved @ values[:5] + np.linalg.slogdet(covariances[:, :5, :5])[1]) / 2
    for variance, df, scale in ((psi, 4, 2), (sigma, 5, 1.5)):
        logs += (
            stats.invgamma.logpdf(variance, df / 2, scale=scale / 2) + np.log(variance)
        ).ravel()
    each = (
        np.log(psi[:, 0]),
        np.log(sigma[:, 0]),
        2 * solved @ DESIGN[:5],
        psi[:, 0] * (solved @ weights[:5]),
        (covariances[:, 5, :5] * solved).sum(1),
    )
    expected = special.softmax(logs) @ np.column_stack(each)

    with jax.enable_x64(False):
        group = TEACHERS._replace(slopes=None)
        kernel = MultilevelGibbs(DESIGN, Outcomes(values[:, None]), [group], prior=prior)
        gibbs = MCMC(kernel, num_warmup=100, num_samples=250_000, progress_bar=False)
        gibbs.run(jax.random.key(0))
        sites = jax.device_get(gibbs.get_samples())
    drawn = (
        *(-2 * np.log(sites[f"{name}precision_tril"][:, 0]) for name in ("group0_", "")),
        *(sites[name][..., 0] for name in ("coefficients", "group0_values")),
        sites["values"][:, 5],
    )
    means, errors = mean_and_error(np.column_stack(drawn)[None])
    assert errors.max() < 0.01
    assert not too_far(dict(enumerate((means - expected) / errors)))
