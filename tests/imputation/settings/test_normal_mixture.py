"""Imputing numeric tables, with and without linear rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from imputax._cli.app import main
from imputax.samplers._normal_mixture import steps as _normal_steps
from tests.conftest import assert_keeps_promises

RULES = [
    "costs == wages + goods",
    "profit == sales - costs",
    "0.2 <= wages / goods <= 3",
    "sales <= 9e9",
    "profit >= -0.25 * sales",
]
SHORT = {"m": 4, "seed": 1, "warmup": 40, "thin": 5, "progress": False}
too_short = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


@pytest.fixture(scope="module")
def firms():
    """Whole amounts in the billions, a profit of either sign, and bounds that rows touch."""
    rng = np.random.default_rng(0)
    goods = np.rint(rng.lognormal(20, 0.6, 300))
    wages = np.rint(goods * rng.lognormal(-0.3, 0.4, 300).clip(0.21, 2.9))
    sales = np.rint((goods + wages) * rng.uniform(0.85, 1.4, 300))
    wages[0], sales[0], sales[1] = 3 * goods[0], 4 * goods[0], 9e9
    full = pd.DataFrame({"wages": wages, "goods": goods, "costs": wages + goods, "sales": sales})
    full = full.assign(profit=sales - full.costs).astype("Int64").assign(age=rng.normal(size=300))
    gaps = rng.random(full.shape) < 0.3
    gaps[:2] = [[0, 0, 1, 1, 1, 0], [1, 1, 1, 0, 1, 1]]
    return full.mask(gaps)


def test_every_table_adds_up_exactly(firms):
    result = ix.impute(firms, ix.NormalMixture(), rules=RULES, seed=1, progress=False)
    assert_keeps_promises(firms, result)
    tables = pd.concat(result)
    assert (tables.costs == tables.wages + tables.goods).all()
    assert (tables.profit == tables.sales - tables.costs).all()
    assert ix.Rules(RULES).check(tables).empty
    assert tables.wages[1].nunique() == 20
    shown = ["augmented[rows]", "concentration[components]", "weight[1]", "weighted_mean[wages]"]
    assert result.diagnostics().r_hat[[*shown, "weighted_variance[goods]"]].notna().all()


@too_short
def test_the_order_of_the_rules_changes_nothing(firms):
    turned = [*RULES[:0:-1], "wages + goods == costs"]
    first, second = (
        ix.impute(firms, ix.NormalMixture(), rules=rules, **SHORT).long()
        for rules in (RULES, turned)
    )
    pd.testing.assert_frame_equal(first, second)


@too_short
@pytest.mark.usefixtures("brief")
def test_the_command_line_lists_the_cells_that_it_replaced(firms, tmp_path):
    source, output, changes, spec = (tmp_path / name for name in ("in.csv", "o.csv", "c.csv", "s"))
    faulty, row = firms.copy(), firms.dropna().index[0]
    faulty.loc[row, "costs"] += 1
    faulty.to_csv(source, index=False)
    spec.write_text(f"rules = {RULES!r}\n[reliability]\nwages = 2")
    arguments = f"impute {source} -o {output} --spec {spec} --seed 1 --warmup 40 --thin 5 -m 4"
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    with pytest.raises(SystemExit, match="3"):
        main([*arguments.split(), "--on-violation", "blank", "--changes", str(changes)])
    expected = [row + 1, "costs", faulty.costs[row], "; ".join(RULES[:2])]
    assert pd.read_csv(changes).values.tolist() == [expected]
    tables = ix.Imputations.from_long(ix.read_table(output))
    assert [table.costs[row + 1] for table in tables] == [firms.costs[row]] * 4


@too_short
def test_parts_of_an_observed_total_follow_the_stated_density():
    """p(a | total) ∝ f(a, total − a), where f is the parts' density as amounts: a log-normal."""
    rng = np.random.default_rng(0)
    logs = stats.multivariate_normal([0, 1], [[1.2, 0.3], [0.3, 0.5]])
    data = pd.DataFrame(np.exp(logs.rvs(20_000, rng)), columns=["a", "b"])
    data["total"] = data.a + data.b
    data.loc[:299, ["a", "b"]] = np.nan
    settings = SHORT | {"m": 1, "chains": 1}
    table = ix.impute(data, ix.NormalMixture(1), rules=["total == a + b"], **settings)[0][:300]
    shares = np.linspace(0, 1, 4001)[1:-1]
    parts = table.total.to_numpy()[:, None, None] * np.column_stack([shares, 1 - shares])

    def p_value(density):
        below = (density * (shares < (table.a / table.total).to_numpy()[:, None])).sum(1)
        return stats.kstest(below / density.sum(1), "uniform").pvalue

    assert p_value(logs.pdf(np.log(parts)) / parts.prod(-1)) > 1e-3
    assert p_value(logs.pdf(np.log(parts))) < 1e-3  # without the Jacobian


def test_ranges_and_ratios_hold_on_the_log_scale_and_lost_mass_is_reported(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1, 200)
    data = pd.DataFrame(
        {"x": x, "y": x * rng.uniform(1, 1.01, 200), "year": rng.integers(1, 6, 200)}
    )
    data[["x", "y"]] = data[["x", "y"]].mask(rng.random((200, 2)) < 0.3)
    rules = ["1 <= y / x <= 1.01", f"x <= {data.x.max() * 3}"]
    result = ix.impute(data, ix.NormalMixture(), rules=rules, seed=1, progress=False)
    assert "log scale." in result.summary()
    assert_keeps_promises(data, result)
    assert ix.Rules(rules).check(result.long()).empty

    monkeypatch.setattr(_normal_steps, "MOST_DRAWS", 0)
    with pytest.raises(ix.SamplingError, match="nearly all of the mixture's mass left the region"):
        ix.impute(data, ix.NormalMixture(2), rules=rules, progress=False)


def test_without_rules_it_follows_a_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    data = pd.DataFrame({"x": x, "y": x**2 - 1 + rng.normal(0, 0.2, 400), "z": 3 * x})
    data = data.mask((rng.random(data.shape) < 0.25) & [True, True, False])
    result = ix.impute(data, ix.NormalMixture(), seed=1, progress=False)
    assert "augmented[rows]" not in result.diagnostics().index
    square = result.pool("y ~ I(x**2)").iloc[1]
    assert abs(square.estimate - 1) < 3 * square.std_error < 0.1
    # The prior's pull on the means leaves a spread of their offset over √(a component's rows).
    offset = abs(3 * data.x.mean() - data.z.mean())
    assert np.abs(3 * result[0].x - data.z).max() < 4 * offset / 30**0.5 < 0.05 * data.z.std()


def test_a_spike_is_not_lost_in_silence():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.lognormal(size=99) * (rng.random(99) < 0.5), "y": ["a"] * 99})
    data.loc[0, "x"] = np.nan
    with pytest.raises(ix.ImputaxWarning, match="no spike at zero"):
        ix.impute(data, ix.NormalMixture(), rules=["x >= 0"], progress=False)
    with pytest.raises(
        ix.DataError, match="cannot model nominal and ordinal columns, as 'x' needs"
    ):
        ix.impute(data, ix.NormalMixture(), kinds={"x": "semicontinuous"})
