"""Imputing under a survey's design."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

DESIGN = ix.Design(weights="wt", strata="stratum", clusters="psu")
SHORT = {"m": 2, "chains": 1, "warmup": 10, "thin": 2, "seed": 1, "progress": False}


def make_sample(seed=0):
    """Sixty clusters of ten. y goes with the cluster and the weight, and so do its gaps."""
    rng, cluster = np.random.default_rng(seed), np.arange(600) // 10
    x, size, effects = rng.normal(size=600), rng.normal(size=600), rng.normal(size=60)
    full = pd.DataFrame(
        {
            "stratum": cluster // 3,
            "psu": cluster % 3,
            "wt": np.exp(0.6 * size),
            "x": x,
            "y": x + size + effects[cluster] + 0.6 * rng.normal(size=600),
            "owns": np.where(effects[cluster] + rng.normal(size=600) > 0, "yes", "no"),
        }
    )
    gaps = rng.random((2, 600)) < [np.where(size > 0, 0.6, 0.1), np.full(600, 0.3)]
    return full, full.assign(y=full.y.mask(gaps[0]), owns=full.owns.mask(gaps[1]))


FULL, DATA = make_sample()


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, design=DESIGN, seed=1, progress=False)


def planned(data, model=None, design=DESIGN, rules=(), by=(), analysis=None):
    return plan_for(data, model, rules=rules, by=by, analysis=analysis, design=design)


def test_the_weights_and_the_clusters_inform_the_gaps(result):
    assert result.converged
    assert_keeps_promises(DATA, result)
    assert list(result.kinds) == list(DATA)
    gaps = DATA.y.isna()
    errors = np.array([table.y[gaps] - FULL.y[gaps] for table in result])
    # Knowing both leaves 0.6 and a little; either alone would leave 1.17.
    assert errors.mean(0).std() < 0.8
    assert errors.std(0, ddof=1).mean() == pytest.approx(errors.mean(0).std(), rel=0.15)
    pooled = result.means("y").loc["y"]
    shift = pooled.estimate - np.average(FULL.y, weights=FULL.wt)
    assert abs(shift) < 3.3 * pooled.std_error * pooled.riv**0.5
    assert pooled.df < 40
    assert result.means("y", design=False).df["y"] > 100


def test_a_saved_run_keeps_the_design_and_knows_its_clusters(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = ix.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded[:5].pool("y ~ x"), result[:5].pool("y ~ x", design=DESIGN))
    assert_keeps_promises(DATA, loaded.extend(4, progress=False))

    rows = FULL.assign(y=np.nan, owns=None)
    known = np.array([table.y for table in loaded.impute(rows)])
    new = np.array([table.y for table in loaded.impute(rows.assign(stratum=rows.stratum + 99))])
    left = FULL.y - FULL.x - np.log(FULL.wt) / 0.6
    assert (known.mean(0) - FULL.y).std() < 0.8
    assert new.var(0, ddof=1).mean() == pytest.approx(left.var(), rel=0.25)
    # The rows of a new cluster share its effect.
    by_cluster = (new - new.mean(0)).reshape(len(new), 60, 10).mean(2)
    assert by_cluster.var() == pytest.approx(left.to_numpy().reshape(60, 10).mean(1).var(), rel=0.3)
    assert loaded.replicate()[0].wt.equals(DATA.wt)
    assert not any("design" in name for name in loaded.long())
    assert len(loaded.predictive_check())


def test_the_settings_file_gives_it(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("in.csv", index=False)
    (tmp_path / "s.toml").write_text('[design]\nweights="wt"\nstrata="stratum"\nclusters="psu"')
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "impute",
                "in.csv",
                "-o",
                "out.csv",
                "--spec",
                "s.toml",
                "--seed",
                "1",
                "--save",
                "run",
                "--checkpoint",
                "c",
            ]
        )
    np.testing.assert_allclose(ix.load("run").means("x"), result.means("x"))
    written = ix.Imputations.from_long(ix.read_table("out.csv"))
    np.testing.assert_allclose(written.means("y"), ix.load("run").means("y"))
    with pytest.raises(ix.CheckpointError, match="design was"):
        ix.impute(ix.read_table("in.csv"), design=ix.Design("wt"), checkpoint="c")


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize(
    "settings",
    [
        {"model": ix.MixedMixture()},
        {"model": ix.Multilevel("stratum", ["x"])},
        {"model": ix.ConditionalMixture(["x"])},
        {"model": ix.LatentClass(), "kinds": {"x": "ignore", "y": "ignore"}},
        {"model": ix.NormalMixture(), "kinds": {"owns": "ignore"}, "design": ix.Design("wt")},
        {"analysis": "y ~ x + I(x**2)", "rules": ["y <= x + 9"]},
        {"by": "half"},
    ],
    ids=lambda settings: str(next(iter(settings.values())))[:12],
)
def test_it_goes_with_each_model_and_option(settings, tmp_path):
    data = DATA.assign(half=DATA.stratum // 10)
    ix.impute(data, **{"design": DESIGN} | settings, **SHORT).save(tmp_path / "run")
    loaded = ix.load(tmp_path / "run")
    assert "design weight" in loaded.summary()
    for tables in (loaded, loaded.impute(data)):
        assert_keeps_promises(data, tables, settings.get("kinds", ()))
    assert loaded.means("x").estimate["x"] == pytest.approx(np.average(DATA.x, weights=DATA.wt))


def test_replicate_weights_show_the_clusters():
    signs = np.random.default_rng(0).choice([0.5, 1.5], (16, 60)).repeat(10, 1)
    data = DATA.drop(columns=["stratum", "psu"]).assign(
        **{f"rep{k}": DATA.wt * each for k, each in enumerate(signs)}
    )
    table = planned(data, design=ix.Design("wt", replicates="rep*", fay=0.5)).table
    (clusters,) = table.design_groups
    assert pd.factorize(table.data[clusters])[0].tolist() == (np.arange(600) // 10).tolist()
    assert {table.kinds[f"rep{k}"] for k in range(16)} == {"ignore"}


def test_a_mixture_takes_the_clusters_as_levels():
    plan = planned(DATA.drop(columns="owns"), model=ix.MixedMixture())
    assert len(plan.table.by_name["design cluster"].labels) == 60


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (DATA.assign(wt=DATA.wt.mask(DATA.index == 7)), {}, "'wt' .* gaps in rows 7"),
        (DATA.assign(psu=DATA.psu.mask(DATA.index == 7)), {}, "'psu' .* gaps in rows 7"),
        (DATA.assign(wt=DATA.wt.mask(DATA.index == 7, -1)), {}, "negative .* in rows 7"),
        (DATA[20:], {}, "stratum 0 has only one cluster.*single_cluster"),
        (DATA.drop(columns="owns"), {"model": ix.NormalMixture()}, "cannot give random effects to"),
        (DATA, {"analysis": ix.Analysis("y ~ x", groups="psu")}, "can have no groups"),
        (DATA.assign(**{"design weight": 1}), {}, "rename it"),
    ],
)
def test_what_cannot_work_is_refused_at_once(data, settings, message):
    with pytest.raises(ix.DataError, match=message):
        planned(data, **settings)
