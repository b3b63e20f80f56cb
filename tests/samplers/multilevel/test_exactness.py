"""The multilevel model's three exactness tests. Each has clusters that share rows."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

from imputax.models import Classification, MultilevelPrior, Outcomes
from imputax.models._multilevel.prior import coefficient_variances, layer_prior
from imputax.models._multilevel.wishart import PinnedWishartCholesky
from imputax.samplers import MultilevelGibbs
from imputax.samplers._multilevel import covariance_steps as covariances
from imputax.samplers._multilevel import effect_steps as effects
from imputax.samplers._multilevel import state
from imputax.samplers._multilevel.coefficient_steps import (
    centred_conditional,
    coefficient_conditional,
    intercept_conditional,
)
from imputax.samplers._multilevel.fitted_layer import fit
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


LEARNED = replace(PRIOR, effect_scale=None, residual_scale=None, effect_df=24, residual_df=14)


def make_extended_kernel(block_diagonal=False):
    """Pupils with columns of their own, of whom the last has no row, in schools whose residual
    covariances differ. The slope on time is shrunk, and the Wishart scales are learned.
    """
    values, codes = [[0], [GAP], [0], [0], [GAP], [GAP]], [[0, 0], [0, -1], [-1, 0]] * 2
    codes[5] = [0, -1]
    of_pupils = Outcomes([[0], [GAP], [0], [GAP]], [[0], [0], [-1], [-1]], levels=[2])
    pupils = Classification([0, 0, 1, 1, 2, 2], outcomes=of_pupils)
    schools = Classification([0, 0, 0, 0, 1, 1], slopes=TIME)
    return MultilevelGibbs(
        DESIGN,
        Outcomes(values, codes, levels=[3, 3], ordinal=[1]),
        [pupils, schools, TEACHERS._replace(slopes=None)],
        block_diagonal=block_diagonal,
        shrunk=[([1], 0.5)],
        nesting=[(0, 1)],
        random_covariances=1,
        prior=LEARNED,
    )


def with_drawn_codes(kernel, sites):
    """The kernel's data, if its observed codes were those that the sites imply."""
    layers = tuple(
        units._replace(
            codes=jnp.where(units.codes < 0, -1, units.layout.codes_of(layer.values, layer.widths))
        )
        for units, layer in zip(
            kernel.sampler.data.layers, kernel.sampler.sites.to_state(sites), strict=True
        )
    )
    return kernel.sampler.data._replace(layers=layers)


def summarise(kernel, sites):
    found = {}
    fitted = fit(
        kernel.sampler.sites.to_state(sites), kernel.sampler.data.layers, kernel.sampler.data.groups
    )
    for index, (fitted_layer, units) in enumerate(
        zip(fitted, kernel.sampler.data.layers, strict=True)
    ):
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
        for name in ("term_scales", "wishart_scales", "covariance_df"):
            if (scales := getattr(layer, name)) is not None:
                parts[name] = (jnp.log(scales) - 3 * (name == "covariance_df")) / 2
        if layer.cluster_factors is not None:
            deviations = (layer.cluster_factors - np.eye(layout.size))[:, free]
            parts["factors"] = 3 * deviations.mean(0)
            parts["factor sizes"] = (deviations**2).mean(0) * layer.covariance_df / 2
            parts["own fit"] = (
                jnp.stack(
                    [
                        fitted_layer.precision.pulls(j, fitted_layer.residuals)
                        for j in range(layout.size)
                    ]
                ).mean(1)
                ** 2
            )
        found |= {f"{index} {name}": jnp.tanh(part) for name, part in parts.items() if part.size}
    return found


def test_sweeps_leave_the_prior_as_it_is_unless_all_clusters_move_at_once(x64):
    kernel = make_kernel()
    teachers, schools = kernel.sampler.data.groups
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
        groups = (teachers._replace(batches=batches), schools._replace(carried=jnp.arange(5)))
        data = with_drawn_codes(kernel, sites)._replace(groups=groups)
        found = kernel.sampler.sites.of_state(
            kernel.sampler.sweep(key, kernel.sampler.sites.to_state(sites), data, PRIOR)
        )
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


@pytest.mark.system
def test_so_do_they_with_learned_scales_nesting_and_random_covariances(x64, monkeypatch):
    monkeypatch.setattr(state, "MANY_BLANK", 1)
    kernel = make_extended_kernel()
    assert [bool(group.unobserved[0].size) for group in kernel.sampler.data.groups] == [1, 1, 0, 1]
    assert [len(group.carried) for group in kernel.sampler.data.groups] == [3, 6, 0, 1]

    def sweep(key, sites, error):
        """The planted error is in the median of the shrunk term's prior."""
        data = with_drawn_codes(kernel, sites)
        data = data._replace(shrunk=data.shrunk._replace(medians=data.shrunk.medians * error))
        found = kernel.sampler.sites.of_state(
            kernel.sampler.sweep(key, kernel.sampler.sites.to_state(sites), data, LEARNED)
        )
        return {name: found[name] for name in sites}

    z_scores = geweke(
        kernel.model,
        ("values",),
        sweep,
        lambda sites: summarise(kernel, sites),
        replicates=5000,
        steps=6,
    )
    assert not too_far(z_scores(1.0))
    assert any("term_scales" in name for name in too_far(z_scores(1.5)))


class Problem:
    def __init__(self, kernel):
        self.kernel = kernel
        draw = jax.jit(lambda key: simulate(kernel.model, key))
        self.sites, *self.others = (jax.device_get(draw(key_of(seed))) for seed in range(5))
        self.data = kernel.sampler.data
        self.fitted = jax.jit(fit)(kernel.sampler.sites.to_state(self.sites), *self.data[:2])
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
    return Problem(make_kernel(block_diagonal=True))


@pytest.fixture(scope="module")
def extended(x64):
    return Problem(make_extended_kernel(block_diagonal=True))


def test_shrunk_fixed_effects_under_random_covariances_and_of_nested_clusters(extended):
    data, sites = extended.data, extended.sites
    for group, site in ((data.groups[1], "coefficients"), (data.groups[3], "group0_coefficients")):
        place = group.place
        rows, clusters = extended.fitted[place.target], extended.fitted[place.source]
        prior = layer_prior(LEARNED, rows.units.layout, not place.target)
        variances = coefficient_variances(prior, data.shrunk, rows.layer.term_scales)

        def sites_after(change, group=group, site=site):
            values, start = sites["group1_values"].copy(), group.place.start
            offsets = np.hstack([term.T @ change for term in group.centring.between])
            values[:, start : start + offsets.shape[1]] -= offsets
            return {site: sites[site] + change, "group1_values": values}

        conditional = jax.jit(centred_conditional)(rows, clusters, group, variances)
        extended.assert_normal(*conditional, sites_after)


def test_the_intercepts_that_one_groups_effects_offset_together(extended):
    data, sites = extended.data, extended.sites
    groups, names = [data.groups[1], data.groups[3]], ["coefficients", "group0_coefficients"]
    targets = [extended.fitted[group.place.target] for group in groups]
    variances = [
        coefficient_variances(
            layer_prior(LEARNED, rows.units.layout, not k), data.shrunk, rows.layer.term_scales
        )
        for k, rows in enumerate(targets)
    ]

    def sites_after(changes):
        after = {name: sites[name].copy() for name in (*names, "group1_values")}
        for name, group, change in zip(
            names, groups, np.split(changes, [sites[names[0]].shape[1]]), strict=True
        ):
            after[name][0] += change
            offsets = np.hstack([np.outer(term[0], change) for term in group.centring.between])
            after["group1_values"][:, group.place.start :][:, : offsets.shape[1]] -= offsets
        return after

    conditional = jax.jit(intercept_conditional)(targets, extended.fitted[2], groups, variances)
    extended.assert_normal(*conditional, sites_after)


def test_those_intercepts_with_the_ones_of_the_clusters_own_columns(extended):
    data, sites, group = extended.data, extended.sites, extended.data.groups[0]
    rows, clusters = extended.fitted[:2]
    variances = [
        coefficient_variances(
            layer_prior(LEARNED, each.units.layout, not k), data.shrunk, each.layer.term_scales
        )
        for k, each in enumerate([rows, clusters])
    ]

    def sites_after(changes):
        names = ("coefficients", "group0_coefficients", "group0_values")
        after = {name: sites[name].copy() for name in names}
        change, own = np.split(changes, [sites["coefficients"].shape[1]])
        assert own.size
        after["coefficients"][0] += change
        after["group0_coefficients"][0] += own
        offsets = np.hstack([np.outer(term[0], change) for term in group.centring.between])
        after["group0_values"][:, group.place.start :][:, : offsets.shape[1]] -= offsets
        return after

    conditional = jax.jit(intercept_conditional)([rows], clusters, [group], variances)
    extended.assert_normal(*conditional, sites_after)


def test_the_learned_wishart_scales(extended):
    layer, site = extended.fitted[2], "group1_wishart_scales"
    prior = layer_prior(LEARNED, layer.units.layout, False)
    points = [other[site] for other in extended.others]
    assert_differ_by_a_constant(
        [covariances.scale_log_densities(point, layer.layer, prior).sum() for point in points],
        [extended.joint(**{site: point}) + np.log(point).sum() for point in points],
    )


def test_the_covariances_degrees_of_freedom_with_the_clusters_integrated_out(extended):
    """p(a | rest) = p(a, T | rest) / p(T | a, rest) at any T, and the last is a pinned Wishart."""
    rows, factors = extended.fitted[0], extended.sites["cluster_factors"]
    layout = rows.units.layout
    sizes, scatters = map(np.asarray, covariances.cluster_scatters(*rows))
    free = np.tril(layout.linked) & ~layout.pinned[0]

    def log_conditional(df):
        found = 0
        for factor, size, scatter in zip(factors, sizes, scatters, strict=True):
            upper = np.flip(np.linalg.cholesky(np.flip(df * np.eye(layout.size) + scatter)))
            bartlett = upper.T @ factor
            chis = stats.chi.logpdf(np.diag(bartlett), df + size - np.arange(layout.size))
            each = np.where(np.eye(layout.size), chis, stats.norm.logpdf(bartlett))
            found += (each + np.log(np.diag(upper))[:, None])[free].sum()
        return found

    points = jnp.array([0.7, 4.0, 20, 90])
    density = jax.jit(covariances.covariance_df_log_density)
    assert_differ_by_a_constant(
        [density(at, sizes, scatters, layout) - np.log(at) for at in points],
        [extended.joint(covariance_df=at) - log_conditional(layout.size + at) for at in points],
    )


@pytest.mark.parametrize(("layer", "prefix"), [(0, ""), (2, "group1_")])
def test_fixed_effects(problem, layer, prefix):
    units, site = problem.data.layers[layer], f"{prefix}coefficients"
    variances = layer_prior(PRIOR, units.layout, not layer).variances
    given = (problem.fitted[layer], units.covariates, units.gram, variances)
    conditional = jax.jit(coefficient_conditional)(*given)
    problem.assert_normal(*conditional, lambda change: {site: problem.sites[site] + change})


def test_fixed_effects_that_the_random_effects_make_up_for(problem):
    centring, sites = problem.data.groups[0].centring, problem.sites
    variances = layer_prior(PRIOR, problem.data.layers[0].layout, True).variances
    conditional = jax.jit(centred_conditional)(
        *problem.fitted[:2], problem.data.groups[0], variances
    )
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

    shift = axes.T @ np.asarray(rows.common_precision) @ sums - pull[:, 1]
    problem.assert_normal(np.diag(precisions[:, 1]), shift, sites_after)


@pytest.mark.parametrize(("layer", "prefix"), [(0, ""), (1, "group0_"), (2, "group1_")])
def test_covariances(problem, layer, prefix):
    layout, site = problem.data.layers[layer].layout, f"{prefix}precision_tril"
    prior, residuals = layer_prior(PRIOR, layout, not layer), problem.fitted[layer].residuals
    dfs, rate = map(
        np.asarray,
        covariances.precision_conditional(problem.fitted[layer].layer, residuals, layout, prior),
    )
    powers, points = dfs - np.tril(layout.linked).sum(1), [other[site] for other in problem.others]
    assert_differ_by_a_constant(
        [powers @ np.log(np.diag(p)) - np.trace(p.T @ rate @ p) / 2 for p in points],
        [problem.joint(**{site: point}) for point in points],
    )


def test_without_latents_the_prior_is_wisharts(x64):
    layout = (
        MultilevelGibbs(DESIGN, Outcomes(np.zeros((6, 3))), [TEACHERS])
        .sampler.data.layers[0]
        .layout
    )
    rates, tril = np.array([0.5, 1, 2]), np.array([[1.2, 0, 0], [0.3, 0.7, 0], [-1, 0.4, 2]])
    found = jax.jit(PinnedWishartCholesky(np.full(3, 5.0), rates, layout).log_prob)(tril)
    expected = jax.jit(lambda: dist.WishartCholesky(5, rate_matrix=np.diag(rates)).log_prob(tril))
    assert found == pytest.approx(expected())


@pytest.mark.parametrize("learned", [False, True], ids=["inverse Wishart", "half-t"])
def test_the_posterior_agrees_with_quadrature(learned):
    """One column with its effects integrated out leaves two variances, which fit on a grid."""
    values = np.array([1.9, 1.1, -0.4, -1.3, 0.2, GAP])
    prior = MultilevelPrior(
        coefficient_variance=2, effect_df=4, effect_scale=2, residual_df=5, residual_scale=1.5
    )
    prior = replace(prior, effect_scale=None) if learned else prior
    weights = np.zeros((6, 3))
    np.add.at(weights, (np.arange(6)[:, None], np.array(TEACHERS.members)), TEACHERS.weights)
    grid = np.exp(np.linspace(-11, 6, 200))
    psi, sigma = (axis.reshape(-1, 1, 1) for axis in np.meshgrid(grid, grid))
    matrices = 2 * DESIGN @ DESIGN.T + psi * weights @ weights.T + sigma * np.eye(6)
    solved = np.linalg.solve(matrices[:, :5, :5], values[:5, None])[..., 0]
    logs = -(solved @ values[:5] + np.linalg.slogdet(matrices[:, :5, :5])[1]) / 2
    # A learned scale is 0.001 more than a multiple of a chi-square with one degree of freedom.
    learned_scales = 0.001 + 4 * stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 1)
    for variance, df, scales in ((psi, 4, learned_scales if learned else [2]), (sigma, 5, [1.5])):
        densities = stats.invgamma.pdf(grid[:, None], df / 2, scale=np.divide(scales, 2)).mean(1)
        logs += np.log(np.interp(variance, grid, densities) * variance + 1e-300).ravel()
    each = (
        np.log(psi[:, 0]),
        np.log(sigma[:, 0]),
        2 * solved @ DESIGN[:5],
        psi[:, 0] * (solved @ weights[:5]),
        (matrices[:, 5, :5] * solved).sum(1),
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
    assert errors.max() < (0.02 if learned else 0.01)
    assert not too_far(dict(enumerate((means - expected) / errors)))
