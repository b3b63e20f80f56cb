"""Under rules, the moves leave each row's gaps as rejection from the NumPyro model gives them."""

from functools import partial

import jax
import numpy as np
import pytest

from imputax.models import Equations, sequential_regression
from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Logic
from imputax.models._sequential_regression.rules import RowRules
from imputax.samplers import GibbsKernel, SequentialRegressionGibbs
from imputax.samplers._constraints.skips import Answers
from imputax.samplers._core.random import repeat
from imputax.samplers._sequential_regression.rows import forward_steps
from imputax.samplers._sequential_regression.ruled_kernel import (
    update_ruled_gaps,
    with_rules,
)
from tests.exactness import joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")

# A nominal column, two ratings a and b from 0 to 3, and two amounts x and y with spikes at zero.
EQUATIONS = Equations.of([3], [[]] * 4, pairs=[(0, 2)])
LATENTS = np.array([-9, -1.0, 0.0, 0.4, 9])
AMOUNTS = np.array([[-9, 0.2, 1, 2.2, 12], [-7, 0, 1.7, 2, 20], [-4, -0.3, 0.3, 1.6, 9]])[
    [0, 1, 2, 2]
]
WHOLE_TOTAL, CONTINUOUS_TOTAL, BLANK_RATE = 4, 1.5, 0.3
CASES = ("whole total", "continuous total", "blank follow-up", "answered follow-up")
ROWS = 1500  # of each case
PARAMETERS = {
    "coefficients": 0.2 * np.random.default_rng(0).normal(size=EQUATIONS.allowed.shape),
    "residual_sds": np.array([1, 1, 1, 0.8, 0.9, 0.7]),
    "outlier_shares": np.full(6, 0.05),
    "spread_coefficients": 0.1 * EQUATIONS._spread_allowed,
    "skews": np.array([1.0, -1, 0, 2]),
}
PARAMETERS["coefficients"] *= EQUATIONS.allowed


def make_kernel(cases):
    """The totals are 3 + a − b and x + y. Level 2 needs a ≥ 2, and level 0 skips a follow-up."""
    logic, unit = Logic([1e-12] * 6, 1e-12), np.eye(6)
    balances = [(unit[0] - unit[1] - unit[4], -3), (unit[2] + unit[3] - unit[5], 0)]
    wires = [logic.line(sign * form, sign * bound) for form, bound in balances for sign in (1, -1)]
    wires.append(logic.either([logic.among(0, np.arange(3) < 2), logic.line(-unit[0], -2)]))
    tails = (np.diff(AMOUNTS) / np.diff(LATENTS))[:, [0, -1]]
    lines = Transform.stacked([*map(Transform.through, [LATENTS] * 4, AMOUNTS, tails)])
    steps, highs = np.array([[1, 1, 0, 0], [3, 3, np.inf, np.inf]])
    rules = RowRules(
        codes=np.array([[0, 1, 2]]),
        ordered=np.arange(4),
        transform=lines._replace(step=steps, low=np.zeros(4), high=highs),
        sums=np.array([[3.0, 1, -1, 0, 0], [0, 0, 0, 1, 1]]),
        bounds=np.full((2, 6, 1), [[[-np.inf]], [[np.inf]]]),
        circuit=logic.circuit([logic.every(wires), logic.among(0, np.arange(3) > 0)], [0]),
    )
    start = np.array([2, 1, 0.5, 1, WHOLE_TOTAL, CONTINUOUS_TOTAL])
    values = [
        np.interp(amount, each, LATENTS) for amount, each in zip(start, AMOUNTS, strict=False)
    ]
    is_gap = np.vstack([np.ones((5, len(cases)), bool), cases != 0, cases != 1])
    answers = Answers(cases[:, None] == 3, cases[:, None] >= 2, np.array([True]))
    codes, values = np.ones((len(cases), 1), int), np.tile(values, (len(cases), 1))
    amounts = np.tile(start[:, None], len(cases))
    plain = SequentialRegressionGibbs(codes, values, EQUATIONS).sampler
    return GibbsKernel(with_rules(plain, rules, amounts, is_gap, answers))


def recorded(latents):
    codes = np.where(latents[:, 0] > 0, 1, 2 * (latents[:, 1] > 0))
    a, b, x, y = map(np.interp, latents[:, 2:].T, [LATENTS] * 4, AMOUNTS)
    return codes, *np.clip(np.rint([a, b]), 0, 3), *np.maximum([x, y], 0)


def summaries(codes, a, b, x, y):
    shapes = [np.tanh(x), np.tanh(y), x == 0, y == 0, (x > 0.3) & (x < 1.2)]
    return np.column_stack([codes == 1, codes == 2, a, b, a == 3, b == 0, *shapes])


@pytest.mark.parametrize("step", ["ruled gaps", "fill"])
def test_totals_a_forbidden_pair_and_a_skip_give_what_rejection_gives(step, monkeypatch):
    monkeypatch.setattr(forward_steps, "TIGHT", 0.05)  # so that gaps are redrawn together too
    cases = np.repeat(np.arange(len(CASES)), ROWS)
    kernel = make_kernel(cases)
    state = kernel.sampler.start(key_of(0))
    state = state._replace(
        regressions=state.regressions._replace(**PARAMETERS), blank_rates=np.array([BLANK_RATE])
    )

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})
    def settled(state, data):
        if step == "fill":
            return kernel.sampler.fill(key_of(1), state, data)
        return repeat(partial(update_ruled_gaps, data=data), key_of(1), state, 40)

    state = settled(state, kernel.sampler.data)
    amounts = kernel.sampler.rows.in_order(np.asarray(state.amounts)).T
    from_latents = recorded(kernel.sampler.rows.in_order(np.asarray(state.regressions.latents)))
    np.testing.assert_allclose(np.minimum(amounts[:4], 9), from_latents[1:], atol=1e-4)
    assert (3 + amounts[0] - amounts[1] == WHOLE_TOTAL)[cases == 0].all()
    np.testing.assert_allclose((amounts[2] + amounts[3])[cases == 1], CONTINUOUS_TOTAL, rtol=1e-11)

    model = partial(sequential_regression, 300_000, EQUATIONS)
    prior = recorded(np.asarray(simulate(model, key_of(2), PARAMETERS)["latents"]))
    codes, a, b, x, y = prior
    is_kept = [
        3 + a - b == WHOLE_TOTAL,
        abs(x + y - CONTINUOUS_TOTAL) < 0.04,
        (codes == 0) | (np.random.default_rng(3).random(len(codes)) < BLANK_RATE),
        codes > 0,
    ]
    for number, case in enumerate(CASES):
        ours = summaries(from_latents[0], *amounts[:4])[cases == number]
        theirs = summaries(*prior)[is_kept[number] & ((codes < 2) | (a >= 2))]
        assert len(theirs) > ROWS
        errors = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
        assert not too_far(dict(enumerate((ours.mean(0) - theirs.mean(0)) / errors))), case


def test_the_numpyro_model_has_the_rules_and_the_blank_rate_as_its_factor():
    kernel = make_kernel(np.array([0, 2, 3]))
    sites = kernel.sampler.sites.of_state(kernel.sampler.start(key_of(0)))
    sites |= {"latents": np.array(sites["latents"], float)}
    at_rates = [joint(kernel.model, sites | {"blank_rates": np.array([p])}) for p in (0.2, 0.6)]
    assert at_rates[1] - at_rates[0] == pytest.approx(np.log(3))
    sites["latents"][0, 3] = 5  # b becomes 3, against the observed total
    assert joint(kernel.model, sites) == -np.inf
