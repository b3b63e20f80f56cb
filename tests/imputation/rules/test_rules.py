"""The rule language and its checker."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main

PEOPLE = pd.DataFrame(
    {
        "age": [9, 15, 40, 70, np.nan],
        "work": ["school", "job", "job", "none", "job"],
        "partner's work": ["school", None, "none", "none", "job"],
        "degree": pd.Categorical(
            ["no", "no", "phd", "ba", "ba"], ["no", "ba", "phd"], ordered=True
        ),
        "smoked": [False, False, True, True, False],
        "net profit": [1.0, 2.5, -3.0, 0.0, 5.0],
        "sales": [3.0, 6.0, -4.0, 0.0, 5.0],
        "costs": [2.0, 3.0, -2.0, 0.0, 0.0],
        7: [1, 2, 3, 4, 5],
    },
    index=list("abcde"),
)


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("age >= 16", "ab"),
        ("9 < age <= 40  # a comment", "ad"),
        ("age != 40", "c"),
        ('if age < 16 then work in ("none", "school")', "b"),
        ("if age < 16 then work not in ['job']", "b"),
        ('age > 60 or work == "school" and age < 5', "abc"),
        ('(age > 60 or work == "school") and not age < 10', "abc"),
        ('age > 99 and work == "job"', "abcd"),
        ("if smoked == true then age > 50", "c"),
        ("smoked == False", "cd"),
        ("if smoked == true then if age > 50 then sales > 0", "d"),
        ("0.5 <= sales / costs <= 1.8", "bce"),
        ("100 * (sales - costs) / sales <= 40", "bce"),
        ("`net profit` == sales - costs", "bc"),
        ("`net profit` == sales - costs +- 0.6", "c"),
        ("-2 * (sales - 1) >= -costs / 0.5 - 1e0", "be"),
        ("0.1 * 3 * sales == 0.3 * sales", ""),
        ('degree >= "ba"', "ab"),
        ('"phd" > degree', "c"),
        ("work == `partner's work`", "c"),
        ("if smoked == false then age is missing", "ab"),
        ("age is not missing", "e"),
        ("`7` in (1, 2.0, '3', -4)", "de"),
    ],
)
def test_a_rule_is_broken_in_the_right_rows(rule, rows):
    assert "".join(ix.Rules([rule]).check(PEOPLE).row) == rows


@pytest.mark.parametrize("level", ["1", "1.0", '"1"', '"1.0"'])
@pytest.mark.parametrize("cells", [[1, 2], [1.0, 2.0], ["1", "2"], ["1.0", "x"], [1, "x"]])
@pytest.mark.parametrize("dtype", [None, "category", object])
def test_a_level_matches_however_it_is_held(level, cells, dtype):
    data = pd.DataFrame({"x": pd.Series(cells, dtype=dtype)})
    assert ix.Rules(f"x != {level}").check(data).position.tolist() == [0]


def test_codes_that_differ_in_leading_zeros_stay_apart():
    data = pd.DataFrame({"zip": ["0123", "123"]})
    assert ix.Rules('zip != "0123"').check(data).position.tolist() == [0]


def test_the_tolerance_forgives_rounding_errors_and_nothing_else():
    data = pd.DataFrame({"a": [0.1, 4e10], "b": [0.2, 5e10], "total": [0.3, 9e10 + 1]})
    assert ix.Rules("total == a + b").check(data).position.tolist() == [1]
    assert ix.Rules("a <= 0.1").check(data[:1].astype("float32")).empty


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("age = 3", "column 5: write =="),
        ("age >", "column 6: the rule ends too soon"),
        ("net profit > 0", "column 5: 'profit' is not expected"),
        ('work == "job', "column 9: this quote is never closed"),
        ("if age > 3 work == 1", "column 12"),
        ("age + 3", "column 1: a condition is needed"),
        ("age > 0 and sales * costs > 1", "column 13: this is not linear"),
        ("sales / costs > age", "not linear"),
        ("age / 0 > 1", "divides by zero"),
        ("age < 1e999", "too large"),
        ("1 < 2", "names no column"),
        ("age <= 3 +- 1", "column 10: \\+- belongs"),
        ("work in (job, none)", "column 10: a level is"),
        ('age + "x" > 1', "text can only"),
        ("__import__('os').getcwd() == 1", "column 11"),
        ("(" * 51 + "age > 1" + ")" * 51, "nested over 50"),
        ("not " * 2000 + "age > 1", "nested over 50"),
        ("age > " + "1 + " * 3000 + "1", "limit of 10,000 characters"),
    ],
    ids=lambda text: text[:25],
)
def test_a_syntax_error_gives_its_place(rule, message):
    with pytest.raises(ix.RuleError, match=f"line 3.*{message}"):
        ix.Rules(["# heading", "", rule])


def test_rules_at_the_limits_work_and_too_many_are_refused():
    deep = ix.Rules(["(" * 50 + "age > 10" + ")" * 50, " or ".join(["age > 10"] * 800)])
    assert deep.check(PEOPLE).row.tolist() == ["a", "a"]
    with pytest.raises(ix.RuleError, match="over 10,000 rules"):
        ix.Rules(["age > 0"] * 10_001)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("agee > 0", "did you mean 'age'"),
        ('work == "shcool"', "did you mean 'school'"),
        ('age == "old"', "has no level 'old'"),
        ("work > 3", "cannot be used as a number"),
        ('work > "job"', "has no order"),
    ],
)
def test_a_rule_that_does_not_fit_the_table_is_named(rule, message):
    with pytest.raises(ix.RuleError, match=f"line 2, .*{message}"):
        ix.Rules(["age > 0", rule]).check(PEOPLE)


def test_forbidding_takes_any_names_and_labels():
    data = pd.DataFrame({"if": [1, 1, 2], "a`b": ['say "hi"', "back\\slash", 'say "hi"']})
    zeros = pd.DataFrame({"if": [1.0, np.nan], "a`b": ['say "hi"', "back\\slash"]})
    assert ix.Rules.forbidding(zeros).check(data)[["position", "line"]].values.tolist() == [
        [0, 1],
        [1, 2],
    ]
    with pytest.raises(ix.RuleError, match="row 1 of the table is blank"):
        ix.Rules.forbidding(pd.DataFrame({"a": [None]}))


@pytest.mark.parametrize(
    ("rules", "code", "printed"),
    [
        ("age > 0", 0, ""),
        ("# ok\r\nage > 9\r\n", 1, "row,line,rule\n1,2,age > 9\n"),
        ("age >", 2, ""),
    ],
)
def test_the_check_command(rules, code, printed, tmp_path, capsys):
    PEOPLE.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "my.rules").write_text(rules, "utf-8-sig", newline="")
    with pytest.raises(SystemExit, match=str(code)):
        main(["check", str(tmp_path / "data.csv"), "--rules", str(tmp_path / "my.rules")])
    assert capsys.readouterr().out == printed
