"""Reference-based imputation, from tables that are drawn exactly under missing at random."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from imputax._cli.app import main
from tests.conftest import assert_keeps_promises

WEEKS = np.array([2, 4, 8, 12])
EFFECTS = {"placebo": np.zeros(4), "low": -np.r_[0.5, 1, 1.25, 1.5], "high": -np.r_[1.0, 2, 2.5, 3]}
SDS = np.r_[1, 1.2, 1.4, 1.6]
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(SDS, SDS)
NAMES = {"arm": "arm", "reference": "placebo", "groups": "patient", "time": "week"}


def conditional(means, covariance, outcomes, gaps):
    """The means and covariance of some visits, given the others."""
    slopes = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps])
    centres = means[:, gaps] + (outcomes - means)[:, ~gaps] @ slopes
    return centres, covariance[gaps][:, gaps] - covariance[gaps][:, ~gaps] @ slopes


def completed(means, covariance, outcomes, rng):
    table, are_gaps = outcomes.copy(), np.isnan(outcomes)
    for gaps in np.unique(are_gaps[are_gaps.any(1)], axis=0):
        rows = (are_gaps == gaps).all(1)
        centres, spread = conditional(means[rows], covariance, outcomes[rows], gaps)
        noise = rng.normal(size=centres.shape) @ np.linalg.cholesky(spread).T
        table[np.ix_(rows, gaps)] = centres + noise
    return table


def as_result(data, tables):
    long = pd.concat([data, *tables], keys=range(len(tables) + 1), names=[".imp", ".id"])
    return ix.Imputations.from_long(long.reset_index())


class Trial:
    """Three arms. A patient stays for none to all of the visits, and some miss the second too."""

    def __init__(self, count=8000, m=3):
        rng = np.random.default_rng(0)
        self.arms, base = rng.choice([*EFFECTS], count), rng.normal(size=count)
        self.reference = base[:, None] * np.r_[1, 0.8, 0.6, 0.4]
        self.means = self.reference + np.array([EFFECTS[arm] for arm in self.arms])
        self.outcomes = self.means + rng.multivariate_normal(np.zeros(4), COVARIANCE, count)
        self.stays = rng.choice(5, count, p=[0.05, 0.1, 0.15, 0.1, 0.6])
        self.outcomes[np.arange(4) >= self.stays[:, None]] = np.nan
        self.outcomes[(self.stays > 2) & (rng.random(count) < 0.1), 1] = np.nan
        self.draws = [completed(self.means, COVARIANCE, self.outcomes, rng) for _ in range(m)]
        known = pd.DataFrame({"patient": np.arange(count) + 100, "arm": self.arms, "base": base})
        self.rows = known.loc[known.index.repeat(4)].assign(week=np.tile(WEEKS, count))
        self.rows = self.rows.reset_index(drop=True)
        self.result = self.recorded(lambda y: y)

    def recorded(self, record, **columns):
        data, *tables = (
            self.rows.assign(y=record(each.ravel()), **columns)
            for each in (self.outcomes, *self.draws)
        )
        return as_result(data, tables)

    def moves(self, result):
        """The mean change of each patient's cell at each visit."""
        return np.mean([table.y.to_numpy().reshape(-1, 4) for table in result], 0) - np.mean(
            self.draws, 0
        )

    def after_last_visits(self, method):
        """Every patient's true moves, which depend only on the arm and the visits made."""
        kinds = pd.factorize(self.arms)[0] * 5 + self.stays
        _, examples, of_patient = np.unique(kinds, True, True)
        return np.array([self.true_moves(method, k, self.stays[k]) for k in examples])[of_patient]

    def true_moves(self, method, patient, first):
        """From the joint normals of Carpenter, Roger and Kenward, under the true parameters."""
        own, other = self.means[[patient]], self.reference[[patient]]
        gained = (own - other)[0, first - 1] * (first > 0) * (method == "increments")
        means = np.where((np.arange(4) >= first) | (method == "copy"), other + gained, own)
        gaps = np.isnan(self.outcomes[patient]) & (np.arange(4) >= first)
        new, old = (
            conditional(each, COVARIANCE, self.draws[0][[patient]], gaps)[0]
            for each in (means, own)
        )
        moves = np.zeros(4)
        moves[gaps] = (new - old)[0]
        return moves


@pytest.fixture(scope="module")
def trial():
    return Trial()


@pytest.mark.parametrize("method", ["jump", "copy", "increments"])
def test_each_method_gives_the_papers_conditional_means(trial, method):
    result = trial.result.reference_based("y", method=method, **NAMES)
    moves = trial.moves(result)
    wanted = trial.after_last_visits(method)
    np.testing.assert_allclose(moves, wanted, atol=0.15)
    is_before = np.arange(4) < trial.stays[:, None]
    assert not moves[is_before | (trial.arms == "placebo")[:, None]].any()
    assert_keeps_promises(trial.rows.assign(y=trial.outcomes.ravel()), result)


def test_events_give_a_patient_another_time_or_method(trial):
    high, has_hole = trial.arms == "high", np.isnan(trial.outcomes[:, 1])
    early = np.flatnonzero(high & (trial.stays == 3) & has_hole)[0]
    late, copying, staying, usual = np.flatnonzero(high & (trial.stays == 1))[:4]
    events = pd.DataFrame(
        {"week": [3, 12, None, None], "method": [None, "increments", "copy", "mar"]},
        pd.Index([str(100 + k) for k in (early, late, copying, staying)], name="patient"),
    )
    moves = trial.moves(trial.result.reference_based("y", events=events, **NAMES))
    cases = ("jump", early, 1), ("increments", late, 3), ("copy", copying, 1), ("jump", usual, 1)
    for method, patient, first in cases:
        wanted = trial.true_moves(method, patient, first)
        np.testing.assert_allclose(moves[patient], wanted, atol=0.15)
    assert not moves[staying].any()
    only = trial.moves(trial.result.reference_based("y", method="mar", events=events, **NAMES))
    assert np.flatnonzero(only.any(1)).tolist() == [late, copying]


def test_each_arm_may_have_its_own_reference(trial):
    moves = trial.moves(trial.result.reference_based("y", **NAMES | {"reference": {"high": "low"}}))
    assert not moves[trial.arms != "high"].any()
    lost = moves[(trial.arms == "high") & (trial.stays == 0)]
    np.testing.assert_allclose(lost.mean(0), EFFECTS["low"] - EFFECTS["high"], atol=0.15)


@pytest.mark.parametrize("cuts", [[-0.7], [-2.5, -1, 0.5]], ids=["binary", "ordinal"])
@pytest.mark.parametrize("method", ["jump", "copy"])
def test_levels_move_as_the_normal_behind_them_would(cuts, method):
    trial = Trial(1500, 3)

    def graded(y):
        codes = np.where(np.isnan(y), -1, np.digitize(y, cuts))
        return pd.Categorical.from_codes(codes, [*"abcd"][: len(cuts) + 1], ordered=len(cuts) > 1)

    result = trial.recorded(graded).reference_based("y", method=method, **NAMES)
    codes = np.array([table.y.cat.codes.to_numpy().reshape(-1, 4) for table in result])
    moves = trial.after_last_visits(method)
    before, wanted = np.digitize(trial.draws, cuts), np.digitize(trial.draws + moves, cuts)
    np.testing.assert_array_equal(codes[:, moves == 0], before[:, moves == 0])
    made, asked = ((each - before)[:, moves != 0].mean() for each in (codes, wanted))
    assert made == pytest.approx(asked, rel=0.1)


def test_neither_the_rows_order_nor_dates_for_visits_change_the_moves(trial):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.rows.week * 7, "D")
    dated = trial.recorded(lambda y: y, week=dates)
    order = np.random.default_rng(0).permutation(len(dates))
    data = dated[0].assign(y=trial.outcomes.ravel())
    shuffled = as_result(data.iloc[order], [table.iloc[order] for table in dated])
    events = pd.DataFrame({"patient": [100], "week": [pd.Timestamp("2021-01-01")]})
    result = shuffled.reference_based("y", method="increments", events=events, **NAMES)
    moves = trial.moves([table.iloc[np.argsort(order)] for table in result])
    wanted = trial.after_last_visits("increments")
    np.testing.assert_allclose(moves[1:], wanted[1:], atol=0.15)


def test_a_change_from_baseline_may_have_a_row_of_zeros_at_the_baseline(trial):
    entry = trial.rows[trial.rows.week == 2].assign(week=0, y=0.0)
    data, *tables = (
        pd.concat([trial.rows.assign(y=each.ravel()), entry], ignore_index=True)
        for each in (trial.outcomes, *trial.draws)
    )
    result = as_result(data, tables).reference_based("y", method="copy", **NAMES)
    wanted = trial.after_last_visits("copy")
    moves = trial.moves([table[: len(trial.rows)] for table in result])
    np.testing.assert_allclose(moves, wanted, atol=0.15)


def test_a_centre_that_gives_the_arm_away_is_not_adjusted_for(trial):
    result = trial.recorded(lambda y: y, centre=trial.rows.arm + (trial.rows.patient % 2).map(str))
    plain = trial.result.reference_based("y", **NAMES)
    np.testing.assert_array_equal(result.reference_based("y", **NAMES)[0].y, plain[0].y)
    with pytest.raises(ix.DataError, match="'centre' gives the arm away"):
        result.reference_based("y", covariates=["base", "centre"], **NAMES)


def test_a_bound_that_holds_the_move_back_is_not_silent(trial):
    capped = trial.recorded(lambda y: np.maximum(y, 0))
    with pytest.warns(ix.ImputaxWarning) as caught:
        capped.reference_based("y", **NAMES)
    assert any("of their move to the reference" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": "plasebo"}, "no arm 'plasebo'.*'placebo'"),
        ({"arm": "week"}, "the same in all of a patient's rows"),
        ({"arm": "group"}, "no column 'group'"),
        ({"method": "last"}, "'jump', 'copy', 'increments', 'mar', not 'last'"),
        ({"time": None}, "give groups and time"),
        ({"time": "arm"}, "have no order"),
        ({"groups": "arm"}, "several rows at one 'week'"),
        ({"covariates": ["week"]}, "one value for each patient, unlike 'week'"),
        ({"events": pd.DataFrame({"patient": [100]})}, "a column 'week', a column 'method'"),
        ({"events": pd.DataFrame({"id": [100], "week": 4})}, "no column 'patient'"),
        ({"events": pd.DataFrame({"patient": [7], "week": 4})}, "7, which is no 'patient'"),
        ({"events": pd.DataFrame({"patient": [100, 100], "week": 4})}, "twice"),
        ({"events": pd.DataFrame({"patient": [100], "week": "late"})}, "no visit 'late'"),
    ],
)
def test_a_bad_argument_is_named(trial, change, message):
    with pytest.raises(ValueError, match=message):
        trial.result.reference_based("y", **NAMES | change)


def test_tables_that_cannot_serve_are_refused(trial):
    data = trial.rows.assign(y=trial.outcomes.ravel())
    with pytest.raises(ix.DataError, match=r"1 of the patients' 32,000 visits .* expand_panel"):
        as_result(data[1:], [table[1:] for table in trial.result]).reference_based("y", **NAMES)
    with pytest.raises(ValueError, match="call reference_based first"):
        trial.result.shift({"y": 1}).reference_based("y", **NAMES)
    words = trial.recorded(lambda y: pd.cut(y, [-99, -1, 0, 99], labels=[*"abc"]).astype(object))
    with pytest.raises(ix.DataError, match="an amount, ordinal or binary"):
        words.reference_based("y", **NAMES)
    with pytest.raises(ix.DataError, match="too few"):
        as_result(data[:32], [table[:32] for table in trial.result]).reference_based("y", **NAMES)


def test_the_command_line_writes_the_same_tables(trial, tmp_path):
    source, events, output = (tmp_path / f"{name}.csv" for name in ("in", "events", "out"))
    trial.result.write(source)
    patient = 100 + np.flatnonzero((trial.arms == "high") & (trial.stays == 1))[0]
    events.write_text(f"patient,method\n{patient},mar\n")
    flags = [f"--{name}={value}" for name, value in NAMES.items()]
    flags += ["--method=copy", f"--events={events}", "-o", str(output)]
    with pytest.raises(SystemExit) as stop:
        main(["reference-based", str(source), "y", *flags])
    assert stop.value.code == 0
    wanted = trial.result.reference_based("y", method="copy", events=pd.read_csv(events), **NAMES)
    np.testing.assert_allclose(ix.Imputations.from_long(pd.read_csv(output))[0].y, wanted[0].y)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
@pytest.mark.usefixtures("brief")
def test_a_run_knows_its_visits_and_keeps_its_rules_rounding_and_derived_columns(tmp_path):
    trial = Trial(150, 1)
    data = trial.rows.assign(y=(10 * trial.outcomes.ravel()).clip(max=39).round())
    data["week"] = "week " + data.week.astype(str)
    settings = {"rules": ["y <= 40"], "derived": {"change": "y - base"}, "seed": 1}
    short = {"m": 4, "chains": 1, "warmup": 40, "thin": 3, "progress": False}
    ix.impute(data, groups="patient", time="week", **settings, **short).save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    worse = result.reference_based("y", arm="arm", reference="placebo")
    is_moved = (np.arange(4) >= trial.stays[:, None]) & (trial.arms != "placebo")[:, None]
    for before, after in zip(result, worse, strict=True):
        assert after.y.max() <= 40
        np.testing.assert_allclose(after.change, after.y - after.base)
        assert after.y.equals(after.y.round())
        assert (after.y - before.y)[is_moved.ravel()].mean() > 5
        assert after.y[~is_moved.ravel()].equals(before.y[~is_moved.ravel()])
    assert "jump to reference for" in worse.summary()
    with pytest.raises(ix.DataError, match="it is derived"):
        result.reference_based("change", arm="arm", reference="placebo")


@pytest.fixture(scope="module")
def antidepressant(shared):
    """Proper imputations under the MMRM, by data augmentation."""
    rows = pd.read_csv(shared / "antidepressant.csv")
    wide = rows.pivot(index=["PATIENT", "THERAPY", "BASVAL"], columns="VISIT", values="CHANGE")
    known, outcomes, rng = wide.index.to_frame(), wide.to_numpy(float), np.random.default_rng(1)
    design = np.column_stack([np.ones(len(wide)), known.THERAPY == "DRUG", known.BASVAL])
    inverse, table, draws = np.linalg.inv(design.T @ design), np.nan_to_num(outcomes), []
    for _ in range(1000):
        effects = inverse @ design.T @ table
        errors = table - design @ effects
        covariance = stats.invwishart.rvs(len(wide) - 3, errors.T @ errors, random_state=rng)
        effects = stats.matrix_normal.rvs(effects, inverse, covariance, random_state=rng)
        draws.append(table := completed(design @ effects, covariance, outcomes, rng))
    data = wide.stack(future_stack=True).rename("CHANGE").reset_index()
    return as_result(data, [data.assign(CHANGE=each.ravel().round()) for each in draws[40::4]])


@pytest.mark.parametrize(
    ("method", "effect"), [("mar", 2.80), ("jump", 2.13), ("copy", 2.37), ("increments", 2.45)]
)
def test_the_published_trial_gives_the_likelihoods_estimates(antidepressant, method, effect):
    """Rubin's variance stays about that under missing at random, whose standard error is 1.11."""
    result = antidepressant.reference_based(
        "CHANGE", arm="THERAPY", reference="PLACEBO", method=method, groups="PATIENT", time="VISIT"
    )
    pooled = result.pool("CHANGE ~ THERAPY + BASVAL", rows="VISIT == 7").loc["THERAPY[T.PLACEBO]"]
    assert pooled.estimate == pytest.approx(effect, abs=0.1)
    assert pooled.std_error == pytest.approx(1.11, abs=0.04)
