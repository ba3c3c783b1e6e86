from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fom.base.errors import UserError
from fom.base.units import MAX_DURATION, MAX_SIZE, format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    "text", ["10G", "10 GiB", " 10gb ", "10Gi", "10240 M", "10737418240", "10.0\u00a0G"]
)
def test_a_size_is_the_same_however_it_is_spelt(text):
    assert parse_size(text) == 10 << 30


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("500ms", 0.5), (".5", 0.5), ("0.5 S", 0.5), ("10 min", 600), ("1h 30m", 5400), ("0", 0)],
)
def test_durations_have_units_and_add_up(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "G", "-1G", "1,5G", "1.5", "10 parsecs", "nan", "9E", "1e9"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(UserError):
        parse_size(text)


@pytest.mark.parametrize("text", ["", "s", "-1", "0,5s", "1h30", "inf", "nan", "101y", "1s" * 99])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(UserError):
        parse_duration(text)


@settings(derandomize=True)
@given(st.integers(0, MAX_SIZE) | st.integers(0, 4096).map(lambda n: n << 20))
def test_a_formatted_size_reads_back(size):
    assert parse_size(format_size(size)) == size


@settings(derandomize=True)
@given(st.text() | st.text("0123456789. kmgibsh"))
def test_any_text_gives_a_value_in_range_or_a_message(text):
    with suppress(UserError):
        assert 0 <= parse_size(text) <= MAX_SIZE
    with suppress(UserError):
        assert 0 <= parse_duration(text) <= MAX_DURATION


@pytest.mark.parametrize("text", ["1M", "3 M", "1y 6M", "1mo", "2 Months"])
def test_months_are_not_taken_for_minutes(text):
    with pytest.raises(UserError, match="a month as 30d"):
        parse_duration(text, may_be_months=True)
    assert parse_duration("1m 1MIN", may_be_months=True) == 120
