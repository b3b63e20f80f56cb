"""Synthetic tables: their combining rules, what they hold, and the checks of them."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._analysis.rubin import combine
from imputax._analysis.utility import risk_of, utility_of
from imputax._cli.app import main
from tests.conftest import make_survey

ESTIMATES = np.array([1.0, 1.4, 2.1, 2.5, 0.2, 0.9])
VARIANCES = np.full(6, 0.3)


def test_the_combining_rules_are_reiters():
    partly = combine(ESTIMATES, VARIANCES, None, 0.95, [0] * 6).iloc[0]
    added = ESTIMATES.var(ddof=1) / 6
    assert [partly.std_error**2, partly.df] == pytest.approx(
        [0.3 + added, 5 * (1 + 0.3 / added) ** 2]
    )

    nested, by_nest = (
        combine(ESTIMATES, VARIANCES, None, 0.95, [1, 1, 2, 2, 3, 3]).iloc[0],
        ESTIMATES.reshape(3, 2),
    )
    between, within = 4 / 3 * by_nest.mean(1).var(ddof=1), by_nest.var(1, ddof=1).mean() / 2
    total = 0.3 + between - within
    assert [nested.std_error**2, nested.df] == pytest.approx(
        [total, total**2 / (between**2 / 2 + within**2 / 3)]
    )
    for nests in ([1, 1, 2, 2, 3], [1] * 5, [1, 2, 3, 4, 5]):
        with pytest.raises(ix.DataError, match="whole nests"):
            combine(ESTIMATES[:5], VARIANCES[:5], None, 0.95, nests)


@pytest.fixture(scope="module")
def release(result):
    return result.synthesize(["wage", "savings"], seed=1)


def test_the_named_columns_are_new_and_keep_their_relations(release, result, survey):
    assert len(release) == 40
    for number in (0, 3, 39):
        real = result[number // 4]
        assert (
            release[number]
            .drop(columns=["wage", "savings"])
            .equals(real.drop(columns=["wage", "savings"]))
        )
        assert release[number].dtypes.equals(real.dtypes)
        assert not release[number].wage.isin(survey.wage).any()
    formula = "np.log(wage) ~ age + sex + degree"
    ours, theirs = release.pool(formula), result.pool(formula)
    assert ((ours.estimate - theirs.estimate).abs() < theirs.std_error).all()
    # Rubin's rules, or copies that shared their parameters, would give 1.4 or more.
    assert (ours.std_error / theirs.std_error).mean() == pytest.approx(1, abs=0.15)
    test, row = release.test(formula, "np.log(wage) ~ sex + degree"), ours.loc["age"]
    assert [test.statistic, test.df2] == pytest.approx([row.statistic**2, row.df])
    with pytest.raises(ix.DataError, match="only the Wald test"):
        release.test(formula, "np.log(wage) ~ 1", method="D3")


def test_replicates_do_not_pool_by_rubins_rules(result):
    ratios = result.replicate().means().std_error / result.means().std_error
    assert (ratios < 1.45).all()  # Rubin's rules would give the root of three
    assert (ratios > 0.75).all()


def test_nothing_that_is_written_or_saved_holds_a_real_value(release, result, survey, tmp_path):
    assert release.long().query("`.imp` == 0")[["wage", "savings"]].isna().all(axis=None)
    release.save(tmp_path / "release")
    with zipfile.ZipFile(tmp_path / "release") as archive:
        stored = b"".join(map(archive.read, archive.namelist()))
    stored += pickle.dumps(release)
    for value in survey.wage.dropna():
        assert np.float64(value).tobytes() not in stored
        assert repr(value).encode() not in stored
    assert not any(table.savings.eq(survey.savings.max()).any() for table in release)

    release.write(tmp_path / "long.csv")
    for again in (
        ix.load(tmp_path / "release"),
        ix.Imputations.from_long(ix.read_table(tmp_path / "long.csv")),
    ):
        assert isinstance(again, ix.Release)
        np.testing.assert_allclose(again.means("wage"), release.means("wage"))
        with pytest.raises(ValueError, match="pass them as original"):
            again.utility()
        np.testing.assert_allclose(
            again[:4].disclosure_risk("age", result), release[:4].disclosure_risk("age")
        )


def test_utility_is_near_its_null_for_a_true_model_and_far_from_it_for_a_wrong_one(release):
    tables = [make_survey(seed=seed)[0] for seed in range(21)]
    # Two samples differ by twice as much as a sample does from tables drawn at its own estimates.
    found = sum(utility_of(tables[k], tables[k + 1], list(tables[0])) for k in range(20))
    assert (found.pmse / found.null)["(all)"] == pytest.approx(2, abs=0.35)
    shuffled = tables[0].assign(wage=tables[0].wage.to_numpy()[::-1])
    broken = utility_of(tables[0], shuffled, ["wage"])
    assert broken.pmse["(all)"] > 10 * broken.null["(all)"]
    assert broken.distance["wage"] == pytest.approx(0)
    assert release[:8].utility().ratio["(all)"] < 3.5


def test_the_risk_counts_copies_and_unique_matches():
    real = pd.DataFrame({"age": [30, 30, 41, 52, 63], "pay": [1, 1, 3, 4, 5]})
    synthetic = pd.DataFrame({"age": [30, 63, 41, 63, 52], "pay": [1, 0, 3, 0, 0]})
    assert list(risk_of(real, synthetic, ["age"]).values()) == [3, 1, 3, 2, 1]


def make_firms():
    rng = np.random.default_rng(0)
    parts = rng.poisson([40, 9], (300, 2))
    firms = pd.DataFrame(parts, columns=["full", "part"], index=[f"firm {k}" for k in range(300)])
    firms = firms.assign(
        staff=parts.sum(1), firm_id=np.arange(300) * 7 + 1000, region=np.arange(300) % 2
    )
    firms["sites"] = np.r_[9, rng.integers(1, 4, 299)]
    firms["exports"] = rng.choice(["no", "yes"], 300)
    return firms.assign(
        sales=pd.Series(rng.lognormal(size=300), firms.index).where(firms.exports == "yes")
    )


@pytest.mark.system
def test_rules_hold_and_ids_and_rare_extremes_stay_behind(tmp_path, monkeypatch, capsys):
    firms = make_firms()
    rules = ix.Rules(["staff == full + part", 'if exports == "no" then sales is missing'])
    settings = {"rules": rules, "by": "region", "derived": {"share": "part / staff"}, "m": 4}
    result = ix.impute(firms, ix.SequentialRegression(), **settings, seed=1, progress=False)
    monkeypatch.chdir(tmp_path)
    result.save("run")
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "synthesize",
                "run",
                "-o",
                "out.csv",
                "--save",
                "release",
                "--key",
                "sites",
                "--key",
                "region",
            ]
        )
    assert "unique matches" in capsys.readouterr().out
    for table in ix.load("release"):
        assert rules.check(table).empty
        assert table.sales.isna().equals(table.exports == "no")
        assert "firm_id" not in table
        assert isinstance(table.index, pd.RangeIndex)
        assert table.sites.max() == 3
        assert table.staff.max() != firms.staff.max()
        np.testing.assert_allclose(table.share, table.part / table.staff)
    assert (
        result.synthesize("sites", keep="firm_id", copies=2)[0].firm_id.tolist()
        == firms.firm_id.tolist()
    )
    for columns, message in {
        "part": "balances give 'part'",
        "exports": "would reveal 'exports'",
        "firm_id": "passed through",
        "share": "derived",
    }.items():
        with pytest.raises(ix.DataError, match=message):
            result.synthesize(columns)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize(
    "model", [ix.MixedMixture(), ix.Multilevel("town"), ix.ConditionalMixture(["age"])], ids=repr
)
def test_any_model_synthesizes(model, survey):
    data = survey.assign(town=np.arange(len(survey)) // 20)
    short = {"m": 2, "chains": 1, "warmup": 40, "thin": 3, "seed": 1, "progress": False}
    release = ix.impute(data, model, kinds={"town": "ignore"}, **short).synthesize("wage", copies=2)
    for table in release:
        assert not table.wage.isin(survey.wage).any()
        assert np.log(table.wage).corr(table.age) > 0.25


def test_replicates_pool_alike_after_their_long_form_is_read_back(result):
    replicates = result.replicate()
    read = ix.Imputations.from_long(replicates.long())
    assert type(read) is ix.Imputations
    pd.testing.assert_frame_equal(read.means(), replicates.means())
