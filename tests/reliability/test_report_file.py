import csv
import io
from datetime import UTC, datetime

import pytest

from goldrush.reliability.report_file import HEADER, format_reports, parse_reports
from goldrush.reliability.reports import Report, System

ROWS = [
    HEADER.split(","),
    ["2030-02-01T00:00:00Z", "a", "v2", "x.example", "h", "true", "2500000", *"000000", "1.5"],
    ["2030-02-08T00:00:00Z", "b", "v2", "x.example", "h", "false", "3100000", "1234", *"000000"],
]
REPORTS = [
    Report(System("a", "v2", "x.example", "h", True), 2_500_000, (0, 0, 0, 0, 0, 0, 1.5)),
    Report(System("b", "v2", "x.example", "h", False), 3_100_000, (1234, 0, 0, 0, 0, 0, 0)),
]


def saved(rows=ROWS, delimiter=",", cells=None, **options):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", **options)
    writer.writerows([[(cells or {}).get(cell, cell) for cell in row] for row in rows])
    return text.getvalue()


FORMS = {
    "clean": saved(),
    "semicolons": saved(delimiter=";"),
    "tabs": saved(delimiter="\t"),
    "separator line": "sep=;\n" + saved(delimiter=";"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "spaces": saved().replace(",", " , "),
    "headings": saved([[name.replace("_", " ").title() for name in ROWS[0]], *ROWS[1:]]),
    "column order": saved([row[::-1] for row in ROWS]),
    "more columns": saved([["", *row, "note", ""] for row in ROWS]),
    "title and blank rows": saved([["Fleet, by week"], [], ROWS[0], [""] * 14, *ROWS[1:], []]),
    "joined files": saved(ROWS[:2]) + saved([ROWS[0][::-1], ROWS[2][::-1]]),
    "dates": saved(cells={ROWS[1][0]: "1/2/30 0:00", ROWS[2][0]: "Feb 8, 2030"}),
    "truth": saved(cells={"true": "TRUE", "false": "No"}),
    "thousands": saved(cells={"2500000": "2,500,000", "1234": "1,234"}),
    "german": saved(delimiter=";", cells={"1.5": "1,5", "3100000": "3.100.000", "1234": "1.234"}),
    "french": saved(delimiter=";", cells={"1.5": "1,50", "1234": "1\u202f234"}),
    "exponent": saved(cells={"1234": "1.234E+03"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_the_same_however_it_was_saved(form):
    assert list(parse_reports(FORMS[form])) == REPORTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "empty"),
        ("a,b\n1,2\n", "line 1: no header"),
        (saved(ROWS[:1]), "no reports"),
        ("Title\n" + saved(cells={"power": "mains"}), "line 2: the header lacks power"),
        (saved([[*row, row[-1]] for row in ROWS]), "line 1: two columns are named likely_power"),
        (saved([*ROWS, ROWS[1][:9]]), "line 4: it has 9 cells"),
        (saved().replace("1.5", "1,5"), "line 2: it has 15 cells"),
        (saved(cells={"false": "maybe"}), "line 3: clustered is 'maybe'"),
        (saved(cells={"b": ""}), "line 3: system_id is empty"),
        (saved(cells={"1234": ""}), "line 3: disk '' is empty"),
        (saved(cells={"1234": "-4"}), "line 3: disk '-4' is not a count"),
        (saved(cells={"1234": "nan"}), "line 3: disk 'nan' is not a count"),
        (saved(cells={"1234": "1e999"}), "line 3: .* over the limit"),
        (saved(cells={"2500000": "2.5E+06"}), "line 2: total .* lost its last digits"),
        (saved(cells={"1234": "2,5"}), "line 3: .* the file's decimal mark"),
        (saved(delimiter=";", cells={"1.5": "1.500"}), "line 2: .* or a thousands separator"),
        (saved() + '"' + "x" * 200_000, "line 4: .* quote"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_is_refused_by_line_and_cause(text, message):
    with pytest.raises(ValueError, match=message):
        list(parse_reports(text))


def test_reports_are_written_in_the_form_that_is_read():
    assert HEADER + "\n" + format_reports(REPORTS[1:], datetime(2030, 2, 8, tzinfo=UTC)) == saved(
        [ROWS[0], ROWS[2]]
    )


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "a;=1", 'a",=1'])
def test_no_written_cell_is_a_formula(name):
    report = Report(System(name, name, name, name, True), 1, (0,) * 7)
    text = format_reports([report], datetime.now(UTC))
    for delimiter in ",;\t":
        cells = next(csv.reader([text], delimiter=delimiter))
        assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
