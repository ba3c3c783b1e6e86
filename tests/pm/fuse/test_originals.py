from mmap import PAGESIZE

from hypothesis import given
from hypothesis import strategies as st

from goldrush.pm.fuse.kernel_cache.originals import OriginalPages, merge

SIZE = 4 * PAGESIZE
PLACES = st.sampled_from([0, 1, PAGESIZE - 1, PAGESIZE, PAGESIZE + 9, 3 * PAGESIZE, SIZE - 1, SIZE])


@given(st.lists(st.tuples(PLACES, PLACES, st.integers(0, 3))), st.integers(0, 2 * SIZE))
def test_a_remembered_page_is_always_what_the_kernel_has(steps, max_bytes):
    originals, kernel = OriginalPages(max_bytes), bytearray(b"r" * (SIZE - 5) + bytes(5))
    originals.note_read(7, 0, SIZE, bytes(kernel[:-5]))
    for one, other, value in steps:
        start, end = sorted((one, other))
        kernel[start:end] = bytes([value]) * (end - start)
        if value:
            originals.note_write(7, start, bytes(kernel[start:end]))
        else:
            originals.note_zeroed(7, start, end)
            for page in range(-(-start // PAGESIZE), end // PAGESIZE):  # dropped, and read again
                originals.note_read(7, page * PAGESIZE, PAGESIZE, b"")
    runs = list(originals.runs(7, 0, SIZE - 2))
    assert [start for start, _, _ in runs] + [SIZE - 2] == [0] + [end for _, end, _ in runs]
    for start, end, original in runs:
        assert original == kernel[start:end] or (original is None and max_bytes < SIZE * 1.1)


def test_a_merge_keeps_our_changes_and_theirs_and_their_length():
    assert merge(b"aaaaaa", b"Xa\0aaX", b"aYaYa") == b"XY\0Ya"
