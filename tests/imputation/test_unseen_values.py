"""New rows may hold numbers, and for the transformer labels, that no fitted row has."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax.sklearn import Imputer
from tests.conftest import assert_keeps_promises

ROWS = 240
SHORT = {"seed": 1, "chains": 1, "warmup": 100}
pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]


def make_homes():
    """`spending` is about three times `children`, and 10 more in the north."""
    rng = np.random.default_rng(0)
    children, north = np.arange(ROWS) % 5, rng.random(ROWS) < 0.5
    data = pd.DataFrame(
        {
            "children": children * 1.0,
            "region": np.where(north, "north", "south"),
            "grade": pd.Categorical(rng.choice(["low", "high", "top"], ROWS), ordered=True),
            "rent": np.exp(rng.normal(size=ROWS)),
            "spending": 3 * children + 10 * north + rng.normal(size=ROWS),
            "country": "here",
        }
    )
    return data.assign(spending=data.spending.mask(np.arange(ROWS) % 9 == 0))


def new_homes(**cells):
    return make_homes().head(60).assign(spending=np.nan, **cells)


@pytest.mark.parametrize(
    "model",
    [
        None,
        *(
            pytest.param(model, marks=pytest.mark.system, id=type(model).__name__)
            for model in (
                ix.MixedMixture(),
                ix.ConditionalMixture(["children", "region"]),
                ix.Multilevel(["site"], ["children"]),
            )
        ),
    ],
)
def test_the_transformer_keeps_unseen_values_and_draws_the_rest(model):
    sites = (
        {"site": lambda rows: np.arange(len(rows)) % 6} if isinstance(model, ix.Multilevel) else {}
    )
    imputer = Imputer(model, **SHORT).fit(make_homes().assign(**sites))
    many = new_homes(children=7.0, region="south", rent=0.0, **sites)
    strange = new_homes(children=2.0, region="east", grade="new", country="there", **sites)
    for rows in (many, strange):
        assert_keeps_promises(rows, [imputer.transform(rows)])
    # Seven children count as the four that were fitted, and the east may be like either region.
    seven, four, three = (imputer.transform(many.assign(children=n)).spending for n in (7, 4, 3))
    assert seven.equals(four)
    assert not seven.equals(three)
    assert 0.25 < (imputer.transform(strange).spending > 11).mean() < 0.75

    assert_keeps_promises(many, imputer.imputations_.impute(many))
    with pytest.raises(ix.DataError, match="'region' has the level 'east'"):
        imputer.imputations_.impute(strange)


def test_an_array_with_an_unseen_count():
    rows = make_homes()[["children", "spending"]].to_numpy()
    filled = Imputer(**SHORT).fit(rows).transform(np.array([[2.5, np.nan], [-1, np.nan]]))
    assert filled[:, 0].tolist() == [2.5, -1]
    assert np.isfinite(filled).all()


def test_rules_are_tested_on_the_value_and_not_on_its_stand_in():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"children": rng.choice([0, 1, 2, 6], ROWS), "pets": np.arange(ROWS) % 3})
    data = data.assign(
        large=pd.array(data.children > 2), total=data.children + data.pets, town=[*"ab"] * 120
    )
    rules = [
        "children <= 9",
        "if children > 2 then large == true",
        "if children <= 2 then large == false",
        "total == children + pets",
        'town != "a" or pets >= 0',
    ]
    imputer = Imputer(ix.LatentClass(), rules=rules, **SHORT).fit(data)
    gap = pd.array([None] * 2, "boolean")
    new = pd.DataFrame({"children": [3, 9], "pets": 2, "large": gap, "total": [5, 11], "town": "c"})
    assert imputer.transform(new).large.all()
    with pytest.raises(ix.ViolationError, match="children <= 9"):
        imputer.transform(new.assign(children=10, total=12))
    with pytest.raises(ix.DataError, match="no fitted row of 'children' has a value like"):
        imputer.transform(new.assign(total=np.nan))
