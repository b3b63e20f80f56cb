"""Imputing categorical tables under rules."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from tests.conftest import assert_keeps_promises

RULES = [
    'if tenure == "own" then mortgage in ("yes", "no")',
    'if tenure == "rent" then mortgage == "none"',
    'not (tenure == "rent" and mortgage == "yes")  # overlaps the rule above',
    "if stage < 2 then tenure == 'rent'",
]


@pytest.fixture(scope="module")
def homes():
    rng = np.random.default_rng(0)
    stage = rng.integers(1, 5, 300)
    owns = (stage > 1) & (rng.random(300) < stage / 5)
    full = pd.DataFrame(
        {
            "stage": stage,
            "tenure": np.where(owns, "own", "rent"),
            "mortgage": np.where(owns, rng.choice(["yes", "no"], 300), "none"),
            "urban": rng.random(300) < np.where(owns, 0.3, 0.8),
        }
    ).astype({"stage": "Int64", "urban": "boolean"})
    return full.mask(rng.random(full.shape) < 0.25)


def test_no_table_breaks_a_rule(homes):
    result = ix.impute(homes, ix.LatentClass(), rules=RULES, seed=1, progress=False)
    assert_keeps_promises(homes, result)
    assert ix.Rules(RULES).check(result.long()).empty
    assert "4 rules forbid 28 of 48" in result.summary()
    assert result.diagnostics().at["augmented[rows]", "mean"] > 0
    forced = homes.stage.eq(1).fillna(False) & homes.mortgage.isna()
    assert forced.any()
    assert all((table.mortgage[forced] == "none").all() for table in result)


def test_the_command_line_takes_rules(homes, tmp_path):
    source, output, rules = (str(tmp_path / name) for name in ("in.csv", "out.csv", "my.rules"))
    homes.to_csv(source, index=False)
    (tmp_path / "my.rules").write_text("\n".join(RULES))
    for arguments in (["impute", source, "-o", output, "--seed", "1"], ["check", output]):
        with pytest.raises(SystemExit, match="0"):
            main([*arguments, "--rules", rules])


def test_without_rules_a_column_of_many_levels_runs(brief):
    rng = np.random.default_rng(0)
    job = np.minimum(rng.geometric(0.008, 3000), 500)
    full = pd.DataFrame(
        {"job": job.astype(str), "common": job < 20, "coin": rng.integers(0, 2, 3000)}
    )
    data = full.astype({"common": "boolean"}).mask(rng.random(full.shape) < 0.1)
    with pytest.warns(ix.ImputaxWarning):
        result = ix.impute(data, ix.LatentClass(50), m=4, seed=1, warmup=20, thin=5, progress=False)
    assert_keeps_promises(data, result)
    assert "augmented[rows]" not in result.diagnostics().index


def test_rows_that_cannot_meet_the_rules_are_named(homes):
    faulty = pd.DataFrame(
        {"stage": [3, 1], "tenure": ["rent", None], "mortgage": ["no", "no"]},
        index=["bad", "stuck"],
    )
    with pytest.raises(ix.ViolationError) as caught:
        ix.impute(pd.concat([homes, faulty]), rules=RULES)
    assert isinstance(caught.value, ix.DataError)
    assert f"[{RULES[1]}] is broken in rows 'bad'" in str(caught.value)
    assert f"row 'stuck' cannot be completed under [{RULES[1]}], [{RULES[3]}]" in str(caught.value)
    assert caught.value.violations[["row", "line"]].values.tolist() == [
        ["bad", 2],
        ["stuck", 2],
        ["stuck", 4],
    ]


@pytest.mark.parametrize(
    ("rules", "settings", "message"),
    [
        (
            ["urban == true", *RULES, "stage == 1", "mortgage == 'no'"],
            {},
            r"meet (\[[^]]*\](, )?){4}$",
        ),
        (["tenur == 'own'"], {}, "did you mean 'tenure'"),
        (["tenure != 'onw'"], {}, "did you mean 'own'"),
        (["stage != 9"], {}, "has no level 9"),
        (["if stage is missing then mortgage is missing"], {}, "no skip blanks 'stage'"),
        (RULES, {"kinds": {"stage": "ignore"}}, "cannot enforce a rule on 'stage'"),
    ],
)
def test_no_rule_is_skipped(homes, rules, settings, message):
    with pytest.raises(ix.RuleError, match=message):
        ix.impute(homes, rules=rules, **settings)


def test_numeric_columns_are_refused(homes):
    with pytest.raises(ix.DataError, match="LatentClass cannot model amounts, as 'income' needs"):
        ix.impute(homes.assign(income=np.linspace(1, 2, 300)), ix.LatentClass())


def test_rules_whose_diagram_is_too_large_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 4, (200, 60))).add_prefix("x")
    pairs = (rng.choice(60, 2, replace=False) for _ in range(300))
    with pytest.raises(ix.RuleError, match="too intricate"):
        ix.impute(data, ix.LatentClass(), rules=[f"x{a} != x{b}" for a, b in pairs])
    with pytest.raises(ix.RuleError, match="over the limit of 1,000,000"):
        ix.impute(data, ix.LatentClass(), rules=[" + ".join(data.columns) + " < 170"])


@pytest.mark.system
def test_census_rows_cross_between_owning_and_renting_within_a_chain(shared):
    data = ix.read_table(shared / "ny_census.csv")[:4000]
    rules = ix.Rules.forbidding(shared / "ny_census_zeros.csv")
    result = ix.impute(data, rules=rules, chains=1, warmup=500, thin=100, seed=1, progress=False)
    assert "forbid 2,317,030 of 2,566,080" in result.summary()
    assert rules.check(result.long()).empty
    both = data.OWNERSHP.isna() & data.MORTGAGE.isna()
    owns = np.array([table.OWNERSHP[both] == 1 for table in result], bool)
    assert both.sum() == 35
    # A row that owns with probability 0.9 stays put through 20 tables one time in eight.
    assert (owns.any(0) & ~owns.all(0)).sum() >= 30
