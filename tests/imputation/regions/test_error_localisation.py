"""The set-covering problem behind the choice of cells to blank."""

import numpy as np
import pandas as pd
import pytest

from imputax._regions import error_localisation
from tests.plans import plan_for


def test_trying_every_choice_of_few_cells_agrees_with_the_solver(monkeypatch):
    rng = np.random.default_rng(0)
    problems = [(rng.random((5, 9)) < 0.35, 1 + rng.random(9)) for _ in range(30)]
    tried = [error_localisation._cover(*problem) for problem in problems]
    monkeypatch.setattr(error_localisation, "FEW_CELLS", 0)
    solved = [error_localisation._cover(*problem) for problem in problems]
    np.testing.assert_array_equal(tried, solved)
    assert {2, 3} <= set(np.sum(tried, 1))


@pytest.mark.parametrize(
    ("stated", "spread"),
    [
        ({"rules": ["total == a + b"]}, 0.3),
        ({"rules": ["total == a + b"]}, 2),
        ({"derived": {"total": "a + b"}}, 0.3),
    ],
)
def test_a_part_in_the_wrong_unit_is_blanked_and_not_its_total(stated, spread):
    rng = np.random.default_rng(0)
    size = rng.normal(6, spread, (300, 1))
    data = pd.DataFrame(np.ceil(rng.lognormal(size, 0.3, (300, 2))), columns=["a", "b"])
    data["total"] = data.a + data.b
    data.loc[:14, "a"] *= 1000
    changes = plan_for(data, on_violation="blank", **stated).changes
    assert changes.column.tolist() == ["a"] * 15
