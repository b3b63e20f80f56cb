"""Derived columns, as a user states them."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.conftest import assert_keeps_promises
from tests.plans import job_for

DERIVED = {"bmi": "weight / (height / 100) ** 2", "total": "q1 + q2 + q3", "obese": "bmi >= 30"}
GAP = np.nan


def make_survey(rows=500, seed=0):
    rng = np.random.default_rng(seed)
    height, trait = rng.normal(170, 9, rows).round(), rng.normal(size=rows)
    weight = (rng.lognormal(3.25, 0.17, rows) * (height / 100) ** 2).round(1)
    items = {
        f"q{k}": np.clip(np.rint(3 + trait + rng.normal(0, 0.7, rows)), 1, 5) for k in (1, 2, 3)
    }
    full = pd.DataFrame(
        {"height": height, "weight": weight, **items, "site": rng.choice(["a", "b"], rows)}
    )
    full["bmi"], full["total"] = (weight / (height / 100) ** 2).round(1), sum(items.values())
    full = full.assign(obese=full.bmi >= 30, y=0.3 * full.bmi + trait + rng.normal(size=rows))
    full = full.astype({"obese": "boolean", "total": "Int64", "q1": "Int64"})
    return full, full.mask(rng.random(full.shape) < 0.3 * (full.columns != "site"))


FULL, DATA = make_survey()


def assert_true(tables):
    assert len(tables)
    for table in tables:
        assert (table.bmi - table.weight / (table.height / 100) ** 2).abs().max() < 0.05 + 1e-9
        assert (table.total == table.q1 + table.q2 + table.q3).all()
        assert (table.obese == (table.bmi >= 30)).all()
        assert table[["q1", "q2", "q3"]].isin([1, 2, 3, 4, 5]).all(axis=None)
        assert table.notna().all(axis=None)


def job(data, derived, model=None, rules=(), on_violation="error", kinds=None, **settings):
    return job_for(data, model, kinds, rules, on_violation, derived=derived, **settings)


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, derived=DERIVED, seed=1, progress=False)


@pytest.mark.system
def test_each_column_equals_its_expression_and_keeps_its_distribution(result):
    assert result.converged
    assert_true(result)
    assert_keeps_promises(DATA, result)
    stacked, full = (each.drop(columns="site").astype(float) for each in (pd.concat(result), FULL))
    assert ((stacked.mean() - full.mean()).abs() < 0.1 * full.std()).all()
    assert np.allclose(stacked.std(), full.std(), rtol=0.07)
    assert result.long().query("`.imp` == 0").drop(columns=[".imp", ".id"]).equals(DATA)


@pytest.mark.system
def test_a_recorded_value_is_information(result):
    follows = DATA.weight.isna() & DATA.height.notna() & DATA.bmi.notna()
    assert max((table.weight - FULL.weight)[follows].abs().max() for table in result) < 0.3
    is_open = DATA.total.between(6, 12).fillna(False) & DATA.q2.isna() & DATA.q3.isna()
    assert (
        pd.concat([table.q2[is_open] for table in result], axis=1).nunique(axis=1) > 1
    ).mean() > 0.8


@pytest.mark.system
def test_a_saved_run_extends(result, tmp_path):
    result.save(tmp_path / "run")
    longer = ix.load(tmp_path / "run").extend(2, progress=False)
    assert_true(longer)
    assert longer[0].equals(result[0])
    assert longer[-1].equals(result.extend(2, progress=False)[-1])


@pytest.mark.system
def test_new_rows_replicates_and_the_report(result, tmp_path):
    new = make_survey(60, 1)[1]
    assert_true(result[:3].impute(new))
    assert_true(result[:3].impute(new.drop(columns=[*DERIVED])))
    assert_true(result[:3].replicate())
    result.report(tmp_path / "report.html")
    assert "derived as q1 + q2 + q3" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.system
def test_absent_columns_are_added_in_strata_and_new_rows_may_record_them():
    result = ix.impute(
        DATA.drop(columns=[*DERIVED]), derived=DERIVED, by="site", m=4, seed=1, progress=False
    )
    assert_true(result)
    exact = FULL.assign(bmi=FULL.weight / (FULL.height / 100) ** 2).assign(
        obese=lambda d: d.bmi >= 30
    )
    new = exact.mask(DATA.isna())[:40]
    assert_true(filled := result.impute(new))
    assert_keeps_promises(new, filled)
    assert_true(result.impute(new.drop(columns=[*DERIVED])))


@pytest.mark.system
@pytest.mark.parametrize("analysis", ["y ~ bmi + I(total ** 2)", "total ~ y * weight"])
def test_an_analysis_may_use_them_and_a_rule_may_bound_them(analysis):
    result = ix.impute(
        DATA,
        derived=DERIVED,
        analysis=analysis,
        rules=["bmi <= 33"],
        on_violation="blank",
        seed=1,
        progress=False,
    )
    assert_true(result)
    assert max(table.bmi.max() for table in result) <= 33
    assert len(result.pool()) > 2
    assert "bmi" in set(result.changes.column)


def test_a_mixture_keeps_sums_and_thresholds_as_rules_and_refuses_the_rest():
    data = DATA.drop(columns=["bmi", "obese"]).assign(is_tall=(FULL.height > 180) * 1.0)
    plan = job(data, {"total": "q1 + q2 + q3", "is_tall": "height > 180"}, ix.MixedMixture()).plan
    assert len(plan.rules) == 3
    assert not plan.table.limits
    with pytest.raises(ix.DataError, match=r"MixedMixture cannot draw .* 'bmi'"):
        job(DATA, DERIVED, ix.MixedMixture())


def amounts(rows=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"a": rng.uniform(1, 9, rows), "b": rng.uniform(1, 9, rows), "c": rng.normal(size=rows)}
    )


@pytest.mark.parametrize(
    "text",
    [
        "a + b - c",
        "a * c",
        "b / a",
        "2 ** a",
        "a ** 3 / b",
        "np.log(a) * b",
        "a / (a + b)",
        "(b - a) / a",
        "sqrt(a + b)",
    ],
)
def test_a_single_gap_is_solved_without_sampling(text):
    full = amounts()
    full["d"] = full.eval(text.replace("np.", ""))
    data = full.assign(a=full.a.mask(full.index < 20))
    result = ix.impute(data, derived={"d": text}, m=2, progress=False)
    np.testing.assert_allclose(result[1].a, full.a, rtol=1e-7)
    assert "20 more gaps in 'a' follow" in result.summary()


@pytest.mark.parametrize(
    ("text", "gap", "message"),
    [
        ("c ** 2", "c", "cannot be solved"),
        ("abs(c)", "c", "cannot be solved"),
        ("maximum(a, b)", "a", "cannot be solved"),
        ("a + exp(a)", "a", "cannot be solved"),
    ],
)
def test_any_other_recorded_value_is_refused_by_name(text, gap, message):
    data = amounts()
    data["d"] = eval(text, vars(np) | dict(data))
    data.loc[:9, gap] = GAP
    with pytest.raises(ix.DataError, match=f"'d' is recorded in rows .*'{gap}'.*{message}"):
        job(data, {"d": text})
    assert not job(data.assign(d=data.d.mask(data[gap].isna())), {"d": text}).plan.table.limits


@pytest.mark.parametrize(
    ("derived", "settings", "message"),
    [
        ({"d": "a + bb"}, {}, "'bb' is no column"),
        ({"d": "open('x')"}, {}, "open.* is not allowed"),
        ({"d": "a.real"}, {}, "a.real.* is not allowed"),
        ({"d": "a ^ 2"}, {}, r"with \*\*"),
        ({"d": "a > 1 & b > 2"}, {}, "brackets"),
        ({"d": "a +"}, {}, "not an expression"),
        ({"d": "e + 1", "e": "d + 1"}, {}, "derived from itself"),
        ({"d": "a + b"}, {"rules": ["d > c"]}, "can only be a range"),
        ({"d": "a + b"}, {"kinds": {"d": "ordinal"}}, "has no kind"),
    ],
)
def test_bad_settings(derived, settings, message):
    with pytest.raises((ix.DataError, ix.RuleError), match=message):
        job(amounts(), derived, **settings)


@pytest.mark.parametrize(
    "record",
    [
        lambda d: d.round(1),
        lambda d: (100 * d).round(-2),
        lambda d: d.astype("float32"),
        lambda d: d.map("{:.5g}".format).astype(float),
    ],
)
def test_rounding_is_no_contradiction(record):
    data = amounts()
    factor = 100 if record(data.a).max() > 100 else 1
    data["d"] = record(data.a * data.b)
    assert job(data, {"d": f"{factor} * a * b"}).plan.changes.empty
    with pytest.raises(ix.ViolationError):
        job(data, {"d": f"{factor} * a * b * 1.05"})


def test_contradictions_are_violations_that_blanking_mends():
    data = FULL[:100].copy()
    data.loc[3, "bmi"], data.loc[5, ["total", "q1", "q2"]], data.loc[7, ["total", "q3"]] = (
        29.9,
        [99, GAP, GAP],
        [2, GAP],
    )
    with pytest.raises(ix.ViolationError, match=r"bmi == weight .* rows 3") as caught:
        job(data, DERIVED)
    assert set(caught.value.violations.row) == {3, 7}
    changes = job(data, DERIVED, on_violation="blank").plan.changes
    assert changes[["row", "column", "old_value"]].to_numpy().tolist() == [
        [3, "bmi", 29.9],
        [5, "total", 99],
        [7, "total", 2],
    ]
    trusted = job(data[:5], DERIVED, on_violation="blank", reliability={"weight": 0.5}).plan
    assert trusted.changes.column.tolist() == ["weight"]
    assert trusted.table.data.weight[3] == pytest.approx(
        29.9 * (data.height[3] / 100) ** 2, abs=0.2
    )


def test_labels_may_be_compared_and_a_missing_value_is_said():
    data = amounts().assign(sex=["f", "m"] * 30)
    with pytest.warns(ix.ImputaxWarning, match="'e' is left blank"):
        table = ix.impute(
            data,
            derived={"d": "a * where(sex == 'f', 0.85, 1)", "e": "log(c)"},
            m=1,
            progress=False,
        )[0]
    assert np.allclose(table.d, data.a * ([0.85, 1] * 30))
    assert table.e.isna().equals(data.c < 0)


def test_relations_are_noticed_and_the_line_that_is_shown_works():
    data = DATA.assign(
        product=FULL.y * (FULL.height - 170), centred=FULL.height.astype(float) - 170
    ).drop(columns="obese")
    line = job(data.drop(columns="centred"), None).choices.splitlines()[-1]
    shown = eval(line.partition("derived=")[2])
    assert shown == {"total": "q1 + q2 + q3", "bmi": "10000 * weight / height ** 2"}
    assert "derived=" not in job(data.drop(columns="centred"), shown).choices
    assert "'product': 'y * centred'" in job(data[["y", "centred", "product"]], None).choices
    assert (
        "derived="
        not in job(data[["q1", "q2", "q3", "total"]], None, rules=["total == q1 + q2 + q3"]).choices
    )
    assert "derived=" not in job(DATA.drop(columns=["total", "bmi"]), None).choices


@pytest.mark.parametrize("model", [None, ix.MixedMixture()])
def test_an_added_column_does_not_remember_a_cell_that_a_rule_blanked(model):
    data = amounts().assign(a=lambda d: d.a.mask(d.index == 0, 800))
    plan = job(
        data,
        {"large": "a >= 8", "d": "abs(a - 5)"},
        model,
        ["a <= 20"],
        "blank",
    ).plan
    assert plan.changes.column.tolist() == ["a"]
    assert not plan.table.limits
    assert 0 in plan.table.by_name["large"].gaps


def test_a_solved_item_stays_on_its_scale():
    data = FULL.copy()
    data.loc[4, ["q2", "q1", "q3", "total"]] = GAP, 1, 1, 15
    with pytest.raises(ix.ViolationError, match=r"q1 \+ q2 \+ q3.* rows 4\."):
        job(data, DERIVED)


def test_single_precision_is_no_contradiction_even_once_widened():
    data = (amounts(200) * [100, 50, 1]).astype("float32")
    data["d"], data["e"] = data.a - 2 * data.b, (data.a / data.b).round(1)
    for table in (data, data.astype(float)):
        assert job(table, {"d": "a - 2 * b", "e": "a / b"}).plan.changes.empty


@pytest.mark.system
def test_a_column_derived_from_a_follow_up_is_skipped_with_it():
    data = (
        amounts().assign(works=["yes", "no"] * 30).assign(a=lambda d: d.a.where(d.works == "yes"))
    )
    rules = ["if works == 'no' then a is missing"]
    with pytest.raises(ix.DataError, match="which skip its input 'a'"):
        job(data.assign(d=data.a.fillna(0) + data.b), {"d": "a + b"}, rules=rules)
    assert not job(
        data.assign(d=data.a.fillna(0) + data.b),
        {"d": "where(works == 'yes', a, 0) + b"},
        rules=rules,
    ).plan.solved
    result = ix.impute(data, derived={"yearly": "12 * a"}, rules=rules, m=2, seed=0, progress=False)
    assert result.means("yearly").estimate.item() == pytest.approx(12 * data.a.mean())
    assert result.pool("yearly ~ a").estimate["a"] == pytest.approx(12)
