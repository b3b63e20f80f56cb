"""Imputing each stratum by itself."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine.padding import PaddedTable, padded_alike, similar_tables
from imputax.samplers._core import chains as _chains
from tests.conftest import assert_keeps_promises
from tests.imputation.regions.test_mixed_rules import RULES, make_people
from tests.plans import job_for
from tests.stored_files import ALL_CASES, make_table

SHORT = {"m": 4, "chains": 2, "warmup": 150, "thin": 10, "seed": 1, "progress": False}
SLOPES = {"mills": 2.0, "mines": -2.0, "shops": 0.0, "farms": 1.0}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


@pytest.fixture(scope="module")
def firms():
    """Each industry has a slope and a size of its own. Only shops are online; farms have no gap."""
    rng = np.random.default_rng(0)
    industry = rng.permutation(np.repeat(list(SLOPES), [150, 120, 90, 5]))
    x, form = rng.normal(size=len(industry)), rng.choice(["firm", "trust", "online"], len(industry))
    y = (
        pd.Series(industry).map(SLOPES) * x
        + rng.normal(0, 0.3, len(x))
        + 1e3 * (industry == "mines")
    )
    form[(form == "online") & (industry != "shops")] = "firm"
    full = pd.DataFrame({"industry": industry, "x": x, "y": y, "form": form})
    gaps = (rng.random(full.shape) < [0, 0, 0.3, 0.3]) & (industry != "farms")[:, None]
    return full.mask(gaps).set_axis([f"id{n % 300}" for n in range(len(x))])


@pytest.fixture(scope="module")
def fitted(firms, tmp_path_factory):
    record, traces, sweeps = tmp_path_factory.mktemp("run") / "record.json", [], _chains._sweeps
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_chains, "_sweeps", lambda *arguments: traces.append(1) or sweeps(*arguments))
        result = ix.impute(firms, by="industry", record=record, **SHORT)
    return result, len(traces), json.loads(record.read_text())


def test_each_stratum_has_its_own_model_and_the_rows_keep_their_order(firms, fitted):
    result = fitted[0]
    assert_keeps_promises(firms, result)
    drawn = pd.concat([table[firms.y.isna().to_numpy()] for table in result])
    for label, stratum in drawn.groupby("industry"):
        assert np.polyfit(stratum.x, stratum.y, 1)[0] == pytest.approx(SLOPES[label], abs=0.3)
    assert set(pd.concat(result).query("form == 'online'").industry) <= {"shops"}
    mines = (firms.industry == "mines").to_numpy()
    pd.testing.assert_frame_equal(result.strata["mines"][2], result[2][mines])


def test_three_strata_of_different_shapes_are_compiled_once(fitted):
    assert fitted[1] == 1


def test_the_verdict_the_diagnostics_and_the_record_are_by_stratum(fitted):
    result, _, record = fitted
    assert result.converged is record["converged"] is False
    assert result.strata["farms"].converged
    assert "Not converged in 'shops'" in result.summary()
    pd.testing.assert_frame_equal(
        result.diagnostics().loc["shops"], result.strata["shops"].diagnostics()
    )
    assert {run["stratum"]: run["rows"] for run in record["runs"]}["mines"] == 120
    assert (record["seed"], record["settings"]["by"]) == (1, ["industry"])
    assert record["versions"]["imputax"] == ix.__version__
    assert 0 < record["seconds"]["compiling"] < 2 * record["seconds"]["running"]
    with pytest.raises(ValueError, match=r"result\.strata\["):
        result.to_arviz()


def test_a_stratified_run_is_saved_extended_and_reused(firms, fitted, tmp_path):
    fitted[0].save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    assert result.summary() == fitted[0].summary()
    longer = result.extend(2, progress=False)
    assert len(longer) == 6
    assert longer[:4].long().equals(fitted[0].long())
    new = pd.DataFrame({"industry": "mines", "x": [2.0, -2.0], "y": np.nan, "form": None})
    assert np.mean([table.y for table in result.impute(new)], 0) == pytest.approx(
        [996, 1004], abs=1
    )
    with pytest.raises(ix.DataError, match="no fitted row is in stratum 'banks'"):
        result.impute(new.assign(industry="banks"))
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "4 strata by" in page
    assert '<p class="bad">Not converged in &#x27;shops&#x27;' in page
    assert type(result) is ix.Imputations


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(y=d.y.mask(d.industry == "shops")),
            "stratum 'shops' has no value of 'y'.*merge",
        ),
        (
            lambda d: d.assign(y=d.y.mask(d.x > 0)),
            "stratum 'farms' has gaps and under 10 rows; merge",
        ),
        (
            lambda d: d.assign(industry=d.industry.mask(d.x > 2)),
            "lack 'industry', so they are in no",
        ),
        (lambda d: d.rename(columns=str.upper), "did you mean 'INDUSTRY'"),
    ],
)
def test_a_stratum_that_cannot_be_imputed_is_named(firms, change, message):
    with pytest.raises(ix.DataError, match=message):
        ix.impute(change(firms), by="industry", progress=False)


def plans_of(data, by, model=None, rules=(), **_):
    return job_for(data, model, rules=rules, by=tuple(by)).sampled


@pytest.mark.parametrize("name", ALL_CASES)
def test_every_models_strata_get_samplers_of_one_shape(name):
    columns, settings = ALL_CASES[name]
    data = make_table(0, 420)[columns].assign(half=np.repeat(["a", "b"], [250, 170]))
    if name == "multilevel":
        data["site"] = data.site.mask((data.half == "b") & (data.site == "s3"), "s4")
    if name == "normal_mixture":
        settings = {"rules": settings["rules"][:1], "model": ix.NormalMixture()}
    plans = plans_of(data, ["half"], **settings)
    assert similar_tables(plans) == [[0, 1]]
    tables = [*map(PaddedTable, padded_alike(plans))]
    first, second = (
        jax.tree.map(np.shape, table.sampler(table.plan.resolved).data) for table in tables
    )
    assert jax.tree.flatten(first) == jax.tree.flatten(second)


def test_rules_may_name_what_a_stratum_lacks():
    data = make_people(300)[["age", "work", "commute", "wage"]]
    data["age"] = data.age.mask(data.index % 7 == 0)
    plans = plans_of(data, ["work"], rules=[RULES[0], *RULES[3:6]])
    idle = next(plan for plan in plans if plan.table.data.work.iloc[0] == "none")
    assert [column.name for column in idle.table.modelled] == ["age", "wage"]
    boss = next(plan for plan in plans if plan.table.data.work.iloc[0] == "boss")
    assert boss.region.start.amounts[:, 0].min() >= 20


def test_a_ruled_column_can_take_what_only_other_strata_have():
    data = pd.DataFrame(
        {"site_id": np.repeat([101, 202], 30), "adults": 1.0, "children": [0, 1.0] * 30}
    )
    data.loc[30:, "children"] += 1
    data["size"] = data.adults + data.children
    data.loc[0, ["children", "size"]] = [2, np.nan]
    rules = ["size == adults + children", "if site_id == 202 then children >= 1"]
    first = plans_of(data, ["site_id"], ix.LatentClass(), rules)[0].table.by_name["size"]
    assert first.labels == [1, 2, 3]


@pytest.mark.parametrize("seed", range(4))
def test_a_faulty_answer_is_erased_in_a_stratum_that_skips_it(seed):
    data = pd.DataFrame(
        {"sex": [*"MF"] * 20, "x": np.arange(40) / 7, "pregnant": [None, "no"] * 20}
    )
    data.loc[0, "pregnant"] = "no"
    settings = {"by": "sex", "on_violation": "blank", "seed": seed, "progress": False}
    result = ix.impute(data, rules='if sex == "M" then pregnant is missing', **settings)
    assert (result[0].pregnant.isna() == (data.sex == "M")).all()
    assert result.changes[["row", "column", "old_value"]].values.tolist() == [[0, "pregnant", "no"]]
