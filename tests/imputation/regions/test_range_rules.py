"""Rules on single columns, under the default model. Every table has the shape of the survey."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.conftest import assert_keeps_promises, make_survey

SHORT = {"m": 6, "chains": 1, "warmup": 60, "thin": 5, "seed": 1, "progress": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning"),
    pytest.mark.usefixtures("brief"),
]


@pytest.fixture(scope="module")
def data(survey):
    return survey.assign(age=survey.age.mask(survey.index % 4 == 0))


def assert_meets(rules, tables):
    sexes = pd.CategoricalDtype(["female", "male"])
    assert all(ix.Rules(rules).check(table.astype({"sex": sexes})).empty for table in tables)


@pytest.mark.parametrize(
    "rule",
    [
        "25 <= age <= 60",
        "25 < age < 60",
        "not (age < 24.5 or 2 * age > 121)",
        "10 < wage < 30",
        "-wage >= -12.3456",
        "savings <= 500",
        "savings > 0",
        "savings >= 100",
        "savings <= 0",
        "40 <= age <= 40",
        'degree >= "mid"',
        'degree in ("low", "high")',
        'sex != "male"',
    ],
)
def test_cells_outside_a_range_are_refused_or_drawn_again_within_it(data, rule, tmp_path):
    faulty = ix.Rules(rule).check(data).row
    with pytest.raises(ix.ViolationError):
        ix.impute(data, rules=rule, **SHORT)
    ix.impute(data, rules=rule, on_violation="blank", **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run").extend(1, progress=False)
    assert result.model == ix.SequentialRegression()
    assert result.changes.row.tolist() == faulty.tolist()
    (name,) = set(result.changes.column)
    assert_keeps_promises(data.assign(**{name: data[name].mask(data.index.isin(faulty))}), result)
    assert_meets(rule, result)
    new = make_survey(100, seed=1)[1]
    assert_meets(rule, result[:2].impute(new.assign(**{name: np.nan})))
    assert_meets(rule, result[:2].replicate())
    with pytest.raises(ix.DataError, match=name):
        result.impute(new)


def test_draws_may_pass_what_is_observed_up_to_a_stated_bound(data):
    """Unbounded, the wages of the oldest would go past the largest that is observed."""
    data = data.assign(wage=data.wage.mask(data.age > 50))
    most = 1.05 * data.wage.max()
    free, bounded = (
        pd.concat([table.wage[data.wage.isna()] for table in ix.impute(data, rules=each, **SHORT)])
        for each in ([], [f"wage <= {most}"])
    )
    assert (free > most).any()
    assert bounded.between(data.wage.max(), most, "neither").any()
    assert ix.Rules(f"wage <= {most}").check(bounded.to_frame()).empty


def test_a_range_holds_in_every_stratum(data):
    rules = ["25 <= age <= 60", "savings <= 500", 'degree != "low"']
    halves = data.assign(half=np.repeat([1, 2], [210, 190]))
    result = ix.impute(halves, by="half", rules=rules, on_violation="blank", **SHORT)
    assert result.model == ix.SequentialRegression()
    assert_meets(rules, result)
    assert_meets(rules, result.replicate())
    new = make_survey(100, seed=1)[1].query('degree != "low"').assign(half=1)
    assert_meets(rules, result.impute(new, on_violation="blank"))


def test_a_stratum_takes_no_level_that_a_rule_forbids_and_other_strata_never_had(data):
    levels = ["none", *data.degree.cat.categories]
    halves = data.assign(degree=data.degree.cat.set_categories(levels), half=data.index // 200)
    halves.loc[halves.degree.eq("low") & halves.half.eq(1), "degree"] = np.nan
    assert_meets('degree != "none"', ix.impute(halves, by="half", rules='degree > "none"', **SHORT))


@pytest.mark.parametrize("rules", [["age <= 30", "age >= 40"], ["30.2 <= age <= 30.8"]])
def test_ranges_that_leave_no_value_are_named(data, rules):
    with pytest.raises(ValueError, match="age") as caught:
        ix.impute(data, rules=rules, on_violation="blank", **SHORT)
    assert isinstance(caught.value, ix.RuleError | ix.DataError)
