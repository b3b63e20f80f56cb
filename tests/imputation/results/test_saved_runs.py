"""Each model's saved run opens, and does all that a fresh result can."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax.samplers._core.compiling import programs_made
from tests.conftest import assert_keeps_promises
from tests.stored_files import CASES, FOLDER, ROWS, later_jobs, make_questionnaire, make_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]


def opened(name):
    return ix.load(FOLDER / "1" / f"{name}.imputax")


def dtypes_of(table):
    """Text is `object` under pandas 2 and `str` under pandas 3, whichever wrote the file."""
    return {name: "str" if dtype == "object" else dtype for name, dtype in table.dtypes.items()}


def assert_meets_rules(name, tables):
    rules = ix.Rules(CASES[name][1].get("rules", []))
    assert all(rules.check(table).empty for table in tables)


def assert_keeps_relations(table):
    if "region" in table and "total" in table:
        means = np.log(table.total).groupby(table.region).mean()
        assert 0.7 < means["north"] - means["south"] < 1.5
    if "part" in table:
        assert np.corrcoef(np.log(table.part), np.log(table.total))[0, 1] > 0.8


@pytest.mark.parametrize("name", CASES)
def test_a_file_of_format_1_opens_whole_and_saves_again(name, tmp_path):
    opened(name).save(tmp_path / "again")
    expected = gzip.decompress((FOLDER / "1" / f"{name}.csv.gz").read_bytes()).decode()
    for result in (opened(name), ix.load(tmp_path / "again")):
        assert result.long().to_csv(index=False, lineterminator="\n") == expected
        assert dtypes_of(result[0]) == dtypes_of(make_table(0)[CASES[name][0]])
        assert type(result.model) is type(CASES[name][1]["model"])
        assert "seed=1, chains=2, warmup=600, thin=20" in result.summary()
        assert result.diagnostics().r_hat_pooled.notna().any()
        assert len(result.changes) > 0 if name == "normal_mixture" else result.changes.empty


def test_a_file_of_strata_opens_whole():
    result, expected = (
        opened("strata"),
        gzip.decompress((FOLDER / "1" / "strata.csv.gz").read_bytes()),
    )
    assert result.long().to_csv(index=False, lineterminator="\n") == expected.decode()
    assert [len(stratum[0]) for stratum in result.strata.values()] == [85, 65]
    assert len(result.extend(2, progress=False)) == 6
    new = make_table(1, 30)[["region", "owner", "loan"]].assign(half=[1, 2] * 15)
    assert_keeps_promises(new, result.impute(new))


@pytest.mark.parametrize("name", CASES)
def test_new_rows_and_replicates_follow_the_fit(name):
    result = opened(name)
    replicates = result.replicate()
    assert_meets_rules(name, replicates)
    assert replicates[0].dtypes.equals(result[0].dtypes)
    assert replicates[0].drop(columns="lender", errors="ignore").notna().all(axis=None)
    assert not replicates[0].equals(replicates[1])
    assert_keeps_relations(pd.concat(list(replicates)))

    new = make_table(1, 100)[CASES[name][0]].iloc[::-1, ::-1]
    filled = result.impute(new, on_violation="blank")
    assert len(filled) == 6
    given = filled.long().iloc[:100, 2:].set_axis(new.index).drop(columns="lender", errors="ignore")
    assert_keeps_promises(given, [table[given.columns] for table in filled])
    assert_meets_rules(name, filled)
    assert_keeps_relations(pd.concat([table[new.isna().any(axis=1)] for table in filled]))
    assert filled.long().equals(result.impute(new, on_violation="blank").long())
    compiled = programs_made()
    result[:1].impute(make_table(2, 100)[CASES[name][0]], on_violation="blank")
    assert programs_made() == compiled


@pytest.mark.parametrize("name", CASES)
def test_a_saved_run_goes_on(name):
    result = opened(name)
    longer = result.extend(3, progress=False)
    assert (len(result), len(longer)) == (6, 9)
    assert longer[:6].long().equals(result.long())
    assert longer.to_arviz().posterior.draw[-1] == 700
    given = result.long().iloc[:ROWS, 2:].drop(columns="lender", errors="ignore")
    assert_keeps_promises(given.set_axis(result[0].index), [each[given.columns] for each in longer])
    assert_meets_rules(name, longer)
    assert_keeps_relations(pd.concat(list(longer[6:])))


def test_a_run_that_the_first_defaults_made_keeps_their_model_and_kinds():
    result, data = opened("default"), make_questionnaire()
    expected = gzip.decompress((FOLDER / "1" / "default.csv.gz").read_bytes()).decode()
    assert result.long().to_csv(index=False, lineterminator="\n") == expected
    longer = result.extend(2, progress=False)
    assert type(longer.model) is ix.MixedMixture
    numeric = [longer.kinds[name] for name in ("respondent", "rating", "visits", "percent")]
    assert numeric == ["continuous", "ordinal", "semicontinuous", "continuous"]
    assert longer[:4].long().equals(result.long())
    assert len(longer) == 6
    assert dtypes_of(longer[5]) == dtypes_of(data)
    assert_keeps_promises(data.astype(result[0].dtypes), longer)
    new = data[:40].assign(rating=np.nan, percent=np.nan)
    assert_keeps_promises(new, result.impute(new))


def test_a_model_keeps_the_form_that_it_had_before_its_defaults_changed(tmp_path):
    for name in ("multilevel", "conditional_mixture"):
        opened(name).save(tmp_path / name)
    multilevel, conditional = (
        ix.load(tmp_path / n).model for n in ("multilevel", "conditional_mixture")
    )
    assert not any([multilevel.nonlinear, multilevel.cluster_means, multilevel.coarser_effects])
    assert (multilevel.prior.effect_scale, multilevel.prior.residual_scale) == (0.05, 0.01)
    assert not conditional.nominal_regression
    assert conditional.prior.mean_coefficient_variance == 0.75


def test_levels_are_matched_by_label_and_the_rules_still_apply():
    result = opened("latent_class")
    new = pd.DataFrame(
        {"loan": pd.Categorical([None, "large"]), "owner": [False, None], "region": np.nan, "x": 1}
    )
    for table in result.impute(new):
        assert table.loan.tolist() == ["none", "large"]
        assert table.owner.tolist() == [False, True]
        assert table.region.isin(["north", "south"]).all()
    with pytest.raises(ix.DataError, match="'region' has the level 'east'"):
        result.impute(new.assign(region="east"))
    with pytest.raises(ix.DataError, match="lack the columns 'owner'"):
        result.impute(new.drop(columns="owner"))
    with pytest.raises(ix.ViolationError, match="rows 1"):
        result.impute(new.assign(owner=False))


def test_a_new_cluster_gets_a_new_effect_and_a_fitted_one_keeps_its_own():
    result = opened("multilevel")
    new = pd.DataFrame({"site": ["s0"] * 30 + ["s14"] * 30 + ["new"] * 30, "size": 0.0})
    tables = result.impute(new.reindex(columns=result[0].columns))
    assert all(table.groupby("site").region.nunique().max() == 1 for table in tables)
    assert {(table.region[0], table.region[30]) for table in tables} == {("north", "south")}
    means = pd.DataFrame([np.log(table.total).groupby(table.site).mean() for table in tables])
    assert (means.s0 > means.s14 + 0.6).all()
    assert means.new.std() > 2 * means.s0.std()


def test_the_command_line_pools_and_reports_a_saved_run(tmp_path, capsys):
    source = str(FOLDER / "1" / "latent_class.imputax")
    with pytest.raises(SystemExit, match="0"):
        main(["pool", source, "region ~ owner", "--family", "logistic"])
    assert "owner" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["report", source, "-o", str(tmp_path / "report.html")])
    assert "loan &gt;= &quot;small&quot;" in (tmp_path / "report.html").read_text()


def test_new_rows_with_more_gaps_in_ordinal_latents_are_not_compiled_again():
    model = ix.ConditionalMixture(["site"], components=4)
    rng = np.random.default_rng(0)
    grades = pd.CategoricalDtype(range(3), ordered=True)
    full = pd.DataFrame(rng.integers(0, 3, (60, 3)), columns=list("abc")).astype(grades)
    full = full.assign(x=rng.normal(size=60), site=list("pqr") * 20)

    def blanked(shares):
        return full.mask(rng.random(full.shape) < [*shares, 0])

    length = {"m": 2, "chains": 1, "warmup": 4, "thin": 4}
    result = ix.impute(blanked([0.2] * 4), model, seed=1, progress=False, **length)
    result.impute(blanked([0.2, 0, 0, 0]))
    compiled = programs_made()
    assert result.impute(blanked([0.6] * 4))[0].notna().all(axis=None)
    assert programs_made() == compiled > 0


LATER = later_jobs()


@pytest.mark.parametrize("name", [*LATER, "release"])
def test_a_file_of_format_2_opens_whole_and_saves_again(name, tmp_path):
    result = ix.load(FOLDER / "2" / f"{name}.imputax")
    result.save(tmp_path / "again")
    expected = pd.read_csv(FOLDER / "2" / f"{name}.csv.gz")
    for each in (result, ix.load(tmp_path / "again")):
        long = pd.read_csv(io.StringIO(each.long().to_csv(index=False)))
        pd.testing.assert_frame_equal(long[expected.columns], expected, check_exact=True)
        assert name == "release" or "seed=7" in each.summary()


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.system] * (name not in CASES)) for name in LATER],
)
def test_a_file_of_format_2_extends_and_fills_new_rows(name):
    result, (data, settings) = ix.load(FOLDER / "2" / f"{name}.imputax"), LATER[name]
    rules = ix.Rules(settings.get("rules", ()))
    longer = result.extend(2, progress=False)
    filled = result.impute(data, on_violation=settings.get("on_violation", "error"))
    assert len(longer) == 6
    assert all(old.equals(new) for old, new in zip(result, longer[:4], strict=True))
    assert not longer[4].equals(longer[0])
    has_no_gap = result[0].notna().all()
    for table in (*longer[4:], *filled):
        assert table.notna().all()[has_no_gap].all()
        assert rules.check(table).empty
