"""How a retry is decided from its intent: the rules that make a call happen exactly once.

They keep one invariant. In the log of an intent's epoch, the first record that changes the
intent's inode after it was made is either the call that carries it, or voids it. So without a
void, the call has happened exactly if the inode changed in what is left of that epoch.
"""

from collections.abc import Iterable

from goldrush.fs import tree
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Intent
from goldrush.protocol.view import View


def has_happened(view: View, session: int, intent: Intent) -> bool:
    """Whether the call that carries an intent, which is no longer outstanding, is in the log."""
    if view.get(void_key(session, intent)) is not None:
        return False
    counter = counter_at_end(view, intent.ino, intent.epoch)
    return counter is None or has_passed(counter, intent)


def has_passed(counter: int, intent: Intent) -> bool:
    """Greater, not merely different: the intent may rest on records that the mirror never got."""
    return counter > intent.counter


def counter_at_end(view: View, ino: int, epoch: int) -> int | None:
    """An inode's counter when an epoch ended, or now if it has not. None if freed by then."""
    saved = first_ending_after(view, ino, epoch)
    if saved is not None:
        return saved
    inode = tree.find_inode(view, ino)
    return None if inode is None else inode.counter


def first_ending_after(view: View, ino: int, epoch: int) -> int | None:
    """The counter saved by the first later epoch that changed the inode, however many followed."""
    _, end = client_rows.span(client_rows.ENDINGS, ino)
    found = view.scan(client_rows.key(client_rows.ENDINGS, ino, epoch + 1), end, 1)
    return client_rows.decode_counter(found[0][1]) if found else None


def to_void(outstanding: Iterable[int], carried: int | None) -> list[int]:
    """The serials that a record voids: all on an inode that it changes, its own session's too."""
    return [serial for serial in outstanding if serial != carried]


def void_key(session: int, intent: Intent) -> bytes:
    return client_rows.key(client_rows.VOIDS, session, intent.epoch, intent.serial)
