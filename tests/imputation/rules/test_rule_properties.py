"""The parser, the checker and the diagram against brute force, on generated rules."""

import contextlib
import itertools
import operator

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import imputax as ix
from imputax._regions.categorical import LevelRegion
from imputax._table.encoder import encode
from imputax.models._constraints.diagram import ALLOWED, FORBIDDEN

LEVELS = {"a": [0, 1, 2], "b": [-1, 5], "c": [1, 2, 3], "d": ["x", "y z"]}
FULL = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
GAPPY = pd.DataFrame(
    itertools.product(*([*v, None] for v in LEVELS.values())), columns=list(LEVELS)
)
ROWS = FULL.to_dict("records")
FITS = np.array([((row == FULL) | row.isna()).all(axis=1) for _, row in GAPPY.iterrows()])
TABLE = encode(GAPPY, dict.fromkeys(LEVELS, "nominal"))
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

# A condition is its text, how tightly that binds, and a Python function that means the same.


@st.composite
def memberships(draw):
    name = draw(st.sampled_from(list(LEVELS)))
    chosen = draw(st.lists(st.sampled_from(LEVELS[name]), min_size=1, max_size=2))
    wanted = draw(st.booleans())
    if len(chosen) == 1:
        text = f"{name} {'==' if wanted else '!='} {chosen[0]!r}"
    else:
        text = f"`{name}` {'in' if wanted else 'not in'} {tuple(chosen)}"
    return text, 3, lambda row: (row[name] in chosen) == wanted


@st.composite
def inequalities(draw):
    first, second = draw(st.permutations("abc"))[:2]
    weight, bound = draw(st.integers(-2, 2)), draw(st.integers(-4, 6)) / 2
    sign = draw(st.sampled_from(list(SIGNS)))
    if second != "a" and draw(st.booleans()):
        text = f"({first} + {weight}) / {second} {sign} {bound}"
        return text, 3, lambda row: SIGNS[sign]((row[first] + weight) / row[second], bound)
    text = f"{first} {sign} {bound} - {weight} * {second}"
    return text, 3, lambda row: SIGNS[sign](row[first], bound - weight * row[second])


def combine(word, first, second):
    strength = {"or": 0, "and": 1, "not": 2}[word]
    one, two = (
        text if binding >= strength else f"({text})" for text, binding, _ in (first, second)
    )
    if word == "not":
        return f"not {one}", strength, lambda row: not first[2](row)
    join = all if word == "and" else any
    return f"{one} {word} {two}", strength, lambda row: join([first[2](row), second[2](row)])


def imply(first, second):
    return f"if {first[0]} then {second[0]}", -1, lambda row: not first[2](row) or second[2](row)


conditions = st.recursive(
    memberships() | inequalities(),
    lambda parts: st.builds(combine, st.sampled_from(["and", "or", "not"]), parts, parts),
    max_leaves=6,
)
rule_sets = st.lists(conditions | st.builds(imply, conditions, conditions), min_size=1, max_size=4)


@seeded
@given(rule_sets)
def test_checker_and_diagram_agree_with_brute_force(generated):
    rules = ix.Rules([text for text, *_ in generated])
    passes = np.array([[means(row) for *_, means in generated] for row in ROWS])
    found = rules.check(FULL)
    assert (
        np.column_stack([found.position, found.line - 1]).tolist() == np.argwhere(~passes).tolist()
    )

    allowed, region = passes.all(1), LevelRegion(TABLE, rules._rules)
    assert region.diagram.count() == ((~allowed).sum(), len(ROWS))
    left = region.nodes.given(region.diagram.root, TABLE.codes)
    np.testing.assert_array_equal(left == FORBIDDEN, ~(FITS & allowed).any(1))
    np.testing.assert_array_equal(left == ALLOWED, ~(FITS & ~allowed).any(1))
    assert set(rules.check(GAPPY).position) <= set(region.stuck_rows())

    for row in region.stuck_rows()[-2:]:
        conflict = [rule.line - 1 for rule in region.conflict(row)]
        assert not passes[FITS[row]][:, conflict].all(1).any()
        for fewer in itertools.combinations(conflict, len(conflict) - 1):
            assert passes[FITS[row]][:, list(fewer)].all(1).any()


WORDS = (
    "if then and or not in is missing true ( ) [ ] , < <= == != +- + - * / a b d 0 1.5 'x' `c` # \\"
)


@settings(seeded, max_examples=1500)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join) | st.text(max_size=20))
def test_any_text_is_a_rule_or_a_rule_error(text):
    with contextlib.suppress(ix.RuleError):
        rules = ix.Rules([text])
        assert list(ix.Rules(list(rules))) == list(rules)
        assert set(rules.check(GAPPY).position) <= set(range(len(GAPPY)))
