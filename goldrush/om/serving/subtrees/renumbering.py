"""Exchanges inode 1 with a directory's number, in the messages of a mount that has it as its top.

Only directories are affected, so the messages about files alone, such as locks, pass as they are.
"""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from goldrush.protocol import calls
from goldrush.protocol.calls import Answer, Intent, Named
from goldrush.protocol.feed import FeedPage, Place, ReadFeed
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.sessions import AclsChanged, DirectoriesMoved, Offer, Orphaned, Recall, Renew
from goldrush.protocol.snapshots.snapshot_rows import FIRST_LISTING_INO


class Renumbering:
    def __init__(self, top: int, may_see: Callable[[int], object]) -> None:
        """`may_see` says whether the mount may be told about a live inode."""
        pairs = [(ROOT, top), (FIRST_LISTING_INO | ROOT, FIRST_LISTING_INO | top)]
        self._other = dict(pairs) | {second: first for first, second in pairs}
        self._top = top
        self._may_see = may_see

    def incoming(self, message: Any) -> None:
        if isinstance(message, calls.Change):
            message.once.intent = message.once.intent and self._intent(message.once.intent)
        if isinstance(message, calls.Rename):
            message.new_directory = self._number(message.new_directory)
        elif isinstance(message, calls.Locate):
            message.inos = self._numbers(message.inos)
        elif isinstance(message, ReadFeed):
            message.under = self._number(message.under)
        elif isinstance(message, Renew):
            message.released = self._numbers(message.released)
        if hasattr(message, "ino"):
            message.ino = self._number(message.ino)

    def outgoing(self, value: object) -> object:
        match value:
            case Answer():
                return replace(
                    value,
                    inodes=[self._inode(each) for each in value.inodes],
                    names=[self._named(each) for each in value.names],
                    intents=[self._intent(each) for each in value.intents],
                )
            case Offer(number, intent):
                return Offer(number, self._intent(intent))
            case Recall(inos) | Orphaned(inos):
                return type(value)(self._numbers(inos))
            case DirectoriesMoved(inos):
                seen = [ino for ino in inos if ino != self._top and self._may_see(ino)]
                return DirectoriesMoved(self._numbers(seen))
            case AclsChanged(inode):
                return AclsChanged(self._inode(inode)) if self._may_see(inode.ino) else Recall([])
            case FeedPage():
                changes = [
                    replace(
                        each,
                        ino=self._number(each.ino),
                        place=self._place(each.place),
                        old_place=self._place(each.old_place),
                        replaced=self._number(each.replaced),
                    )
                    for each in value.changes
                ]
                return replace(value, changes=changes)
        return value

    def _number(self, ino: int) -> int:
        return self._other.get(ino, ino)

    def _numbers(self, inos: list[int]) -> list[int]:
        return [self._other.get(ino, ino) for ino in inos]

    def _inode(self, inode: Inode) -> Inode:
        """The top is its own parent, so that no file handle leads above it."""
        if inode.ino not in self._other and inode.parent not in self._other:
            return inode
        parent = ROOT if inode.ino == self._top else self._number(inode.parent)
        return replace(inode, ino=self._number(inode.ino), parent=parent)

    def _named(self, named: Named) -> Named:
        return Named(self._number(named.directory), named.name, self._number(named.ino))

    def _intent(self, intent: Intent) -> Intent:
        return replace(intent, ino=self._number(intent.ino))

    def _place(self, place: Place | None) -> Place | None:
        return place and replace(place, directory=self._number(place.directory))
