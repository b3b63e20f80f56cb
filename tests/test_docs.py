"""Every Python example in the README and the manual runs, with short chains on small tables."""

import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import imputax as ix

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL))
}
SHORT = {"m": 4, "chains": 1, "warmup": 10, "thin": 2, "progress": False}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("brief")]


@pytest.fixture(scope="module")
def names():
    """What the examples take for granted."""
    rng, rows = np.random.default_rng(0), 120

    def table(gappy, **levels):
        drawn = {
            name: rng.choice(own, rows) if isinstance(own, list) else rng.uniform(*own, rows)
            for name, own in levels.items()
        }
        data = pd.DataFrame(drawn)
        return data.assign(**{name: data[name].mask(rng.random(rows) < 0.2) for name in gappy})

    people = {"age": ["18-24", "25-34"], "sex": [*"FM"], "region": ["North", "South"]}
    amounts = {"wages": (10, 20), "goods": (10, 20)}
    plants = table([], **amounts).eval("total = wages + goods").assign(industry=1)
    ids = {name: [*range(8)] for name in ("pupil", "school", "tutor1", "tutor2")}
    others = {"w1": (0.2, 1), "w2": (0.2, 1), "year": (0, 4), "programme": [*"ab"], "sex": [*"FM"]}
    survey = table(
        ["wages"], wages=(5, 30), age=(20, 60), sex=[*"FM"], union=[0, 1], visits=[0, 1, 9]
    )
    return {
        "survey": survey,
        "new_rows": survey[:9],
        "estimates": [1.0, 1.2],
        "variances": [0.1, 0.1],
        "sample": table(["income"], **people, owner=["yes", "no"], income=(1, 9)),
        "census": table(["sex"], **people),
        "zeros": pd.DataFrame({"age": ["none"]}).iloc[:0],
        "budget": table([], age=people["age"], spending=(1, 9)),
        "poll": table([], age=people["age"], vote=[*"ab"]),
        "plants": plants.assign(wages=plants.wages.mask(plants.index < 9)),
        "pupils": table(["score"], **ids, **others, score=(0, 9)).eval("score = score + school"),
        **{"A": -np.ones((1, 2)), "b": np.ones(1), "key": jax.random.key(0), "means": np.zeros(2)},
        **{"values": np.array([[np.nan, 0.5], [0.1, 0.2]]), "precision_trils": np.eye(2)},
        **{
            "fixed_codes": np.eye(2, dtype=int),
            "fixed_values": np.eye(2),
            "design": np.ones((2, 1)),
        },
        **{"members": np.arange(2), "weights": None, "slopes": None},
        **{"ix": ix, "jax": jax, "numpyro": numpyro, "smf": smf, "make_pipeline": make_pipeline},
        **{"OneHotEncoder": OneHotEncoder, "LogisticRegression": LogisticRegression},
    }


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.system
def test_a_pages_examples_run(page, names, tmp_path, monkeypatch):
    import distributed

    monkeypatch.chdir(tmp_path)
    for job in ("impute", "fuse"):
        monkeypatch.setattr(
            ix, job, partial(lambda own, *a, **k: own(*a, **k | SHORT), getattr(ix, job))
        )
    here = {
        "processes": False,
        "n_workers": 1,
        "host": "tcp://127.0.0.1",
        "dashboard_address": None,
    }
    monkeypatch.setattr(
        distributed, "Client", partial(lambda own, _: own(**here), distributed.Client)
    )
    given = names | {"codes": np.array([[0, 1], [-1, 0]])[:, : 1 + ("conditional" not in page)]}
    if PAGES[page][0].startswith("result."):
        given["result"] = ix.impute(names["survey"])
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), given)


def test_links_and_their_anchors_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [own.lower().replace(" ", "-") for own in headings], (
                    page.name,
                    anchor,
                )
