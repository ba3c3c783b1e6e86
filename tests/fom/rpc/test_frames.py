import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fom.machine.linux.stream import RECORD, _records
from fom.rpc import frames
from fom.rpc.frames import HEADER, MAX_BODY, MAX_DATA, BadFrame
from fom.rpc.inbox import SMALL, Inbox
from fom.rpc.message import Message
from fom.rpc.outbox import Outbox
from tests.fom.rpc.echo import ECHO, Blob, Echo, Keep, Note

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
sizes = st.integers(0, 40) | st.integers(SMALL - 40, SMALL + 40) | st.integers(0, 3 * SMALL)
DECODER = frames.message_decoder(ECHO.to_server)


def gather(wire, steps):
    inbox, found, turn = Inbox(), [], 0
    wire = memoryview(wire)
    while wire:
        space = inbox.space()
        count = min(len(space), len(wire), steps[turn] if turn < len(steps) else len(wire))
        assert count > 0
        space[:count] = wire[:count]
        found += [(*head, bytes(data)) for *head, data in inbox.frames(count)]
        wire, turn = wire[count:], turn + 1
    return found


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2**32 - 1), sizes, sizes), max_size=6),
    st.lists(sizes.filter(bool)),
    st.randoms(use_true_random=True),
)
def test_frames_come_out_whole_however_the_bytes_are_split(shapes, steps, random):
    sent = [(kind, n, random.randbytes(a), random.randbytes(b)) for kind, n, a, b in shapes]
    wire = b"".join(HEADER.pack(k, n, len(b), len(d)) + b + d for k, n, b, d in sent)
    assert gather(wire, steps) == sent
    assert gather(wire[:-1], steps) == sent[:-1]


@seeded
@given(st.binary(max_size=200), st.lists(st.integers(1, 20)))
def test_any_bytes_are_frames_or_a_bad_frame(wire, steps):
    with contextlib.suppress(BadFrame):
        found = gather(wire, steps)
        assert sum(HEADER.size + len(body) + len(data) for *_, body, data in found) <= len(wire)


@pytest.mark.parametrize("claim", [(8, 0, 0, 0), (0, 0, MAX_BODY + 1, 0), (0, 0, 0, MAX_DATA + 1)])
def test_a_header_past_the_limits_is_refused_before_its_frame_arrives(claim):
    with pytest.raises(BadFrame):
        gather(HEADER.pack(*claim), [])


def test_data_that_was_kept_past_its_turn_cannot_be_read():
    inbox, wire = Inbox(), HEADER.pack(0, 0, 0, 4) + b"data"
    inbox.space()[: len(wire)] = wire
    ((*_, data),) = inbox.frames(len(wire))
    with pytest.raises(ValueError, match="released"):
        bytes(data)


@seeded
@given(st.sampled_from([Echo("text"), Note(70000), Blob(b"x" * 40)]), st.data())
def test_a_damaged_body_is_a_known_message_or_a_bad_frame(message, data):
    body = bytearray(frames.encode(message))
    start = data.draw(st.integers(0, len(body)))
    body[start : start + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=6))
    with contextlib.suppress(BadFrame):
        assert isinstance(frames.decode(DECODER, body), ECHO.to_server)


def test_a_message_from_a_later_version_may_have_more_fields():
    assert frames.decode(DECODER, frames.encode(["Echo", "text", {"new": 1}])) == Echo("text")


def test_a_side_with_no_messages_decodes_none():
    with pytest.raises(BadFrame):
        frames.decode(frames.message_decoder(()), frames.encode(["_Nothing"]))


def test_a_reply_has_the_type_that_its_call_declares_or_inherits():
    class Heir(Keep):
        pass

    class Listing(Message[list[Note] | None]):
        pass

    assert frames.decode(frames.reply_decoder(Listing), frames.encode([Note(1)])) == [Note(1)]
    assert frames.decode(frames.reply_decoder(Heir), frames.encode(3)) == 3
    with pytest.raises(BadFrame):
        frames.decode(frames.reply_decoder(Heir), frames.encode("three"))


@seeded
@given(st.lists(st.lists(st.binary(max_size=9), max_size=4)), st.lists(st.integers(0, 12)))
def test_the_outbox_sends_each_byte_once_as_it_was_when_added(queued, rooms):
    outbox, wire = Outbox(), bytearray()
    for parts in queued:
        mutable = [bytearray(part) for part in parts]
        outbox.add(mutable, 0)
        for part in mutable:
            part[:] = bytes(len(part))

    def send(parts):
        taken = b"".join(parts)[: rooms.pop() if rooms else None]
        wire.extend(taken)
        return len(taken)

    while outbox.size:
        outbox.flush(send)
    assert wire == b"".join(part for parts in queued for part in parts)


@seeded
@given(st.lists(sizes, max_size=6), st.randoms(use_true_random=True))
def test_parts_are_cut_into_full_tls_records(lengths, random):
    parts = [random.randbytes(length) for length in lengths]
    whole = b"".join(parts)
    expected = [whole[start : start + RECORD] for start in range(0, len(whole), RECORD)]
    assert [bytes(record) for record in _records(parts)] == expected
