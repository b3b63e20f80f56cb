"""R-hat and the bulk effective sample size, against ArviZ's."""

import numpy as np
import pytest
from scipy.signal import lfilter

from imputax._convergence.mixing import bulk_ess, r_hat
from imputax._convergence.traces import arviz_module


def make_draws(chains, length):
    """Antithetic to very slow quantities, and the same with ties, a shift, a spread and a drift."""
    noise = np.random.default_rng(length).normal(size=(6, chains, length))
    correlations = (-0.9, -0.3, 0, 0.5, 0.9, 0.995)
    plain = np.stack(
        [lfilter([1], [1, -rho], each) for rho, each in zip(correlations, noise, strict=True)], -1
    )
    chain, drift = np.arange(chains)[:, None, None], np.linspace(0, 3, length)[:, None]
    forms = plain, plain.round(), plain + chain, plain * 3.0**chain, plain + drift, np.exp(plain)
    return np.concatenate(forms, -1)


@pytest.mark.parametrize("length", [4, 5, 8, 11, 27, 200, 1001])
@pytest.mark.parametrize("chains", [1, 2, 4])
def test_they_equal_arviz(chains, length):
    draws = make_draws(chains, length)
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    with arviz_module() as az:
        dataset = az.convert_to_dataset({"x": draws})
        np.testing.assert_allclose(bulk_ess(draws), az.ess(dataset)["x"], rtol=1e-9)
        if chains > 1:
            np.testing.assert_allclose(r_hat(draws), az.rhat(dataset)["x"], rtol=1e-9)


def test_a_rare_event_and_a_statistic_of_two_values_have_finite_diagnostics():
    draws = np.zeros((4, 100, 2))
    draws[2, 40, 0] = 1
    draws[:, ::2, 1] = 1  # all are as far from the median, so the spread has no R-hat
    assert r_hat(draws) == pytest.approx(1, abs=0.02)
    assert (bulk_ess(draws) > 300).all()
