"""Every pair of options either works through every later step, or is refused before sampling."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._settings.features import ABILITIES, Feature
from imputax._settings.support import MODELS
from tests.plans import job_for

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]
ROWS = 120
SHORT = {"m": 2, "chains": 1, "warmup": 10, "thin": 5, "seed": 1, "progress": False}


def make_table():
    rng = np.random.default_rng(0)
    age, sex = rng.integers(18, 65, ROWS) * 1.0, rng.choice(["f", "m"], ROWS)
    pay = np.exp(7 + 0.01 * age + rng.normal(0, 0.4, ROWS)).round(2)
    data = pd.DataFrame({"age": age, "sex": sex, "pay": pay})
    data["rent"] = (pay * rng.uniform(0.1, 0.4, ROWS)).round(2)
    data["hours"] = rng.normal(35, 6, ROWS).round(1)
    data = data.mask(rng.random(data.shape) < [0, 0.1, 0.2, 0.2, 0.2])
    known = {"half": np.arange(ROWS) % 2, "site": np.arange(ROWS) // 6, "low": pay // 500 * 500}
    return data.assign(**known, high=known["low"] + 500, weight=rng.integers(50, 150, ROWS) * 1.0)


DATA = make_table()
UNUSED = dict.fromkeys(["half", "site", "low", "high", "weight"], "ignore")
# Each option's arguments, and the features that it needs of a model.
OPTIONS = {
    "rules": ({"rules": ["rent <= 0.5 * pay"]}, [Feature.RULES]),
    "blanking": ({"rules": ["rent <= 0.39 * pay"], "on_violation": "blank"}, [Feature.RULES]),
    "editing": ({"rules": ["rent <= 0.39 * pay"], "on_violation": "model"}, [Feature.EDITING]),
    "analysis": ({"analysis": ix.Analysis("log(pay) ~ age + sex")}, [Feature.ANALYSIS]),
    "derived": ({"derived": {"her_pay": 'where(sex == "f", pay, 0)'}}, []),
    "design": ({"design": ix.Design(weights="weight", clusters="site")}, []),
    "intervals": ({"intervals": {"pay": ("low", "high")}}, [Feature.INTERVALS]),
    "leave_blank": ({"leave_blank": {"hours": "age > 55"}}, []),
    "by": ({"by": ("half",)}, []),
}
PAIRS = [
    pair
    for pair in itertools.combinations(OPTIONS, 2)
    if not all("rules" in OPTIONS[name][0] for name in pair)
]
REFUSED = [{"editing", "analysis"}, {"editing", "intervals"}]  # as docs/support.md lists them
# Compiling is slow, so a few jobs with many options hold every other pair between them.
JOBS = [
    [way, *(name for name in list(OPTIONS)[3:] if {way, name} not in REFUSED)]
    for way in ("rules", "blanking", "editing")
]


def settings_of(*names):
    return {"kinds": UNUSED} | {k: v for name in names for k, v in OPTIONS[name][0].items()}


def assert_holds(tables, settings):
    for table in tables:
        assert ix.Rules(settings.get("rules", ())).check(table).empty
        assert table[["age", "sex", "pay", "rent"]].notna().all(axis=None)
        if "derived" in settings:
            np.testing.assert_allclose(table.her_pay, table.pay * (table.sex == "f"))


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_the_default_plans_each_pair_or_refuses_it_at_once(pair):
    if set(pair) in REFUSED:
        with pytest.raises(ix.RuleError, match="cannot find the wrong cells"):
            job_for(DATA, **settings_of(*pair))
    else:
        assert job_for(DATA, **settings_of(*pair)).plan.has_gaps
        assert any(set(pair) <= set(job) for job in JOBS)


@pytest.mark.system
@pytest.mark.long
@pytest.mark.parametrize("options", JOBS, ids=[job[0] for job in JOBS])
def test_options_hold_together_through_every_later_step(options, tmp_path):
    settings = settings_of(*options)
    ix.impute(DATA, **SHORT, **settings).save(tmp_path / "run")
    result = ix.load(tmp_path / "run").extend(1, progress=False)
    filled = result.impute(DATA, on_violation=settings.get("on_violation", "error"))
    stays = DATA.hours.isna() & (DATA.age > 55) & ("leave_blank" in settings)
    for table in (*result, *filled):
        assert table.hours.isna().equals(stays)
        assert "intervals" not in settings or table.pay.between(DATA.low, DATA.high).all()
    release = result.synthesize(["sex", "pay", "rent"], copies=2, seed=1)
    assert_holds([*result, *filled, *result.replicate(), *release], settings)
    assert (release[0].pay == DATA.pay).mean() < 0.05
    assert result.predictive_check().p_value.between(0, 1).all()
    assert (
        result.shift({"hours": 1}).means("hours").estimate.item()
        > result.means("hours").estimate.item()
    )


def model_of(kind):
    return {
        ix.Multilevel: ix.Multilevel("site"),
        ix.ConditionalMixture: ix.ConditionalMixture(["age"]),
    }.get(kind) or kind()


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("option", OPTIONS)
def test_a_model_takes_an_option_just_if_it_declares_the_features(kind, option):
    settings, needed = settings_of(option), OPTIONS[option][1]
    data = DATA.drop(columns="sex") if Feature.LEVELS not in kind.supports else DATA
    if Feature.AMOUNTS not in kind.supports or (
        data is not DATA and option in ("analysis", "derived")
    ):
        needed, data = [Feature.LEVELS, Feature.AMOUNTS], DATA
    if option == "design" and Feature.LEVELS not in kind.supports:
        needed = [Feature.CLUSTERS]  # nor can it take them as levels
    if lacking := [feature for feature in needed if feature not in kind.supports]:
        with pytest.raises((ix.DataError, ix.RuleError), match=f"{kind.__name__} cannot") as caught:
            job_for(data, model_of(kind), **settings)
        assert any(ABILITIES[feature] in str(caught.value) for feature in lacking)
    else:
        assert job_for(data, model_of(kind), **settings).plan.has_gaps


def test_the_manual_shows_what_each_model_declares():
    page = (Path(__file__).parents[2] / "docs" / "support.md").read_text("utf-8")
    header = " | ".join(f"`{model.__name__}`" for model in MODELS)
    assert f"| feature | the model can | {header} |" in page
    for feature in Feature:
        marks = "".join(" yes |" if feature in model.supports else " |" for model in MODELS)
        assert f"| `{feature}` | {ABILITIES[feature]} |{marks}\n" in page
