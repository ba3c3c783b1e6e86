from hypothesis import given
from hypothesis import strategies as st

from goldrush.pm.fuse.kernel_cache import offsets
from goldrush.pm.fuse.kernel_cache.offsets import ListingOffsets

# Few prefixes, the lowest and the highest among them, so that most cookies share theirs.
PREFIXES = st.sampled_from([0, 1, 77, (1 << 30) - 1])
COOKIES = st.builds(lambda high, low: (high << 32) + low + 3, PREFIXES, st.integers(0, 2**32 - 1))


def listed(table, cookies):
    following = [*cookies[1:], None]
    return [table.offset_of(*pair) for pair in zip(cookies, following, strict=False)]


@given(st.sets(COOKIES))
def test_a_listing_resumes_exactly_after_any_entry_by_a_31_bit_offset(unordered):
    table, cookies = ListingOffsets(), sorted(unordered)
    given_out = listed(table, cookies)
    assert len(set(given_out)) == len(cookies)
    for index, offset in enumerate(given_out):
        assert 2 < offset < 1 << 31
        assert [each for each in cookies if each > table.cookie_at(offset)] == cookies[index + 1 :]


def test_with_a_full_table_offsets_are_wide_but_still_exact(monkeypatch):
    monkeypatch.setattr(offsets, "MAX_SHARED", 1)
    table = ListingOffsets()
    first, second, _ = listed(table, [10, 11, 12])
    assert first < 1 << 31 <= second
    assert (table.cookie_at(first), table.cookie_at(second)) == (10, 11)
