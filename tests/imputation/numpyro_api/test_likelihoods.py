"""Each row's likelihood of its observed cells, against sums and integrals by brute force."""

import itertools

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from imputax.models._blocks.distributions import log_normalise, stick_log_weights
from imputax.samplers import LatentClassGibbs, MixedMixtureGibbs

RUN = {"m": 4, "chains": 2, "warmup": 100, "thin": 20, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore")


def test_latent_classes_sum_over_the_allowed_completions(x64):
    codes = np.array([*itertools.product([-1, 0, 1], [-1, 0, 1, 2])])
    codes = codes[(codes != [1, 2]).any(1)]
    kernel = LatentClassGibbs(codes, [2, 3], 3, forbidden=[[1, 2]])
    state = kernel.sampler.start(jax.random.key(0))
    weights, probs = np.exp(stick_log_weights(state.class_sticks)), np.exp(state.level_log_probs)
    cells = (probs[:2, None] * probs[2:]) @ weights
    cells[1, 2] = 0
    wanted = [cells[tuple(slice(None) if k < 0 else k for k in row)].sum() for row in codes]
    found = np.exp(kernel.sampler.likelihoods()(state))
    np.testing.assert_allclose(found, wanted / cells.sum(), rtol=1e-5)


def test_the_mixed_model_sums_over_labels_and_missing_levels(x64):
    rng = np.random.default_rng(0)
    codes = np.array([*itertools.product([-1, 0, 1], [-1, 0, 2])] * 3)
    values = np.where(rng.random((27, 2)) < 0.4, np.nan, rng.normal(size=(27, 2)))
    kernel = MixedMixtureGibbs(codes, values, [2, 3], (2, 3, 2))
    state = jax.tree.map(
        lambda leaf: leaf + rng.normal(0, 0.4, leaf.shape) if leaf.dtype == float else leaf,
        kernel.sampler.start(jax.random.key(0)),
    )
    state = state._replace(
        level_log_probs=log_normalise(state.level_log_probs, kernel.sampler.data.design.columns),
        precision_trils=np.abs(np.tril(state.precision_trils)),
    )
    sticks = state.cluster_sticks, state.class_sticks, state.component_sticks
    pairs = np.einsum("z,zs,zr->sr", *(np.exp(stick_log_weights(each)) for each in sticks))
    probs, wanted = np.exp(state.level_log_probs), np.zeros(27)
    for row, first, second, r in itertools.product(range(27), range(2), range(3), range(2)):
        if ((codes[row] < 0) | (codes[row] == [first, second])).all():
            seen, tril = ~np.isnan(values[row]), state.precision_trils[r]
            mean = np.asarray(state.coefficients)[r, [0, 1 + first, 3 + second]].sum(0)[seen]
            covariance = np.linalg.inv(tril @ tril.T)[np.ix_(seen, seen)]
            density = (
                stats.multivariate_normal.pdf(values[row, seen], mean, covariance)
                if seen.any()
                else 1
            )
            wanted[row] += (probs[first] * probs[2 + second]) @ pairs[:, r] * density
    np.testing.assert_allclose(np.exp(kernel.sampler.likelihoods()(state)), wanted, rtol=1e-4)


@pytest.mark.system
def test_loo_recovers_the_true_density_in_the_tables_units_and_prefers_the_right_scale():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(400, 1)) * 0.8 + rng.normal(size=(400, 2)) * 0.6
    data = pd.DataFrame(50 * np.exp(logs), columns=["a", "b"]).mask(rng.random((400, 2)) < [0, 0.3])
    fits = {
        kind: ix.impute(data, ix.NormalMixture(1), kinds=dict.fromkeys("ab", kind), **RUN).to_arviz(
            log_likelihood=True
        )
        for kind in ("positive", "continuous")
    }
    assert az.compare(fits).index[0] == "positive"
    of_b = stats.norm.logpdf(logs[:, 1], 0.64 * logs[:, 0], (1 - 0.64**2) ** 0.5) - np.log(data.b)
    truth = (stats.norm.logpdf(logs[:, 0]) - np.log(data.a)).sum() + of_b.sum()
    assert (
        abs(az.loo(fits["positive"]).elpd_loo - truth) < 8
    )  # half a chi-square of five, less five


def test_a_likelihood_that_is_out_of_reach_is_refused():
    kernel = MixedMixtureGibbs(np.full((5, 6), -1), np.zeros((5, 1)), [9] * 6, (2, 2, 2))
    with pytest.raises(ValueError, match="2,657,205 combinations"):
        kernel.sampler.likelihoods()
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2))).mask(np.eye(60, 2) > 0)
    with pytest.raises(ValueError, match="cannot give each row's likelihood; use LatentClass"):
        ix.impute(data, **RUN).to_arviz(log_likelihood=True)
