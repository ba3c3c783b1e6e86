import json

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from goldrush.cli.commands.availability.report_files import append_reports
from goldrush.cli.main import goldrush
from goldrush.reliability.report_file import HEADER, parse_reports
from goldrush.reliability.reports import Report, System


def availability(*words):
    command = ["availability", *map(str, words)]
    return CliRunner().invoke(goldrush, command, catch_exceptions=False).stdout


@pytest.fixture
def weeks(tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    first.write_text(
        f"{HEADER}\n,a,1,d,h,true,9,0,0,0,0,0,0,0\n,a,1,d,h,true,3000000,0,0,0,0,0,0,0"
    )
    text = f"Week two\n{HEADER.upper()}\n,a,1,d,h,TRUE,3100000,10,0,0,0,0,90,0\n".replace(",", ";")
    second.write_text(text, encoding="utf-16", newline="\r\n")
    return first, second


def test_files_are_one_sequence_of_reports(weeks):
    fleet = json.loads(availability("--reports", *weeks, "--json", "--product-share", "0.5"))
    assert fleet["deltas_dropped"]["first_28_days"] == fleet["deltas_kept"] == 1
    assert fleet["clustered"]["availability"]["value"] == 0.999
    assert fleet["clustered"]["discretionary"]["value"] == 0.99995
    assert fleet["standalone"] is None


def test_the_table_says_what_was_dropped_and_why(weeks, tmp_path):
    shown = availability("--reports", *weeks, "--plot", tmp_path / "fleet.svg")
    assert "0.9990000000" in shown
    assert "1 started in the system's first 28 days" in shown
    assert "Downtime by cause" in (tmp_path / "fleet.svg").read_text()
    assert "No delta is left" in availability("--reports", weeks[0])


def test_refusals_name_the_thing(weeks):
    weeks[1].write_text(f"{HEADER}\n\n,a,1,d,h,true,soon,0,0,0,0,0,0,0")
    for words, message in [
        (["--reports", *weeks], "second.csv, line 3: total 'soon'"),
        (["--reports", weeks[0], weeks[0]], "named twice"),
        (["--reports", weeks[0], "--product-share", "40"], "--product-share cannot be 40"),
        (["--reports"], "--reports FILE"),
    ]:
        with pytest.raises(UserError, match=message):
            availability(*words)


def test_export_appends_only_to_a_file_that_its_rows_fit(weeks):
    report = Report(System("b", "1", "d", "h", True), 5, (0,) * 7)
    append_reports(weeks[0], [report])
    assert list(parse_reports(weeks[0].read_text()))[2:] == [report]
    saved = weeks[1].read_bytes()
    with pytest.raises(UserError, match="export to a new file"):
        append_reports(weeks[1], [report])
    assert weeks[1].read_bytes() == saved
