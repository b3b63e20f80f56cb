"""Names of rules, in checks, errors, changes and saved runs."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.stored_files import SHORT

AGES = pd.DataFrame({"age": [9, 40, 130]})


def test_check_shows_names_only_if_some_rule_has_one():
    named = ix.Rules(["  adult: age >= 18  # why", "`edit ``7``: a`: age < 99", "age != 40"])
    assert named.check(AGES).drop(columns="position").to_dict("list") == {
        "row": [0, 1, 2],
        "line": [1, 3, 2],
        "name": ["adult", "", "edit `7`: a"],
        "rule": ["age >= 18", "age != 40", "age < 99"],
    }
    assert list(ix.Rules("a: age > 0").check(AGES)) == ["row", "position", "line", "name", "rule"]
    assert list(ix.Rules("age > 10").check(AGES)) == ["row", "position", "line", "rule"]


def test_names_survive_joining():
    joined = ix.Rules("adult: age >= 18") + ix.Rules("alive: age < 120")
    assert list(joined) == ["adult: age >= 18", "alive: age < 120"]
    assert joined.check(AGES).name.tolist() == ["adult", "alive"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("adult: age = 3", "column 12: write =="),
        ("adult:", "column 6: a rule must follow its name"),
        ("a:b > 0", "column 2: ':' is not expected; put odd names in `backticks`"),
        ("a: b: age > 0", "column 5: ':' is not expected"),
    ],
)
def test_an_error_in_a_named_rule_gives_its_place(text, message):
    with pytest.raises(ix.RuleError, match=message):
        ix.Rules(text)


@pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
@pytest.mark.usefixtures("brief")
def test_a_run_under_rules_of_validate_keeps_their_names_and_lines(tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).gamma(5, size=(60, 2)), columns=["a.1", "b"])
    data["total"] = data.sum(axis=1)
    data.loc[3, "total"] += 1
    data.loc[10:15, ["a.1", "b"]] = np.nan
    path = tmp_path / "rules.R"
    path.write_text("# edits\nsum = a.1 + b ==\n  total\n\nabs(a.1 - b) <= 50 & !is.na(b)\n")
    rules = ix.Rules.read(path)
    with pytest.raises(ix.ViolationError, match=r"\[sum: a.1 \+ b == total.* rows 3") as caught:
        ix.impute(data, rules=rules)
    assert caught.value.violations[["line", "name"]].values.tolist() == [[2, "sum"]]

    result = ix.impute(data, rules=rules, on_violation="blank", **SHORT)
    result.save(tmp_path / "run.imputax")
    loaded = ix.load(tmp_path / "run.imputax")
    assert loaded.changes.rules.tolist() == ["sum: a.1 + b == total +- 1e-08"]
    assert [(rule.name, rule.line) for rule in loaded._rules()] == [("sum", 2), ("V2", 5)]
    assert rules.check(loaded[0]).empty
