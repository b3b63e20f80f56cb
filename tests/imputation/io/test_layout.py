"""The table is found among titles, notes and footnotes, in text and in workbooks alike."""

import csv
import datetime
import io

import pandas as pd
import pytest

import imputax as ix
from tests.imputation.io.helpers import notes, read, workbook

PEOPLE = [["name", "age", "wage"], ["Ann", 31, 1.5], ["Bo", 45, 2.5], ["Cy", 28, 3.5]]
PAIRS = [row[:2] for row in PEOPLE]
WORDS = [["name", "town", "job"], ["Ann", "Oslo", "cook"], ["Bo", "Rome", "vet"]]
YEARS = [["country", "2019", "2020"], ["NO", 1, 2], ["SE", 3, 4]]
FACTS = [["Source", "census"], ["Year", 2020], ["Contact", "office"]]


def as_text(rows):
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()


@pytest.fixture(params=[as_text, workbook])
def save(request):
    return request.param


def assert_table(table, rows):
    assert [list(table), *table.to_numpy(object).tolist()] == rows


@pytest.mark.parametrize(
    ("above", "rows"),
    [
        ([[f"Note {number}"] for number in range(30)], PEOPLE),
        ([[f"Note {number}"] for number in range(30)], PAIRS),
        ([[f"Note {number}"] for number in range(30)], YEARS),
        (FACTS, PEOPLE),
        ([["Survey"], [], *FACTS, []], PEOPLE),
        ([[None, "a note in the second column"]], [["a", "b"], [1, 2], [3, 4]]),
        ([["People", "Amounts", None]], PEOPLE),
        ([["Survey"], ["2020"]], WORDS),
        ([["Survey"]], YEARS),
    ],
)
def test_notes_above_the_table_are_skipped(save, above, rows):
    assert_table(read(save(above + rows)), rows)


@pytest.mark.parametrize(
    ("above", "rows"),
    [
        ([["Source", "census"], ["Contact", "office"], []], PAIRS),
        ([["Source:", "census"], ["Year:", 2020]], PAIRS),
        ([["# exported", " by hand", " in 2020", " twice"]], PEOPLE),
        ([["Source:", "census"], ["Contact:", "office"], []], [row[:2] for row in WORDS]),
        ([["Title", "Survey"], ["Author", "Ann"]], [["a", "b"], [1, 2], [3, 4]]),
        ([["Survey"], ["of wages"]], [["wage"], [1.5], [2.5]]),
        (FACTS, WORDS),
        ([*FACTS, []], YEARS),
        ([[f"Note {number}"] for number in range(30)], WORDS),
        ([["Survey"], ["of wages"], []], [["wage"], [1.5], [2.5]]),
    ],
)
def test_notes_that_could_be_the_header_are_skipped_with_a_warning(save, above, rows):
    content = save(above + rows)
    with pytest.warns(ix.ImputaxWarning, match=f"row {len(above) + 1} .* is taken as the header"):
        assert_table(read(content), rows)
    assert_table(read(content, header=len(above) + 1), rows)


def test_a_doubt_that_cannot_be_settled_keeps_the_first_row_with_a_warning(save):
    with pytest.warns(ix.ImputaxWarning, match=r"row 1 .* but row 5 \('name', 'age'\) could be"):
        assert list(read(save([*FACTS[:2], ["Wave", 3], [], *PAIRS]))) == ["Source", "census"]


@pytest.mark.parametrize(
    "rows",
    [
        [["name", "age"], ["Ann", "refused"], ["Bo", 45], ["Cy", 28]],
        [["name", "age"], [], ["Ann", 31], [], ["Bo", 45]],
        [["name", None, "age"], ["Ann", "x", 31], ["Bo", "y", 45]],
        [[None, "town", "age"], ["Ann", "Oslo", "refused"], ["Bo", "Rome", 45]],
        [["Q1: name", "Q2: town"], ["Ann", "Oslo"], ["Bo", "Rome"]],
        [["#", "town"], [1, "Oslo"], [2, "Rome"]],
    ],
)
def test_a_respondent_is_not_taken_for_the_header(save, rows):
    table = read(save(rows))
    assert (table.columns[-1], len(table)) == (rows[0][-1], sum(map(bool, rows)) - 1)


def test_a_table_away_from_the_sheets_corner():
    assert_table(read(workbook([["Title"], *([None] * 4 + row for row in PAIRS)])), PAIRS)


@pytest.mark.parametrize(
    "below", [[[], ["Figures are rounded."], ["Provisional"]], [["Source: census"]], [["(3 rows)"]]]
)
def test_notes_under_the_table_are_no_respondents(save, below):
    with pytest.warns(ix.ImputaxWarning, match="taken as notes and skipped"):
        assert_table(read(save(PEOPLE + below)), PEOPLE)


def test_a_last_respondent_with_only_a_name_stays():
    assert read(workbook([*PEOPLE, ["Di Ng"]])).name.tolist()[-1] == "Di Ng"


STAFF = [["id", "age", "wage"], *([k, 30 + k, 10.25 * k] for k in range(1, 7))]


@pytest.mark.parametrize(
    "below",
    [
        [["Total", None, 215.25]],
        [["Grand total:", 33.5, 215]],
        [[], ["All", 201, 215.25]],
        [["Total", 201, 215.25], ["Mean", 33.5, 35.88]],
        [["Insgesamt", 33.5, 215.25]],
        [[None, None, 215.25]],
    ],
)
def test_rows_that_sum_up_the_others_are_no_respondents(save, below):
    with pytest.warns(ix.ImputaxWarning, match="last row .*sums up the others"):
        pd.testing.assert_frame_equal(read(save(STAFF + below)), read(save(STAFF)))


def test_totals_may_head_the_table_or_follow_a_rows_number(save):
    with pytest.warns(ix.ImputaxWarning, match="first row starts with 'Total'"):
        assert_table(read(save([STAFF[0], ["Total", 201, 215.25], *STAFF[1:]])), STAFF)
    rows = [[number or "n", *row] for number, row in enumerate([*PEOPLE, ["Total", None, 7.5]])]
    with pytest.warns(ix.ImputaxWarning, match="last row starts with 'Total'"):
        assert_table(read(save(rows)), rows[:-1])


@pytest.mark.parametrize(
    "rows",
    [
        [*PEOPLE, ["All", 50, 2.5]],
        [*PEOPLE, ["Total Energies", 50, 9.5]],
        [["knee", "age"], ["Partial", 31], ["Total", 45], ["Total", 76]],
        [["a", "b"], [1, 1], [2, 1], [3, 2]],
        [["change"], [1], [-1], [2], [-1], [1], [2]],
        [*STAFF, [7, 41, 215.25]],
    ],
)
def test_a_last_respondent_is_not_taken_for_totals(save, rows):
    assert_table(read(save(rows)), rows)


def test_totals_that_do_not_add_up_are_refused(save):
    with pytest.raises(ix.DataError, match="starts with 'Total', but its numbers are not the sums"):
        read(save([*STAFF, ["Total", None, 100]]))


LABELS = {"id": "Response ID", "age": "How old\nare you?", "wage": "What do you earn?"}
IMPORT_IDS = [f'{{"ImportId":"QID{number}"}}' for number in range(3)]


@pytest.mark.parametrize("rows", [STAFF, STAFF[:2], [STAFF[0], *WORDS[1:]]])
def test_qualtrics_rows_become_the_columns_labels(save, rows):
    table = read(save([rows[0], [*LABELS.values()], IMPORT_IDS, *rows[1:]]))
    pd.testing.assert_frame_equal(table, read(save(rows)))
    assert table.attrs["imputax_variables"] == LABELS
    assert_table(read(save([rows[0], IMPORT_IDS, *rows[1:]])), rows)


def test_one_row_of_words_above_numbers_holds_labels_unless_they_are_missing_codes(save):
    content = save([STAFF[0], [*LABELS.values()], *STAFF[1:]])
    with pytest.warns(ix.ImputaxWarning, match="taken as the columns' labels"):
        assert_table(table := read(content), STAFF)
    assert table.attrs["imputax_variables"] == LABELS
    with pytest.warns(ix.ImputaxWarning, match=r"has '\$' above numbers"):
        assert_table(read(save([STAFF[0], [None, "-", "$"], *STAFF[1:]])), STAFF)
    refusing = save([PEOPLE[0], ["Di", "refused", "unsure"], *PEOPLE[1:]])
    assert read(refusing, missing=["refused", "unsure"]).name[0] == "Di"


@pytest.mark.parametrize(
    "other",
    [
        [["Collected in 2020."], [], ["Wages are hourly."]],
        FACTS,
        [["variable", "meaning", "least"], ["age", "in years", 18], ["wage", "an hour", 0]],
    ],
)
def test_a_workbook_with_one_table_and_a_sheet_of_notes(other):
    assert_table(table := read(workbook(other, PEOPLE)), PEOPLE)
    assert "the notes in 'wave 1' are not read" in notes(table)
    assert_table(read(workbook(PEOPLE, other)), PEOPLE)


@pytest.mark.parametrize("other", [PAIRS, WORDS, [["wage"], [1.5], [2.5]]])
def test_a_second_table_is_not_taken_for_notes(other):
    with pytest.raises(ix.DataError, match="give the sheet"):
        read(workbook(PEOPLE, other))


def test_a_repeated_header_is_no_respondent(save):
    with pytest.warns(ix.ImputaxWarning, match="header is repeated in 1 skipped row$"):
        assert_table(read(save(PEOPLE + PEOPLE)), PEOPLE + PEOPLE[1:])


def test_dashes_under_the_header_that_may_be_a_respondent_get_a_warning(save):
    with pytest.warns(ix.ImputaxWarning, match="if it is a respondent, give keep_empty_rows"):
        assert read(save([["a", "b"], ["-", "-"], [1, "-"], [3, 4]])).a.tolist() == [1, 3]


def test_headings_keep_their_text():
    table = read(workbook([["score v1.0", "2.0", 2020, 1.5], [1, 2, 3, 4]]))
    assert list(table) == ["score v1.0", "2.0", "2020", "1.5"]


@pytest.mark.parametrize("gap", [None, "N/A", "refused"])
def test_midnight_and_gaps_leave_times_as_times(gap):
    moments = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 2, 9, 30)]
    clocks = [datetime.time(0), datetime.time(9, 30)]
    spans = [datetime.time(2), datetime.timedelta(hours=26)]
    late = [datetime.time(23), datetime.datetime(1900, 1, 1, 1)]  # 25:00 in the format h:mm
    rows = [[*"abcde"], *zip([1, 2], moments, clocks, spans, late, strict=True), [3] + [gap] * 4]
    table = read(workbook(rows), missing=["refused"])
    assert [dtype.kind for dtype in table.dtypes] == [*"iMOmm"]
    assert table.iloc[2, 1:].isna().all()
    assert (table.b.tolist()[:2], table.c.tolist()[:2]) == (moments, clocks)
    assert (table[["d", "e"]][:2] / pd.Timedelta(hours=1)).to_numpy().tolist() == [
        [2, 23],
        [26, 25],
    ]
