"""One table of awkward columns and rows, through each model's own sampler."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.conftest import assert_keeps_promises

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]
ROWS = 240
NUMBERS = ["huge", "tiny", "count é", 7, "constant"]
MIXED = [*NUMBERS, "spike", "flag", "kind", "site", "when"]
LEVELS = ["flag", "kind", "job", "constant"]


def make_table():
    """No row is complete, `tiny` is collinear with `huge`, and the index repeats."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    full = pd.DataFrame(
        {
            "huge": 1e12 * (5 + x),
            "tiny": 1e-9 * (2 - x),
            "count é": np.rint(20 + 5 * rng.normal(size=ROWS)),
            7: pd.array(np.exp(1.5 * rng.normal(size=ROWS)), "Float32"),
            "spike": np.rint(np.exp(5 + x)) * (rng.random(ROWS) < 0.6),
            "flag": 1.0 * (x > 0),
            "kind": pd.Categorical(rng.choice(["a", "b"], ROWS), ["a", "never", "b"]),
            "job": rng.zipf(1.5, ROWS).clip(max=40).astype(str),
            "constant": 3.5,
        }
    ).astype({"job": "category"})
    gaps = np.arange(ROWS)[:, None] % np.array([4, 4, 4, 4, 5, 3, 3, 3, 7]) == [
        0,
        1,
        2,
        3,
        0,
        0,
        1,
        2,
        0,
    ]
    given = {"site": rng.choice(list("stuvw"), ROWS), "when": pd.Timestamp("2020-01-01")}
    return full.mask(gaps).assign(**given).set_axis(rng.choice(["r", "s"], ROWS))


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (ix.SequentialRegression(), [*MIXED, "job"]),
        (ix.MixedMixture((2, 10, 4)), MIXED),
        (ix.LatentClass(10), LEVELS),
        (ix.NormalMixture(4), NUMBERS),
        (ix.ConditionalMixture(["site"], components=3, radius=1), MIXED),
        (ix.Multilevel(["site"]), MIXED),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_keeps_the_promises(model, columns):
    data = make_table()[columns]
    result = ix.impute(data, model, m=5, chains=1, warmup=250, thin=10, seed=1, progress=False)
    assert_keeps_promises(data, result)
    assert data.isna().any(axis=1).all()
    tables = pd.concat(list(result))
    assert (tables.constant == 3.5).all()
    if "huge" in data:
        assert np.corrcoef(tables.huge, tables.tiny)[0, 1] < -0.99
        assert (tables["count é"] % 1 == 0).all()
        assert (tables[7] > 0).all()
    if "flag" in data:
        assert set(tables.flag) == {0, 1}
        assert set(tables.kind) == {"a", "b"}
    if "spike" in data:
        assert tables.spike.min() == 0
        assert (tables.spike == 0).mean() == pytest.approx(
            (data.spike.dropna() == 0).mean(), abs=0.04
        )
