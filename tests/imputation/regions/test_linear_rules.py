"""Linear rules before and after the sampler: starts, deduction, rounding and faulty cells."""

import itertools

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._regions.linear.rounding import settle
from imputax._table.encoder import encode
from tests.plans import plan_for

NAN = np.nan


def accounts(*rows, size=60, scale=1.0):
    """Valid rows, and then the given ones."""
    parts = np.round(np.random.default_rng(0).lognormal(3, 1, (size, 3)) * scale, 2)
    valid = np.column_stack([parts, parts[:, :2].sum(1), parts.sum(1)])
    return pd.DataFrame(np.vstack([valid, *rows]), columns=["a", "b", "c", "sub", "total"])


BALANCES = ["sub == a + b +- 0.6", "total == sub + c +- 0.6"]


def plan(data, rules, blank=None, seed=0, kinds=None, model=ix.NormalMixture):
    how = "error" if blank is None else "blank"
    return plan_for(data, model(), kinds, rules, how, seed, reliability=blank)


@pytest.mark.parametrize(
    ("row", "rules", "expected"),
    [
        ([0.1, 0.2, 5, NAN, NAN], [], [0.1, 0.2, 5, 0.3, 5.3]),
        ([NAN, 2, 5, NAN, 10.1], [], [3.1, 2, 5, 5.1, 10.1]),
        ([NAN, NAN, 7.5, NAN, 7.5], [], [0, 0, 7.5, 0, 7.5]),
        ([NAN, NAN, 5, 1000, 1005], ["a <= 600", "b <= 400"], [600, 400, 5, 1000, 1005]),
        ([1, 2, NAN, 3.5, 10], [], [1, 2, 6.5, 3.5, 10]),
        ([NAN, 10.3, 5, 10, 15], [], [0, 10.3, 5, 10, 15]),
    ],
    ids=["totals", "nested", "zeros", "bounds", "slack in observed", "slack needed"],
)
def test_a_cell_with_one_possible_value_gets_exactly_that(row, rules, expected):
    _, found, starts = plan(accounts(row), BALANCES + rules).region._start
    assert found.dimensions.tolist() == [0]
    assert starts[0].tolist() == expected


def test_a_part_above_its_total_is_reported_with_its_row_and_rules():
    with pytest.raises(ix.ViolationError, match=r"row 60 cannot be completed under \[sub.*\[total"):
        plan(accounts([30, NAN, NAN, NAN, 20]), [*BALANCES, "a <= 1000"])


def test_whole_cells_that_no_whole_number_fits_are_reported():
    data = accounts(scale=100).round().assign(a=lambda t: 2 * t.b)
    data.loc[0, ["a", "b"]] = 7, NAN
    with pytest.raises(ix.ViolationError, match="row 0 cannot be completed"):
        plan(data, ["a == 2 * b"])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (
            ["a <= 900", "a >= 2 * b", "c > 0", "b >= 1", "a <= 1"],
            r"contradict.*\[a >= 2 \* b\], \[b >= 1\], \[a <= 1\]$",
        ),
        (["a < 5", "a >= 5"], "contradict"),
        (["if a > 1 then b > 1"], "NormalMixture cannot enforce skips, and rules that are not"),
        (["a != 3"], "NormalMixture cannot enforce skips, and rules that are not"),
        (["c / (a - b) <= 1e9"], "denominator is negative"),
    ],
)
def test_rules_that_cannot_be_enforced_are_named(rules, message):
    with pytest.raises(ix.RuleError, match=message):
        plan_for(accounts([NAN] * 5), ix.NormalMixture(), None, rules)


def test_totals_are_derived_whichever_way_the_balances_are_written():
    data = accounts([NAN, NAN, 1, NAN, 9])
    for rules in (BALANCES, ["c == total - sub", "a + b - sub == 0", "total == a + b + c"]):
        assert "give 'sub', 'total' from" in plan(data, rules).region.describe()
    assert (
        "log scale" in plan(data, ["1e-4 <= a / b <= 1e4", "c >= 0", "a < 1e5"]).region.describe()
    )


def test_rounding_in_the_billions_keeps_balances_that_rounding_at_random_would_miss():
    rng = np.random.default_rng(0)
    parts = rng.integers(1e9, 9e9, (60, 2))
    data = pd.DataFrame(
        {"a": parts[:, 0], "b": parts[:, 1], "total": parts @ [17, 23]}, dtype=float
    )
    data.loc[:19, ["a", "b"]] = NAN
    region = plan(data, ["total == 17 * a + 23 * b"]).region
    space, found, _ = region._start
    draws = found.points + 0.1 * rng.normal(size=(20, 1)) * found.axes[:, 0, 0]
    settled = settle(
        space.system, draws, np.isnan(data[:20].values), region.whole, found.points, rng
    )
    assert (settled.astype(np.int64) @ [17, 23, -1] == 0).all()
    assert (settled == settled.round()).all()
    assert np.abs(settled - draws).max() <= 23


def test_the_fewest_cells_are_blanked():
    rng = np.random.default_rng(1)
    data = accounts()
    data[:25] *= np.where(rng.random((25, 5)) < 0.3, 1000, 1)
    data.iloc[20:25, 1] = NAN
    rules = [*BALANCES, "a / c <= 200", "total <= 5000"]
    changes = plan(data, rules, {}).changes
    region = ix.NormalMixture().region(encode(data, None), ix.Rules(rules)._rules)
    subsets = np.array(list(itertools.product([False, True], repeat=5)))
    for row in range(30):
        stuck = region.stuck_without(np.full(32, row), subsets, roughly=False)
        assert (changes.position == row).sum() == subsets[~stuck].sum(1).min()
    assert changes.position.nunique() > 10
    assert changes.old_value.tolist() == [
        data.at[cell] for cell in zip(changes.row, changes.column, strict=True)
    ]


def test_ties_fall_at_random_and_weights_settle_them():
    data = accounts(*[[5, 5, 5, 11, 16]] * 40)
    rules = ["sub == a + b"]
    assert plan(data, rules, {}).changes.column.value_counts().min() >= 5
    assert plan(data, rules, {}).changes.column.nunique() == 3
    changes = plan(data, rules, {"a": 2, "sub": 1.01}).changes
    assert set(changes.column) == {"b"}
    assert set(changes.rules) == {"sub == a + b"}


def test_categorical_rules_are_localised_too():
    data = pd.DataFrame(
        [("child", "single", "school"), ("adult", "married", "job"), ("adult", "single", "job")] * 9
        + [("child", "married", "job"), (None, "married", "school"), ("adult", "alien", "job")],
        columns=["age", "status", "work"],
    )
    rules = [
        'if age == "child" then status == "single" and work == "school"',
        'if age == "adult" then work == "job"',
        'status != "alien"',
    ]
    changes = plan(data, rules, {"status": 1.5}, model=ix.LatentClass).changes
    assert changes[["row", "column", "old_value"]].values.tolist() == [
        [27, "age", "child"], [28, "work", "school"], [29, "status", "alien"],
    ]  # fmt: skip
    assert changes.rules[1] == "; ".join(rules[:2])
