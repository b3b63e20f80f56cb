"""Exactness 1: sweeps alternated with data from the NumPyro model leave the prior as it is."""

import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import MixedMixturePrior
from imputax.samplers import MixedMixtureGibbs
from imputax.samplers._blocks import patterns as _patterns
from imputax.samplers._mixed_mixture import parameter_steps as _mixed_parameters
from imputax.samplers._mixed_mixture.row_steps import residuals_of
from imputax.samplers._mixed_mixture.state import MixedMixtureState
from tests.exactness import geweke, too_far

# Every setting differs from every other, so that two of them cannot be swapped unseen.
PRIOR = MixedMixturePrior(
    cluster_concentration=(2.0, 1.0),
    class_concentration=(3.0, 2.5),
    component_concentration=(1.5, 0.8),
    coefficient_precision=(4.0, 2.0),
    mean_coefficient_variance=0.7,
    covariance_df=4.5,
    scale_df=6.0,
    scale=0.3,
)
CODE_GAPS = np.array([[1, 0], [1, 1], [0, 1], [0, 0], [0, 0], [1, 1]], bool)
VALUE_GAPS = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 1], [0, 0]], bool)
GRID = 1.5  # the first numeric column is recorded to this


def summarise(sites, data):
    """Bounded or light-tailed functions of every site, and of their agreement with each other."""
    state = MixedMixtureState(**sites)
    row_trils = state.precision_trils[state.components]
    white = jnp.einsum("rab,ra->rb", row_trils, residuals_of(state, data))
    deviations = (state.coefficients - state.mean_coefficients) ** 2 * state.coefficient_precision
    levels = state.codes + data.design.columns.starts
    labels = jnp.stack([state.clusters, state.classes, state.components])
    concentrations = [value for name, value in sites.items() if name.endswith("concentration")]
    return {
        "concentrations": jnp.log(jnp.stack(concentrations)),
        "cluster sticks": jnp.tanh(state.cluster_sticks / 2),
        "class sticks": jnp.tanh(state.class_sticks / 2),
        "component sticks": jnp.tanh(state.component_sticks / 2),
        "own class stick": jnp.tanh(state.class_sticks[state.clusters, 0]) * (state.classes == 0),
        "own component stick": (
            jnp.tanh(state.component_sticks[state.clusters, 0]) * (state.components == 0)
        ),
        "mean labels": labels.mean(1),
        "last slots": (labels == np.array([[2], [3], [2]])).mean(1),
        "same labels": (labels[:, :, None] == labels[:, None, :]).mean((1, 2)),
        "level probs": jnp.exp(2 * state.level_log_probs).mean(1),
        "own level probs": jnp.exp(state.level_log_probs[levels, state.classes[:, None]]),
        "tau": jnp.log(state.coefficient_precision),
        "tau spread": jnp.log(state.coefficient_precision / 2) ** 2,
        "mean coefficients": (state.mean_coefficients**2).mean(1),
        "deviations": deviations.mean(1),
        "scale": jnp.tanh(state.scale_tril[np.tril_indices(2)] / 2),
        "precisions": jnp.tanh(state.precision_trils[:, *np.tril_indices(2)] / 3),
        "scale and precision": jnp.log((state.scale_tril.T @ state.precision_trils) ** 2 + 1).sum(
            0
        ),
        "residuals": white**2,
        "residual products": white.prod(1),
        "codes": state.codes,
        "values": jnp.tanh(state.values / 3) ** 2,
    }


@pytest.fixture(scope="module")
def z_scores(x64):
    with pytest.MonkeyPatch.context() as patch:
        # One pattern is then too rare to be integrated out whole.
        patch.setattr(_patterns, "MOST_PATTERNS", 2)
        kernel = MixedMixtureGibbs(
            -CODE_GAPS.astype(int),
            np.where(VALUE_GAPS, np.nan, 0),
            levels=(2, 3),
            components=(3, 4, 3),
            interactions=[(0, 1)],
            prior=PRIOR,
            rounding=np.array([GRID / 2, 0]),
        )
    right = _mixed_parameters.coefficient_precision_conditional

    def sweep(key, sites, planted):
        def as_printed(state, counts, prior):
            """The paper's update of τ halves the prior's shape and rate."""
            pairs = zip(right(state, counts, prior), prior.coefficient_precision, strict=True)
            return tuple(value - planted * setting / 2 for value, setting in pairs)

        recorded = sites["values"].at[:, 0].set(GRID * jnp.round(sites["values"][:, 0] / GRID))
        data = kernel.sampler.data._replace(
            codes=jnp.where(CODE_GAPS, -1, sites["codes"]),
            values=jnp.where(VALUE_GAPS, jnp.nan, recorded),
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_mixed_parameters, "coefficient_precision_conditional", as_printed)
            return kernel.sampler.sweep(key, MixedMixtureState(**sites), data, PRIOR)._asdict()

    return geweke(
        kernel.model,
        ("codes", "values"),
        sweep,
        lambda sites: summarise(sites, kernel.sampler.data),
        replicates=6000,
        steps=8,
    )


@pytest.mark.system
def test_sweeps_leave_the_prior_as_it_is(z_scores):
    assert not too_far(z_scores(0.0))


@pytest.mark.system
def test_the_printed_update_of_tau_is_caught(z_scores):
    assert any(name.startswith("tau") for name in too_far(z_scores(1.0)))
