import errno

import pytest

from goldrush.drill.audit import audit_lines, audit_names
from goldrush.drill.layout import format_line
from goldrush.drill.messages import Promised
from goldrush.drill.tally import MAX_FINDINGS, Harm
from goldrush.drill.work import diagnose


def counts(tally):
    return tally.errors, tally.lost, tally.doubled


def lines(*numbers):
    return [format_line(0, number) for number in numbers]


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        pytest.param(lines(0, 1, 2), (0, 0, 0), id="whole"),
        pytest.param(lines(1), (0, 2, 0), id="missing"),
        pytest.param(lines(0, 1, 1, 2, 1), (0, 0, 2), id="repeated"),
        pytest.param(lines(0, 2, 1), (1, 0, 0), id="reordered"),
        pytest.param(lines(0, 1, 2, 3), (1, 0, 0), id="invented"),
        pytest.param([*lines(0, 1), format_line(0, 2)[:-1]], (1, 1, 0), id="torn"),
        pytest.param([*lines(0, 1), b"0 2" + format_line(0, 1)[3:]], (1, 1, 0), id="spliced"),
        pytest.param([*lines(0, 1, 2), format_line(7, 0)], (1, 0, 0), id="stranger"),
    ],
)
def test_each_line_must_be_there_once_whole_and_in_order(found, expected):
    assert counts(audit_lines(found, [Promised(0, lines=3, names=[])])) == expected


def test_a_failed_append_may_be_there_once_or_not_at_all():
    promises = [Promised(0, lines=3, failed_lines=[1], names=[])]
    assert counts(audit_lines(lines(0, 2), promises)) == (0, 0, 0)
    assert counts(audit_lines(lines(0, 1, 2), promises)) == (0, 0, 0)
    assert counts(audit_lines(lines(0, 1, 1, 2), promises)) == (0, 0, 1)


def test_a_worker_that_hung_answers_only_for_what_it_reported():
    promises = [Promised(0, lines=2)]
    assert counts(audit_lines(lines(1, 2, 3), promises)) == (0, 1, 0)
    assert counts(audit_names(["w0-9-file"], promises)) == (0, 0, 0)


def test_a_name_too_few_or_too_many_is_a_lost_call():
    promises = [Promised(0, names=["w0-9-file", "w0-9-folder"])]
    assert counts(audit_names(["lines", "w0-9-file", "w0-3-folder"], promises)) == (0, 2, 0)


def test_findings_are_bounded_and_counts_are_not():
    tally = audit_lines(lines(0) * 1000, [Promised(0, lines=1, names=[])])
    assert (tally.doubled, len(tally.findings)) == (999, MAX_FINDINGS)


@pytest.mark.parametrize(
    ("code", "present", "harm"),
    [
        (errno.EEXIST, {"file", "link"}, Harm.DOUBLED),
        (errno.ENOENT, set(), Harm.LOST),
        (errno.EIO, {"file"}, Harm.ERROR),
        (errno.EIO, {"file", "link"}, Harm.ERROR),
    ],
)
def test_the_names_left_by_a_failed_link_tell_what_went_wrong(code, present, harm):
    assert diagnose(OSError(code, ""), {"file"}, {"file", "link"}, present) is harm
