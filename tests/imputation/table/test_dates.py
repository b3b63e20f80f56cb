"""Dates and times: their formats, their precision, their seasons, and rules on them."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._completed.tables import CompletedTables
from imputax._engine.chain_history import Draw
from imputax._table.helpers import Season
from tests.conftest import assert_keeps_promises
from tests.plans import job_for, plan_for

ROWS = 120
RNG = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(0, 900, ROWS), "D"))
MINUTES = DAYS + pd.to_timedelta(RNG.integers(0, 1440, ROWS), "min")
MILLIS = MINUTES + pd.to_timedelta(RNG.integers(0, 60_000, ROWS), "ms")
MONTHS = pd.Series(pd.period_range("2001-01", periods=ROWS, freq="M"))
SPANS = MINUTES - DAYS
X = RNG.normal(size=ROWS)
QUICK = {"m": 2, "chains": 2, "warmup": 60, "thin": 10, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def written(pattern, moments=MINUTES):
    return moments.dt.strftime(
        pattern
    ), lambda c: pd.to_datetime(c, format=pattern).dt.strftime(pattern) == c


def at_midnight(cells):
    return cells.dt.normalize() == cells


def of_type(kind):
    return lambda cells: cells.map(type) == kind


# Each column, and a test that its cells pass.
FORMS = {
    "days": (DAYS, at_midnight),
    "seconds as the unit": (MINUTES.astype("M8[s]"), lambda c: c.dt.second == 0),
    "milliseconds": (MILLIS, lambda c: (c.dt.microsecond % 1000 == 0) & (c.dt.nanosecond == 0)),
    "midnight in a zone": (DAYS.dt.tz_localize("Europe/Oslo"), at_midnight),
    "minutes in a zone": (
        MINUTES.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"),
        lambda c: c.dt.second == 0,
    ),
    "Mondays": (DAYS.dt.to_period("W").dt.start_time, lambda c: c.dt.dayofweek == 0),
    "firsts": (MONTHS.dt.start_time, lambda c: c.dt.is_month_start),
    "ends of quarters": (
        pd.Series(pd.date_range("1950", periods=ROWS, freq="QE")),
        lambda c: c.dt.is_quarter_end,
    ),
    "periods": (MONTHS, lambda c: c.dt.year > 1900),
    "date objects": (DAYS.dt.date, of_type(datetime.date)),
    "old dates": (DAYS.dt.date.map(lambda d: d.replace(d.year - 800)), of_type(datetime.date)),
    "datetime objects": (
        pd.Series(pd.DatetimeIndex(MINUTES).to_pydatetime(), dtype=object),
        of_type(datetime.datetime),
    ),
    "time objects": (MINUTES.dt.time, lambda c: c.map(lambda time: time.second == 0)),
    "durations": (SPANS, lambda c: (c >= pd.Timedelta(0)) & (c.dt.seconds % 60 == 0)),
    "Arrow dates": (DAYS.dt.date.astype(pd.ArrowDtype(pa.date32())), lambda c: c.dt.year > 2000),
    "Arrow moments": (
        MINUTES.dt.tz_localize("UTC").astype(pd.ArrowDtype(pa.timestamp("s", "UTC"))),
        lambda c: c.dt.second == 0,
    ),
    "ISO": written("%Y-%m-%d"),
    "ISO with Z": written("%Y-%m-%dT%H:%M:%SZ"),
    "ISO with an offset": written("%Y-%m-%d %H:%M:%S+05:30"),
    "day first": written("%d/%m/%Y"),
    "month first": written("%m/%d/%Y %I:%M %p"),
    "named months": written("%d %b %Y"),
    "months": written("%Y-%m", MONTHS.dt.start_time),
    "times": written("%H:%M"),
    "string dtype": (DAYS.dt.strftime("%d.%m.%Y").astype("string"), lambda c: c.str.len() == 10),
    "no zeros": (
        DAYS.map(lambda d: f"{d.month}/{d.day}/{d.year}"),
        lambda c: ~c.str.contains(r"\b0"),
    ),
    "three decimals": (
        MILLIS.dt.strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3],
        lambda c: c.str.len() == 23,
    ),
    "integers": (
        DAYS.dt.strftime("%Y%m%d").astype("Int64"),
        lambda c: pd.to_datetime(c.astype(str), format="%Y%m%d").notna(),
    ),
    "floats": (MONTHS.dt.strftime("%Y%m").astype(float), lambda c: (c % 100).between(1, 12)),
}


def with_gaps(cells, every=5):
    return pd.Series(cells).mask(np.arange(len(cells)) % every == 0)


def completed(plan, spread=1.5):
    """The table that comes of draws which owe nothing to a model."""
    table, rng = plan.table, np.random.default_rng(1)
    codes = rng.integers(0, table.levels, table.codes.shape) if table.levels else table.codes
    cells = table.decode(codes, rng.normal(0, spread, table.values.shape))
    return CompletedTables.checked(plan, [Draw(cells, {})])[0]


def seasons(data, model=None):
    helpers = plan_for(data, model).table.helpers.values()
    return [each for each in helpers if isinstance(each, Season)]


def stays(rows=200):
    rng = np.random.default_rng(2)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1400, rows), "D")
    end = start + pd.to_timedelta(rng.integers(0, 60, rows), "D")
    heat = 10 - 10 * np.cos(2 * np.pi * start.dayofyear / 365) + rng.normal(size=rows)
    return pd.DataFrame({"start": start, "end": end, "heat": heat, "ward": np.arange(rows) % 2})


@pytest.mark.parametrize("name", FORMS)
def test_dates_come_back_in_their_own_dtype_format_and_precision(name):
    cells, passes = FORMS[name]
    data = pd.DataFrame({"when": with_gaps(cells), "x": X})
    plan = plan_for(data)
    table = completed(plan)
    assert plan.table.kinds == {"when": "date", "x": "continuous"}
    assert_keeps_promises(data, [table])
    assert passes(table.when).all()
    assert table.when[::5].nunique() > 10
    dates = plan.table.dates["when"]
    assert list(dates.cells(dates.days(cells), cells)) == list(cells)


@pytest.mark.parametrize(
    "columns", [[0, 1], pd.MultiIndex.from_product([["a"], ["b", "c"]], names=["i", "j"])]
)
def test_the_columns_labels_are_kept(columns):
    data = pd.DataFrame({"when": with_gaps(DAYS), "x": X}).set_axis(columns, axis=1)
    pd.testing.assert_index_equal(completed(plan_for(data)).columns, data.columns)


def test_a_few_dates_are_the_only_ones_imputed():
    waves = with_gaps(np.resize(["2020-03-02", "2020-09-17", "2021-05-30"], ROWS))
    job = job_for(pd.DataFrame({"wave": waves, "x": X}))
    assert set(completed(job.plan).wave) == set(waves.dropna())
    assert "dates written as %Y-%m-%d, to the day, as 3 levels" in job.choices


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            [f"{1 + k % 12:02}/{1 + k // 12:02}/2020" for k in range(ROWS)],
            "%d/%m/%Y or as %m/%d/%Y",
        ),
        (
            DAYS.dt.strftime("%Y-%m-%d").mask(DAYS.index == 7, "2020-02-30"),
            "rows 7 hold '2020-02-30'",
        ),
        (DAYS.dt.strftime("%d/%m/%y"), "no known dates"),
    ],
)
def test_doubtful_dates_pass_through_and_cannot_be_declared(cells, message):
    data = pd.DataFrame({"when": with_gaps(cells), "x": X})
    assert "no one certain format" in job_for(data).cautions[0]
    with pytest.raises(ix.DataError, match=message):
        plan_for(data, kinds={"when": "date"})


def test_other_kinds_and_other_numbers_are_no_dates():
    numbers = FORMS["integers"][0]
    data = pd.DataFrame(
        {"a": with_gaps(DAYS), "b": numbers, "c": RNG.integers(19e6, 21e6, ROWS), "d": with_gaps(X)}
    )
    plan = plan_for(data, kinds={"a": "ignore", "b": "continuous"})
    assert not plan.table.dates
    assert completed(plan).a.equals(data.a)


def test_a_model_without_amounts_passes_dates_through():
    data = pd.DataFrame({"when": with_gaps(DAYS), "a": with_gaps(X > 0), "b": X > 1})
    assert completed(plan_for(data, ix.LatentClass())).when.equals(data.when)


def test_a_far_date_is_wild_and_is_named_as_it_is_written():
    data = pd.DataFrame({"when": with_gaps(DAYS.dt.date), "x": X})
    data.loc[3, "when"] = datetime.date(9999, 12, 31)
    job = job_for(data)
    assert "9999" in job.cautions[0]
    assert (completed(job.plan).when > datetime.date(2030, 1, 1)).sum() == 1


def test_only_the_seasons_that_predict_are_modelled():
    data = stays()
    assert [(each.cycle, each.steers) for each in seasons(data.drop(columns="end"))] == [
        ("month", True)
    ]
    assert not any(each.steers for each in seasons(data))  # each date fixes the other's season
    assert not seasons(data.drop(columns="heat"))
    assert [each.wave for each in seasons(data[["start", "heat"]], ix.NormalMixture())] == [
        "sine",
        "cosine",
    ]


def test_working_days_and_hours_stay_so():
    days = pd.bdate_range("2022-01-03", periods=400)
    when = days + pd.to_timedelta(RNG.integers(9 * 60, 17 * 60, 400), "min")
    data = pd.DataFrame({"when": with_gaps(when), "x": RNG.normal(size=400)})
    table = completed(plan_for(data), spread=0.5)
    assert (table.when.dt.dayofweek < 5).all()
    assert table.when.dt.hour.between(9, 16).all()


def test_rules_are_checked_in_days_whatever_the_format():
    data = pd.DataFrame({"start": ["2020-01-31", "2020-02-01"], "end": [20200201, 20200601]})
    data["at"], data["took"] = ["08:59", "09:30"], pd.to_timedelta([1, 3], "D")
    broken = {
        "start <= end": [],
        "end - start <= 90": [1],
        'start >= "2020-02-01"': [0],
        'start in ("2020-01-31")': [1],
        "end < 20200601": [1],
        'end == "2020-06-01"': [0],
        'at >= "09:00"': [0],
        "took <= 2": [1],
        'took > "36 hours"': [0],
        "end - start <= took": [1],
    }
    assert {rule: ix.Rules(rule).check(data).row.tolist() for rule in broken} == broken
    for rule in ("start >= 2020-01-01", 'start >= "01/02/2020"', "end > 5"):
        with pytest.raises(ix.RuleError, match="write one as in"):
            ix.Rules(rule).check(data)


def test_a_derived_span_solves_a_date_and_a_condition_leaves_one_blank():
    data = stays().drop(columns="heat")
    truth, data["days"] = data.end, (data.end - data.start).dt.days
    data["end"], data["start"] = with_gaps(truth), data.start.dt.strftime("%Y-%m-%d")
    assert completed(plan_for(data, derived={"days": "end - start"})).end.equals(truth)
    table = completed(plan_for(data, leave_blank={"end": 'start >= "2022-01-01"'}))
    assert table.end.isna().equals(data.end.isna() & (data.start >= "2022"))


def test_limits_and_analyses_that_cannot_take_a_date_say_so():
    data = stays().assign(end=lambda d: with_gaps(d.end))
    with pytest.raises(ix.DataError, match="unlike its limit 'heat'"):
        plan_for(data, intervals={"end": ("heat", None)})
    with pytest.raises(ix.DataError, match="derive their number of days"):
        plan_for(data, analysis=ix.Analysis("heat ~ start"))
    plan = plan_for(data, analysis=ix.Analysis("heat ~ day"), derived={"day": "start"})
    assert plan.table.kinds["start"] == "date"
    plan = plan_for(data, analysis=ix.Analysis("heat ~ . - start - end"))
    assert plan.table.kinds["start"] == "date"


def test_a_season_predicts_and_is_predicted():
    truth = stays(400)[["start", "heat"]]
    data = truth.assign(start=with_gaps(truth.start), heat=truth.heat.mask(truth.index % 5 == 1))
    table = ix.impute(data, **QUICK)[0]
    assert table.heat[1::5].corr(truth.heat) > 0.85
    assert np.cos(2 * np.pi * table.start.dt.dayofyear[::5] / 365).corr(truth.heat) < -0.75


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
def test_dates_under_rules_are_saved_extended_shifted_and_synthesized(tmp_path, brief):
    data = stays().drop(columns="ward")
    data = data.assign(
        start=with_gaps(data.start, 7), end=with_gaps(data.end.dt.strftime("%d/%m/%Y"))
    )
    rules = ix.Rules(["0 <= end - start <= 60", 'start >= "2020-01-01"'])
    settings = QUICK | {
        "rules": rules,
        "derived": {"days": "end - start"},
        "checkpoint": tmp_path / "c",
    }
    first = ix.impute(data, ix.NormalMixture(1), **settings)
    assert ix.impute(data, ix.NormalMixture(1), **settings)[0].equals(first[0])
    first.save(tmp_path / "run.zip")
    result = ix.load(tmp_path / "run.zip").extend(1, progress=False)
    new = result.impute(data.assign(end=np.nan))
    later = result.shift({"end": 5}, rows='start < "2023-01-01"')
    for table in (*result, *new, *later, *result.synthesize(copies=2)):
        end = pd.to_datetime(table.end, format="%d/%m/%Y")
        assert (end - table.start).dt.days.eq(table.days).all()
        assert table.days.between(0, 60).all()
        assert rules.check(table).empty
    assert_keeps_promises(data, [table.drop(columns="days") for table in result])
    assert later[0].days.sum() > result[0].days.sum()
    assert "50% point[end]" in result.predictive_check().index
    assert result.plot.imputed().axes
    with pytest.raises(ix.DataError, match="rows 0 hold 'soon'"):
        result.impute(data[:1].assign(end="soon"))


@pytest.mark.system
def test_the_command_line_takes_dates_in_strata_and_within_limits(tmp_path):
    data = stays().drop(columns="heat").assign(end=lambda d: with_gaps(d.end))
    data.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "job.toml").write_text(
        '[kinds]\nend = "date"\n[intervals]\nend = ["start", 2024-01-15]'
    )
    arguments = (
        f"impute {tmp_path}/in.csv --spec {tmp_path}/job.toml -o {tmp_path}/out.csv --by ward -m 2"
    )
    with pytest.raises(SystemExit, match="3"):  # so short a run has not converged
        main([*arguments.split(), "--warmup", "20", "--thin", "5"])
    tables = pd.read_csv(tmp_path / "out.csv").query("`.imp` > 0")
    assert tables.end.str.fullmatch(r"\d{4}-\d\d-\d\d").all()
    assert tables.end.between(tables.start, "2024-01-15").all()
