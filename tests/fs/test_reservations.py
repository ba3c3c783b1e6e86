import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from goldrush.fs import changes, reservations, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from goldrush.protocol.records import BLOCK, blocks_in
from goldrush.protocol.view import reserved_ranges, totals_of
from tests.fs.test_rules import FILE, Memory, places

MODES = [0, KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE]
STEPS = st.tuples(st.sampled_from(["write", "truncate", *MODES]), places, places.filter(bool))


def reserved_holes(volume, file):
    ranges = reserved_ranges(volume, tree.inode_at(volume, file))
    covered = {block for each in ranges for block in range(*each)}
    return covered - {block for _, block in volume.blocks}


@pytest.mark.parametrize("max_ranges", [1, reservations.MAX_RANGES])
@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(STEPS))
def test_every_promised_block_stays_reserved_and_counted_once(max_ranges, steps):
    volume, promised = Memory(), set()
    file = volume.make(rows.ROOT, b"file", FILE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reservations, "MAX_RANGES", max_ranges)
        for step, offset, length in steps:
            end = offset + length
            if step == "write":
                volume.do(calls.Write, file, offset, data=b"x" * length)
            elif step == "truncate":
                if offset <= tree.inode_at(volume, file).size:
                    promised = {block for block in promised if block < blocks_in(offset)}
                volume.do(calls.SetAttr, file, size=offset)
            else:
                volume.do(calls.Fallocate, file, step, offset, length)
                if step & PUNCH_HOLE:
                    promised -= set(range(blocks_in(offset), end // BLOCK))
                else:
                    promised |= set(range(offset // BLOCK, blocks_in(end)))
            promised -= {block for _, block in volume.blocks}
            holes, inode = reserved_holes(volume, file), tree.inode_at(volume, file)
            assert promised <= holes
            assert inode.data_version <= inode.counter  # or the next write would repeat it
            assert len(holes) == inode.reserved == totals_of(volume).reserved
            assert len(reserved_ranges(volume, inode)) <= max_ranges
    volume.do(calls.Unlink, rows.ROOT, b"file")
    edit = Edit(volume, 2)
    changes.free_orphan(edit, file)
    volume.append(edit)
    assert (totals_of(volume).used_bytes, volume.scan(*rows.span(rows.RESERVED), 1)) == (0, [])
