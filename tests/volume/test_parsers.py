"""Whatever the bytes, each reader of the disk gives back what was written, or refuses."""

import errno
from itertools import islice
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from goldrush.protocol.records import BLOCK, Position
from goldrush.volume.ondisk import checksums
from goldrush.volume.ondisk.disk_io import finish
from goldrush.volume.ondisk.envelope import (
    Damaged,
    decode_envelope,
    encode_envelope,
    read_register,
    write_register,
)
from goldrush.volume.ondisk.journal import HEADER, Journal, Ring
from goldrush.volume.ondisk.layout import Control, Cursor, Head, Label, PlexId, Watermarks
from goldrush.volume.ondisk.leaves import END, Leaf, LeafStore
from goldrush.volume.ondisk.objects import Page, object_name, read_page, write_page
from tools.lib.simulator.world.disk import SimDisk, SimFolder

examples = settings(max_examples=50, deadline=None, derandomize=True, database=None)

numbers = st.integers(0, 2**64 - 1)
blobs = st.binary(max_size=40)
cursors = st.builds(Cursor, numbers, numbers, numbers, numbers)
ids = st.builds(PlexId, st.uuids().map(str), st.uuids().map(str))
registers = st.one_of(
    st.builds(
        Control, ids, damage=st.just("x" * 120), promised=numbers, running_in=st.just("b" * 36)
    ),
    st.builds(Watermarks, numbers, numbers, numbers, st.lists(numbers, max_size=16)),
    st.builds(Label, ids, cursors, numbers, blobs),
)
stored = st.one_of(
    registers,
    st.builds(Head, cursors, cursors, numbers, numbers),
    st.builds(Leaf, blobs, blobs, st.lists(blobs), st.lists(blobs)),
    st.builds(Page, numbers, st.dictionaries(blobs, blobs)),
)


def new_folder():
    return SimFolder(SimDisk(Random(0)), "", lambda: None)


@examples
@given(stored, numbers, st.integers(1, 255), st.binary())
def test_a_sealed_value_comes_back_whole_or_not_at_all(value, place, flip, noise):
    sealed = encode_envelope(value)
    at = place % len(sealed)
    assert decode_envelope(sealed + noise, type(value), "it") == value
    for harmed in (sealed[:at], sealed[:at] + bytes([sealed[at] ^ flip]) + sealed[at + 1 :], noise):
        with pytest.raises(Damaged):
            decode_envelope(harmed, type(value), "it")
    with pytest.raises(Damaged):
        decode_envelope(sealed, PlexId, "it")


@examples
@given(registers, st.sampled_from([0, 4096]), st.integers(0, 511), st.binary(max_size=600))
def test_a_register_outlives_either_of_its_copies(value, copy, at, noise):
    folder = new_folder()
    write_register(folder, "register", value, new=True)
    folder.open("register").write(copy + at, noise)
    assert read_register(folder, "register", type(value)) == value


@examples
@given(st.lists(st.tuples(blobs, blobs), min_size=1, max_size=8), numbers, numbers)
def test_a_journal_reads_back_up_to_its_first_harmed_frame(records, offset, place):
    folder, start = new_folder(), Cursor(offset >> 8, 5, 1, 0)
    ring = Ring(folder.open("journal", create=True), 1024)
    journal = Journal(ring, start, 7, 64)
    journal.allocated = ring.size  # as after a first lap
    ends = [journal.append(0, Position(1, n), *record) for n, record in enumerate(records, 1)]
    assert [((f.body, f.data), f.end) for f in ring.frames(start)] == list(
        zip(records, ends, strict=True)
    )
    harmed = start.offset + place % sum(HEADER + len(a) + len(b) for a, b in records)
    folder.disk.files["/journal"].flip(harmed % ring.size)
    assert [frame.end for frame in ring.frames(start)] == [e for e in ends if e.offset <= harmed]


@examples
@given(st.binary(max_size=300), st.integers(0, 300))
def test_noise_is_no_journal_and_no_page(noise, offset):
    folder = new_folder()
    file = folder.open(object_name(1), create=True)
    file.write(0, noise)
    assert list(Ring(file, 256).frames(Cursor(offset, 0, 0, 0))) == []
    assert read_page(folder, 1) is None


@examples
@given(st.dictionaries(blobs, st.integers(0, 3000).map(bytes), max_size=4))
def test_a_page_of_any_size_leaves_the_blocks_alone_and_is_no_other_inodes(page):
    folder = new_folder()
    folder.open(object_name(1), create=True).write(BLOCK, b"data")
    write_page(folder, 1, page, [])
    assert read_page(folder, 1) == page
    assert folder.open(object_name(1)).read(BLOCK, 9) == b"data"
    folder.rename(object_name(1), object_name(2))
    assert read_page(folder, 2) is None


keys = st.integers(0, 60).map(lambda n: b"k%d" % n)


@examples
@given(st.lists(st.dictionaries(keys, st.none() | blobs), max_size=8), keys)
def test_leaves_are_an_ordered_map_however_they_split_and_join(batches, start):
    leaves, digest = LeafStore.create(new_folder(), "db", 2)
    expected = {}
    for batch in [*batches, {b"k%d" % n: None for n in range(5, 50)}]:
        digest ^= finish(leaves.merge(batch, 80))
        expected = {key: value for key, value in (expected | batch).items() if value is not None}
        assert all(leaves.get(key) == value for key, value in batch.items())
        assert list(leaves.scan(b"", END)) == sorted(expected.items())
        following = [key for key in sorted(expected) if key >= start][:3]
        assert [key for key, _ in islice(leaves.scan(start, END), 3)] == following
    leaves.commit(Head(Cursor(0, 0, 0, 0), Cursor(0, 0, 0, 0), 0, digest))
    assert finish(leaves.verify()) == sum(
        len(key) + len(value) + 4 for key, value in expected.items()
    )


@examples
@given(st.lists(st.tuples(st.integers(0, 63), st.sampled_from([0, 1, 255, 2**63]))))
def test_equal_blocks_give_equal_rows_of_checksums_whatever_the_order(writes):
    def row_after(changes):
        row = None
        for index, value in changes:
            row = checksums.spliced(row or b"", index, value.to_bytes(8, "little"))
        return row

    filled = sorted(index for index, value in dict(writes).items() if value)
    row = row_after(writes)
    assert row == row_after((index, dict(writes)[index]) for index in filled)
    assert checksums.data_blocks(0, row or b"") == checksums.differing(0, row, None) == filled
    assert checksums.count_data(row or b"") == len(filled)
    assert [
        n for first, count in checksums.runs(filled) for n in range(first, first + count)
    ] == filled


@pytest.mark.parametrize("bad", [{0}, {4096}, {0, 4096}])
def test_a_register_outlives_one_unreadable_sector_and_reports_two(bad, monkeypatch):
    folder, value = new_folder(), PlexId("cluster", "volume")
    write_register(folder, "register", value, new=True)
    file = folder.open("register")
    assert file.size() % 4096 == 0  # the kernel would have to read a partly written page
    read = type(file).read

    def failing(self, offset, length):
        if any(offset <= sector < offset + length for sector in bad):
            raise OSError(errno.EIO, "unreadable")
        return read(self, offset, length)

    monkeypatch.setattr(type(file), "read", failing)
    if len(bad) == 1:
        assert read_register(folder, "register", PlexId) == value
    else:
        with pytest.raises(OSError, match="unreadable"):
            read_register(folder, "register", PlexId)
