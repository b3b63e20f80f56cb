"""What the shared columns say of an answer in one file, they must still say in the other."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import imputax as ix

pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
RUN = {"chains": 1, "warmup": 150, "thin": 8, "seed": 1, "progress": False}
ROWS, SHARED = 1000, [f"x{j}" for j in range(8)]


def files(rng, answer):
    shared = pd.DataFrame(rng.integers(0, 2, (2 * ROWS, 8)), columns=SHARED)
    donors = shared[:ROWS].assign(answer=answer(shared[:ROWS]))
    return donors, shared[ROWS:].assign(other=rng.choice([*"ab"], ROWS))


def log_odds(table):
    return sm.Logit(table.answer == "yes", sm.add_constant(table[SHARED])).fit(disp=0).params[1:]


@pytest.mark.system
def test_each_of_eight_links_to_a_binary_answer_keeps_nine_tenths_of_its_size():
    kept = []
    for seed in range(10):
        rng = np.random.default_rng(seed)

        def answer(shared, rng=rng):
            chances = special.expit(0.8 * (shared.sum(axis=1) - 4))
            return np.where(rng.random(ROWS) < chances, "yes", "no")

        donors, recipients = files(rng, answer)
        fused = ix.fuse([donors, recipients], m=40, **RUN)
        kept.append(np.mean([log_odds(table[ROWS:]) for table in fused], 0) / log_odds(donors))
    assert stats.sem(kept).max() < 0.04
    assert np.mean(kept, 0).min() > 0.9


@pytest.mark.system
def test_an_ordinals_middle_level_keeps_its_share_among_many_shared_levels():
    """Forty coefficients of noise took 0.03 from it under the paper's prior."""
    shifts = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.integers(0, 5, (2 * ROWS, 10))).add_prefix("x")
        latent = 0.3 * (data.x0 - 2) + rng.normal(size=2 * ROWS)
        answer = pd.cut(latent, [-9, -0.5, 0.5, 9], labels=[*"abc"])
        model = ix.ConditionalMixture(list(data))
        result = ix.impute(data.assign(answer=answer[:ROWS]), model, m=60, **RUN)
        middle = np.mean([table.answer[ROWS:] == "b" for table in result])
        shifts.append(middle - np.mean(answer[:ROWS] == "b"))
    assert stats.sem(shifts) < 0.004
    assert abs(np.mean(shifts)) < 0.015


@pytest.mark.system
def test_an_interaction_reaches_both_kinds_of_column_and_the_other_parts_weigh_the_shares():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.integers(0, 2, (2 * ROWS, 3)), columns=["a", "b", "c"])
    same = whole.a == whole.b
    whole["vote"] = np.where(rng.random(2 * ROWS) < 0.2 + 0.6 * same, "yes", "no")
    whole["spends"] = 2.0 * same + rng.normal(size=2 * ROWS)
    model = ix.ConditionalMixture(["a", "b", "c"], weights={"c": 1}, interactions=[("a", "b")])
    pieces = [whole[:ROWS].drop(columns="spends"), whole[ROWS:].drop(columns="vote")]
    fused = ix.fuse(pieces, model, **RUN)
    tables = pd.concat(
        table.assign(yes=table.vote == "yes", same=same.to_numpy()) for table in fused
    )
    means = tables.groupby("same")[["yes", "spends"]].mean()
    np.testing.assert_allclose(means.diff().iloc[1], [0.6, 2], rtol=0.1)

    # By Bayes' rule, spending 2 puts the odds of a == b at e² to one.
    found = fused.distribution("vote", {"spends": 2}, shares=whole.value_counts(["a", "b", "c"]))
    assert found.probability["yes"] == pytest.approx(0.2 + 0.6 * special.expit(2), abs=0.04)
    crossing = ix.ConditionalMixture(["a", "b"], interactions=[("vote", "big")])
    with pytest.raises(ix.DataError, match="never seen together"):
        ix.fuse([pieces[0], pieces[1].assign(big=pieces[1].spends > 1)], crossing)
