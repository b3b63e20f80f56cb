"""The fresh rows that renormalise an analysis to rules, against rows drawn from its stated law."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import Equations
from imputax.models._analysis.families import Cox
from imputax.samplers._analysis.outcome import FittedOutcome
from imputax.samplers._sequential_regression import rejected_rows
from imputax.samplers._sequential_regression.analysis.fresh_outcomes import _with_status
from tests.exactness import key_of, simulate, too_far
from tests.samplers.analysis.test_exactness import GAPS, fresh_rows, make_kernel, parameters_of

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 6000


def summaries(latents):
    scores = np.tanh(latents)
    return np.hstack([scores, *(scores[:, k:] * scores[:, [k]] for k in range(5))])


@pytest.mark.parametrize("name", ["poisson", "cox"])
def test_fresh_rows_follow_the_covariates_the_outcome_and_the_later_columns(name):
    kernel = make_kernel(name, np.zeros(GAPS.shape), GAPS)
    data = jax.tree.map(jnp.asarray, kernel.sampler.data)
    rules = SimpleNamespace(allows=lambda latents, _: latents[0] > 0)

    @jax.jit
    def both():
        sites = simulate(kernel.model, key_of(4))
        sites = {name: sites[name] for name in sites.keys() - {"outcome", "without_equations"}}
        for site in ("skews", "spread_coefficients"):  # which the stated law lacks
            sites[site] *= 0
        regressions = kernel.sampler.sites.to_state(sites).table
        ruled = SimpleNamespace(regressions=regressions)
        fitted = FittedOutcome(data.outcome, parameters_of(sites))
        draw = rejected_rows.fresh(ruled, SimpleNamespace(table=data.table, rules=rules), fitted)
        kernel.outcome = kernel.outcome._replace(members=np.zeros(ROWS, int))
        ours = draw(key_of(0), jnp.arange(ROWS) % len(GAPS))[0]
        return ours, fresh_rows(name, kernel, key_of(1), sites)

    ours, theirs = map(summaries, both())
    errors = np.sqrt((ours.var(0) + theirs.var(0)) / ROWS)
    assert not too_far(dict(enumerate((ours.mean(0) - theirs.mean(0)) / errors)))


def test_a_status_of_several_levels_takes_each_by_its_share_of_the_events_or_the_others():
    equations = jax.tree.map(jnp.asarray, Equations.of([2, 4], [[]]))
    events, shares = np.array([0, 1, 0, 1]), np.array([0.7, 0.2, 0.3, 0.8])
    by_level = np.array([events, np.log(shares * 2.0 ** np.array([3, 1, 2, 3]))])
    weights = np.column_stack([by_level[:, 0], [0, 0], by_level[:, 1:] - by_level[:, :1]])
    is_event, family = np.arange(ROWS) % 2 == 0, Cox(4, None, *jnp.asarray(weights))
    latents = jax.jit(_with_status)(key_of(0), jnp.ones((5, ROWS)), is_event, family, equations)
    levels = (np.arange(1, 4) @ equations.indicators(latents)[1:]).astype(int)
    assert (events[levels] == is_event).all()
    np.testing.assert_allclose(np.bincount(levels) / (ROWS / 2), shares, atol=0.03)
    assert (latents[np.array([0, 4])] == 1).all()
