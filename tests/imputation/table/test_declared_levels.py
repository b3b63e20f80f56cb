"""Ordinal words keep the order that they are given, and a tick box is not ticked for everyone."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.settings_file import read_spec
from imputax._completed.tables import CompletedTables
from imputax._engine.chain_history import Draw
from tests.plans import job_for, plan_for

WORDS = ["never", "rarely", "sometimes", "often", "always"]
CODES = np.arange(100) % 5
DATA = pd.DataFrame({"q": np.array(WORDS)[CODES], "x": np.linspace(0, 1, 100) ** 2})


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_listed_levels_give_the_order(dtype):
    job = job_for(DATA.astype({"q": dtype}), kinds={"q": ["not at all", *WORDS]})
    assert job.plan.table.codes[:, 0].tolist() == CODES.tolist()
    assert job.plan.table.kinds["q"] == "ordinal"
    assert " < ".join(WORDS) in job.choices
    with pytest.raises(ix.DataError, match="'q' holds words, whose order is not known"):
        plan_for(DATA.astype({"q": dtype}), kinds={"q": "ordinal"})


def test_an_order_that_the_column_has_is_kept_and_shown():
    listed = DATA.astype({"q": pd.CategoricalDtype(WORDS)})
    assert " < ".join(WORDS) in job_for(listed, kinds={"q": "ordinal"}).choices
    assert "(0 < 1 < 2 < 3 < 4)" in job_for(DATA.assign(q=CODES * 1.0)).choices
    reversed_ = job_for(DATA.assign(q=CODES), kinds={"q": [4, 3, 2, 1, 0]})
    assert "(4 < 3 < 2 < 1 < 0)" in reversed_.choices


@pytest.mark.parametrize(
    ("levels", "cause"),
    [(WORDS[1:], "holds 'never', which its order does not list"), (WORDS * 2, "each level once")],
)
def test_a_list_that_does_not_fit_is_refused(levels, cause):
    with pytest.raises(ix.DataError, match=cause):
        plan_for(DATA, kinds={"q": levels})


def test_the_settings_file_takes_the_list(tmp_path):
    (tmp_path / "job.toml").write_text(f"[kinds]\nq = {WORDS}\n")
    table = plan_for(DATA, kinds=read_spec(tmp_path / "job.toml")["kinds"]).table
    assert table.by_name["q"].labels == WORDS


@pytest.mark.parametrize(
    ("value", "dtype"), [("yes", None), ("yes", "category"), (1.0, None), (True, None)]
)
@pytest.mark.parametrize("kinds", [None, {"ticked": "nominal"}])
@pytest.mark.parametrize(("ticks", "filled"), [(3, 3), (50, 50), (51, 100)])
def test_one_value_fills_a_column_only_if_most_rows_have_it(value, dtype, kinds, ticks, filled):
    job = job_for(DATA.assign(ticked=pd.Series([value] * ticks, dtype=dtype)), kinds=kinds)
    (table,) = CompletedTables.checked(job.plan, [Draw(job.plan.unsampled(), {})])
    assert table.ticked.count() == filled
    assert any("'ticked'" in text and "fillna" in text for text in job.cautions) == (filled < 100)


def test_a_tick_box_that_the_job_needs_is_refused_unless_most_rows_skip_it():
    data = DATA.assign(ticked=pd.Series("yes", DATA.index[CODES == 4][1:]))
    with pytest.raises(ix.DataError, match="'ticked' has only the value 'yes'"):
        plan_for(data, rules=["if ticked == 'yes' then x >= 0"])
    plan = plan_for(data, rules=["if q != 'always' then ticked is missing"])
    (table,) = CompletedTables.checked(plan, [Draw(plan.unsampled(), {})])
    assert table.ticked.notna().tolist() == (CODES == 4).tolist()
