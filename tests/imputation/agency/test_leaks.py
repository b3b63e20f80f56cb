"""Ways in which a release could give real values away, each of which is closed."""

import functools
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._completed.tables import CompletedTables
from imputax._core.attrs import CODES, NOTES
from imputax._results.synthesis import drawing
from imputax._results.synthesis.contents import Contents, choose_contents
from imputax._results.synthesis.judging import refuse_returning
from imputax._results.synthesis.packing import packed
from tests.plans import job_for
from tests.stored_files import FOLDER

ROWS = 120
SHORT = {"m": 2, "chains": 1, "warmup": 20, "thin": 5, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")


def make_returns():
    rng = np.random.default_rng(0)
    a, b, rest = rng.lognormal(size=(3, ROWS))
    is_long = rng.random(ROWS) < 0.5
    columns = {"form": np.where(is_long, "long", "short"), "a": a, "b": b}
    return pd.DataFrame(columns | {"total": a + b + rest * ~is_long})


DATA = make_returns()


def job(data, rules=(), by=(), model=None, kinds=None, **settings):
    return job_for(data, model, kinds, rules, by=tuple(by), **settings)


def contents(data, columns=None, keep=None, by=(), **settings):
    planned = job(data, by=by, **settings)
    plans = list(planned.strata.values()) if by else [planned.plan]
    return choose_contents(plans, by, planned.plan.table.input, columns, keep)


def test_a_column_is_real_only_if_the_call_asks_for_it():
    data = DATA.assign(year=2020, bonus=pd.Series({33: 987654.0}), person_id=range(ROWS))
    derived = {"age": "year - a", "twice": "2 * b"}
    assert contents(data, derived=derived) == (
        ["form", "a", "b", "total", "twice"],
        [],
        [],
        ["year", "bonus", "person_id", "age"],  # with a's values, age would give the year
    )
    assert contents(data, keep=["b", "year"], derived=derived)[:2] == (
        ["form", "a", "total", "age"],
        ["b", "year", "twice"],
    )
    assert contents(DATA, "a")[:2] == (["a"], ["form", "b", "total"])
    assert contents(DATA, by=["form"], design=ix.Design("b")).real == ["form", "b"]
    for columns, keep in (("a", "a"), (None, "twice")):
        with pytest.raises(ix.DataError, match=f"'{keep}' cannot be kept"):
            contents(data, columns, keep, derived=derived)


def test_a_real_clusters_own_column_is_left_out_unless_the_analysis_needs_it():
    data = DATA.assign(site=np.arange(ROWS) // 6, size=np.repeat(DATA.b[:20], 6).array)
    assert "size" in contents(data, model=ix.Multilevel("site")).drawn
    assert contents(data, keep="site", model=ix.Multilevel("site")).left_out == ["size"]
    with pytest.raises(ix.DataError, match="the analysis needs 'size'"):
        contents(data, keep="site", analysis=ix.Analysis("a ~ size", groups="site"))


@pytest.mark.parametrize("is_skipped", [False, True])
def test_one_part_of_a_balance_under_a_condition_is_refused(is_skipped):
    data, rules = DATA.copy(), ['if form == "long" then total == a + b']
    if is_skipped:
        data.loc[data.form == "short", ["a", "b"]] = np.nan
        rules += [f'if form == "short" then {name} is missing' for name in "ab"]
    with pytest.raises(ix.DataError, match="the balances give 'a'"):
        contents(data, "a", rules=rules)
    assert contents(data, ["a", "total"], rules=rules).drawn == ["a", "total"]


def test_dummies_that_a_rule_keeps_one_hot_are_drawn_together():
    dummies = pd.get_dummies(np.arange(ROWS) % 3, prefix="race", dtype=float)
    dummies.loc[:14, ["race_0", "race_1"]] = np.nan
    assert contents(DATA.join(dummies), "race_0").drawn == list(dummies)


@pytest.mark.parametrize(("columns", "kinds"), [("form", None), (None, {"form": "ignore"})])
def test_a_column_that_decides_which_cells_stay_blank_is_refused(columns, kinds):
    data = DATA.assign(b=DATA.b.where(DATA.form == "long"))
    settings = {"leave_blank": {"b": 'form == "short"'}, "kinds": kinds}
    with pytest.raises(ix.DataError, match="would reveal 'form'"):
        contents(data, columns, **settings)
    assert contents(data, keep="form", **settings).real == ["form"]


def test_a_stratums_lone_value_is_refused():
    data = DATA.assign(b=DATA.b.where((DATA.form == "long") | ~DATA.form.duplicated()))
    with pytest.raises(ix.DataError, match="too few values of 'b'"):
        contents(data, "b", by=["form"])


def test_a_column_that_is_derived_from_the_limits_stays_behind():
    data = DATA.assign(a=np.nan, low=np.floor(DATA.a), high=np.floor(DATA.a) + 1)
    settings = {"intervals": {"a": ("low", "high")}, "derived": {"middle": "(low + high) / 2"}}
    assert contents(data, "a", **settings).left_out == ["low", "high", "middle"]
    with pytest.raises(ix.DataError, match="would reveal"):
        contents(data, "a", "middle", **settings)


def make_judged(rows=600):
    """By case, a real column and a way to draw it; and the columns that are kept beside it."""
    rng = np.random.default_rng(0)
    part, other = rng.integers(100, 900, (2, rows))
    x, noise, price = rng.normal(size=rows), rng.normal(size=rows), rng.lognormal(size=rows)
    town, hours = rng.integers(12, size=rows), rng.lognormal(3, 0.3, rows)
    tips, smokes = rng.integers(1, 500, rows) * (rng.random(rows) < 0.1), rng.random(rows) < 0.1
    kept = {"x": x, "total": part + other, "other": other, "town": town.astype(str)}
    kept |= {"hours": hours, "pay": hours * price, "base": part * 7, "gross": part * 7 + tips}

    children, adults = rng.integers(1, 5, (2, rows))
    mistyped = children + 10 * (np.arange(rows) % 100 == 0)
    kept |= {"adults": adults, "people": children + adults}

    def around(means, sd):
        return lambda: means + sd * rng.normal(size=rows)

    def mostly(values, share):
        return lambda: np.where(rng.random(rows) < share, values, rng.permutation(values))

    ordinary = {
        "an amount with an R² of 0.99": lambda: around(10 * x, 1)().round(),
        "a class that is 98% predicted": lambda: np.where(around(x, 0.04)() > 0, "a", "b"),
        "a rare class": lambda: around(x, 0.2)() > 1.8,
        "an amount that few rows have": lambda: smokes * rng.integers(1, 13, rows),
    }
    cases = {name: (draw(), draw) for name, draw in ordinary.items()} | {
        "a part": (other, lambda: around(other, 0.8)().round()),
        "a part in a tenth of the rows": (hours, mostly(hours, 0.1)),
        "a part that is mostly zero": (tips, mostly(tips, 0.4)),
        "a factor, unrounded": (price, lambda: price * around(1, 0.002)()),
        "a small count, with typing errors": (mistyped, mostly(mistyped, 0.7)),
        "a coarser code": (town % 3, mostly(town % 3, 0.8)),
        "a class cut from an amount": (x > 0, mostly(x > 0, 0.9)),
        "a copy": (noise > 0, mostly(noise > 0, 1)),
    }
    return cases, pd.DataFrame(kept).assign(smokes=smokes)


@pytest.mark.parametrize(
    ("case", "withheld", "blamed"),
    [
        ("a part", "other", "'total', 'base'"),
        ("a part in a tenth of the rows", [], "'hours'"),
        ("a part that is mostly zero", ["total"], "'base', 'gross'"),
        ("a factor, unrounded", [], "'hours', 'pay'"),
        ("a small count, with typing errors", [], "'adults', 'people'"),
        ("a coarser code", [], "'town'"),
        ("a class cut from an amount", [], "'x'"),
        ("a copy", [], "the model"),
        ("an amount with an R² of 0.99", [], None),
        ("a class that is 98% predicted", [], None),
        ("a rare class", [], None),
        ("an amount that few rows have", [], None),
    ],
)
def test_values_that_come_back_are_refused_and_ordinary_columns_are_not(case, withheld, blamed):
    cases, kept = make_judged()
    real, draw = cases[case]
    tables = [pd.DataFrame({"y": draw()}) for _ in range(8)]
    given = pd.DataFrame({"y": real}), tables, kept.drop(columns=withheld)
    if blamed is None:
        refuse_returning(*given)
    else:
        with pytest.raises(ix.DataError, match=f"'y' comes back .* given away by {blamed};"):
            refuse_returning(*given)


@pytest.fixture
def no_further_chains(monkeypatch, brief):
    """A nest's tables share one draw of the parameters, which saves compiling a sweep."""
    monkeypatch.setattr(drawing, "parameters_given", lambda *given: [given[2]] * given[3])


def everything_in(release, folder, suffixes=("csv",)):
    """The bytes of all that a release can write, save, show or pickle, with archives unpacked."""
    folder.mkdir()
    release.save(folder / "saved")
    for suffix in suffixes:
        (release.report if suffix == "html" else release.write)(folder / f"long.{suffix}")
    parts = [pickle.dumps(release), release.summary().encode(), release._repr_html_().encode()]
    for path in folder.iterdir():
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                parts += map(archive.read, archive.namelist())
        parts.append(path.read_bytes())
    return b"".join(parts)


# A stored run of every model and every option, with what is kept and what is real without that.
STORED = {
    "default": ([], []),
    "tick_box": ([], []),
    "mixed_mixture": ([], []),
    "skipping_classes": ([], []),
    "edited_amounts": ([], []),
    "conditional_mixture": ([], []),
    "multilevel": ([], []),
    "grouped_analysis": ([], []),
    "derived": ([], []),
    "default_strata": ([], ["half"]),
    "intervals": (["size"], []),
    "design": (["region"], ["site", "weight"]),
}


@functools.cache
def released(name):
    result = ix.load(FOLDER / "2" / f"{name}.imputax")
    return result, result.synthesize(keep=STORED[name][0], copies=2)


@pytest.mark.system
@pytest.mark.usefixtures("no_further_chains")
@pytest.mark.parametrize("name", STORED)
def test_no_model_or_option_releases_a_real_cell_that_was_not_asked_for(name, tmp_path):
    result, release = released(name)
    real = result[0].reset_index(drop=True)
    asked = [column for column in real if any(column in names for names in STORED[name])]
    assert release.summary().splitlines()[1] == f"Real: {repr(asked)[1:-1] or 'no column'}"
    stored = everything_in(release, tmp_path / "out")
    assert b"row 17" not in stored
    assert "site" in asked or b",s14," not in stored
    saved = ix.load(tmp_path / "out" / "saved")
    assert saved.changes.empty
    assert not any(draw.parameters for draw in saved._tables.draws)
    first = saved.long().query("`.imp` == 0")
    for column in saved[0].columns.drop(asked):
        assert first[column].isna().all() or first[column].str.startswith("group ").all()
        codes, levels = pd.factorize(real[column].astype(object))
        drawn = np.array([levels.get_indexer(table[column].astype(object)) for table in saved])
        # A row agrees with its own real one as often as with others, within four standard errors.
        agrees = [((drawn == np.roll(codes, k)) & (drawn >= 0)).mean() for k in range(len(real))]
        assert agrees[0] <= np.mean(agrees[1:]) + 4 * np.std(agrees[1:]) + 2 / len(real), column


@pytest.mark.system
@pytest.mark.usefixtures("no_further_chains")
def test_a_grouped_analysis_is_fitted_to_drawn_covariates_in_relabelled_groups(tmp_path):
    result, release = released("grouped_analysis")
    assert pd.factorize(release[0].site)[0].tolist() == pd.factorize(result[0].site)[0].tolist()
    assert "Relabelled, with the real rows in each group: 'site'" in release.summary()
    release.save(tmp_path / "saved")
    ours, theirs = ix.load(tmp_path / "saved").pool(), result.pool()
    # The mean of eight tables errs by about half a standard error of the real estimate.
    assert ((ours.estimate - theirs.estimate).abs() < 2 * theirs.std_error).all()
    assert release.utility().pmse["(all)"] < 0.1  # the real labels would give 0.25


@pytest.mark.system
@pytest.mark.usefixtures("no_further_chains")
def test_a_clusters_own_column_is_drawn_once_for_each_cluster():
    result, release = released("multilevel")
    for table in release:
        assert (table.region.groupby(result[0].site.to_numpy()).nunique() == 1).all()


@pytest.mark.system
@pytest.mark.usefixtures("no_further_chains")
def test_a_column_that_the_design_gives_away_is_refused():
    result, _ = released("design")
    with pytest.raises(ix.DataError, match=r"'region' comes back .* given away by 'site'"):
        result.synthesize(copies=2)


@pytest.mark.system
@pytest.mark.usefixtures("no_further_chains")
def test_the_command_line_keeps_a_column_and_says_so(tmp_path, capsys):
    run, output = FOLDER / "2" / "tick_box.imputax", tmp_path / "out.csv"
    with pytest.raises(SystemExit, match="0"):
        main(["synthesize", str(run), "--keep", "size", "--copies", "2", "-o", str(output)])
    assert {"Real: 'size'", "Left out: 'ticked'"} <= {*capsys.readouterr().out.splitlines()}
    assert "ticked" not in output.read_text()


@pytest.mark.system
def test_a_release_drops_withheld_labels_and_the_true_extreme_and_can_be_analysed(tmp_path):
    ages = np.r_[20.0 + np.arange(ROWS - 3) % 40, 61, 62, 999]
    data = DATA.assign(b=DATA.b.where(DATA.form == "long"), age=ages, person=np.arange(ROWS))
    data["form"] = pd.Categorical(data.form, ["long", "short", "secret level"])
    data["visits"] = pd.array(np.r_[123456789, np.arange(1, ROWS) % 30], "Int64")
    data["ticked"] = pd.Series({7: "secret tick"})
    data.index = pd.Index([f"secret row {k}" for k in range(ROWS)], name="secret index")
    codes = [(1, "long"), (2, "short"), (3, "secret level")]
    data.attrs = {CODES: {"person": [(1.0, "secret name")], "form": codes}, NOTES: ["secret note"]}
    rules = ["age <= 120", "visits <= 99", 'if form == "short" then b is missing']
    settings = {"kinds": {"person": "ignore"}, "rules": rules, "on_violation": "blank"}
    result = ix.impute(data, ix.SequentialRegression(), **settings, **SHORT)
    release = result.synthesize("age", copies=10)
    assert release[0].attrs[CODES] == {"form": codes[:2]}
    assert not any((table.age == 62).any() for table in release)
    assert release.means("b").estimate.item() == pytest.approx(data.b.mean())
    assert ix.Imputations.from_long(release.long()).changes.empty
    release = result.synthesize(keep="visits", copies=2)
    # The total is all but fixed by its parts, and must not hold the ruled columns at their start.
    assert all(0.2 < (table.form == "long").mean() < 0.7 for table in release)
    stored = everything_in(release, tmp_path / "out", ["csv", "parquet", "sav", "xlsx", "html"])
    secrets = [b"secret", b"123456789", np.int64(123456789).tobytes()]
    for value in pd.concat([data.a, data.b.dropna(), data.total]):
        secrets += [np.float64(value).tobytes(), repr(value).encode()]
    assert [secret for secret in secrets if secret in stored] == []


def test_an_analysis_comes_without_the_knots_that_it_learnt_from_the_real_table():
    plan = job(DATA, analysis=ix.Analysis("total ~ bs(a, df=4)")).plan
    drawn = DATA[["a", "total"]] * 1.01
    release = packed(
        CompletedTables(DATA, {}, []),
        Contents(list(drawn), [], [], []),
        [drawn] * 2,
        [0, 0],
        plan.analysis,
        np.random.default_rng(0),
    )
    assert release.provenance.analysis.formula == "total ~ bs(a, df=4)"
    assert np.float64(DATA.a.max()).tobytes() not in pickle.dumps(release)


def test_a_saved_release_of_an_earlier_version_says_what_is_real():
    lines = ix.load(FOLDER / "2" / "release.imputax").summary().splitlines()
    assert lines[1].startswith("Real: 'region', 'rating'")
    assert lines[2:] == ["Synthesized: 'part'"]
