"""Seeded property tests of the rule language: any text gives rules or a `RuleError`."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import imputax as ix

DATA = pd.DataFrame(
    {
        "a": [1.5, np.nan, 0, -2],
        "b": pd.array([1, 2, None, 0], "Int64"),
        "c": ["x", "y", None, "1"],
        "d e": pd.Categorical(["x", "y", "x", None], ordered=True),
        "f": [True, False, True, False],
    }
)
NAMES = ["a", "b", "c", "`d e`", "f"]
LITERALS = [*"012", "1.5", "1e308", "1e-320", "1e999", "9" * 400, '"x"', "'1'", '""', "true"]
TOKENS = [
    *NAMES,
    *LITERALS,
    *("if", "then", "and", "or", "not", "in", "is", "missing", "==", "!=", "<=", ">=", "+-"),
    *"<>±+-*/()[],",
    *"=&|!#`\"'\\.\n\r\t\0é１²\ud800",
]


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def joined(*parts):
    strategies = (st.sampled_from(part) if isinstance(part, list) else part for part in parts)
    return st.tuples(*strategies).map(" ".join)


SUMS = st.recursive(
    st.sampled_from(NAMES * 3 + LITERALS),
    lambda inner: joined(inner, [*"+-*/"], inner) | joined(["(", "-("], inner, [")"]),
    max_leaves=4,
)
RELATIONS = (
    joined(SUMS, ["==", "!=", "<=", ">=", "<", ">"], SUMS, ["", "", "", "+- 1", "< 2"])
    | joined(NAMES, ["in (", "not in ("], LITERALS, [","], LITERALS, [")"])
    | joined(NAMES, ["is missing", "is not missing"])
)
GRAMMATICAL = st.recursive(
    RELATIONS,
    lambda inner: (
        joined(inner, ["and", "or"], inner)
        | joined(["not ("], inner, [")"])
        | joined(["(if"], inner, ["then"], inner, [")"])
    ),
    max_leaves=4,
)


def assert_rules_or_refusal(text):
    """What is accepted reads the same from its printed form, and can be checked or is refused."""
    try:
        rules = ix.Rules(text)
    except ix.RuleError as error:
        message = str(error)
    else:
        assert list(ix.Rules(list(rules))) == list(rules)
        with contextlib.suppress(ix.RuleError):
            assert set(rules.check(DATA).rule) <= set(rules)
        return
    assert message.startswith("line ")


@seeded(300)
@given(st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map(" ".join))
def test_any_text_gives_rules_or_a_rule_error(text):
    assert_rules_or_refusal(text)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@seeded(200)
@given(GRAMMATICAL)
@example("1e308 == a / a")
def test_any_grammatical_rule_is_checked_or_refused(text):
    assert_rules_or_refusal(text)


@pytest.mark.parametrize("depth", [49, 51, 600])
@pytest.mark.parametrize(
    ("opening", "closing"),
    [("(", ")"), ("not ", ""), ("-", ""), ("if b>0 then ", ""), ("(b>0 or b<1 and ", ")")],
)
def test_deep_nesting_is_no_recursion_error(opening, closing, depth):
    assert_rules_or_refusal(opening * depth + "a > 0" + closing * depth)


@seeded(100)
@given(
    st.text(min_size=1, max_size=5) | st.sampled_from(["if", "TRUE", "a`b", "1", "two\nlines"]),
    st.text(max_size=5).map("x{}".format)
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False)
    | st.sampled_from(["two\nlines", "\\n", '"', "\\"]),
)
@example("a", np.inf)
def test_a_forbidden_cell_is_found_or_refused_whatever_its_name_and_level(name, level):
    table = pd.DataFrame({name: [level]})
    try:
        rules = ix.Rules.forbidding(table)
    except ix.RuleError:
        assert "\n" in f"{name}{level}"  # a rule is one line
    else:
        assert len(rules.check(table)) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [("a ≥ 1", "write >="), ("c == “x”", "straight quotes"), ("a > 1 # low\rb < 3", "'b' is not")],
)
def test_text_from_other_editors_is_refused_with_its_cause(text, message):
    with pytest.raises(ix.RuleError, match=message):
        ix.Rules(text)
