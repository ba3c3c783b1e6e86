"""Which mirrors a commit waits for, which are connected, and which are sent new records."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol

from fom.base.buffer import Buffer
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.rules import MirrorProgress
from goldrush.protocol.mirroring import AppendRecord


class Outlet(Protocol):
    """A place to which new records are sent, beside the primary's own journal."""

    def forward(self, message: AppendRecord, data: Buffer) -> None: ...

    def has_room(self) -> bool: ...


class MirrorSetListener(Protocol):
    """The primary's log, which may be able to answer waiting calls after a change."""

    def advance(self) -> None: ...

    def reconsider(self) -> None: ...


class MirrorSet:
    """The primary's mirrors in one epoch. Only this class changes the three collections.

    Invariant: `ack_set` holds every mirror that the store shows in sync, or may come to show so
    through a request that is under way. The master promotes only those, so every mirror that can
    be promoted has every committed record. A mirror is therefore added before the primary asks
    to admit it, and removed only after the store shows it out of sync.
    """

    def __init__(self, log: MirrorSetListener) -> None:
        # The mirrors that must acknowledge each commit and give each read lease.
        self.ack_set: Sequence[MirrorProgress] = ()
        # The connections that have finished their handshake, by node.
        self.links: Mapping[str, MirrorLink] = {}
        # Where each new record is sent.
        self.outlets: Sequence[Outlet] = ()
        self._log = log

    def require(self, mirror: MirrorProgress, *, confirmed_in_sync: bool) -> None:
        """From now on, commits and read leases wait for this mirror."""
        mirror.confirmed_in_sync = confirmed_in_sync
        self.ack_set = (*self.ack_set, mirror)

    def confirm(self, mirror: MirrorProgress, *, in_sync: bool) -> None:
        """Say whether a mirror of the ack set is there to stay. See `rules.waits_for_own_disk`."""
        mirror.confirmed_in_sync = in_sync
        self._log.reconsider()

    def release(self, mirror: MirrorProgress) -> None:
        """Stop waiting for a mirror that can no longer be promoted."""
        mirror.confirmed_in_sync = False
        self.ack_set = tuple(each for each in self.ack_set if each is not mirror)
        self._log.reconsider()

    def connect(self, link: MirrorLink) -> None:
        self.links = {**self.links, link.mirror.node: link}
        self._log.advance()

    def disconnect(self, link: MirrorLink) -> None:
        """The mirror stays in the ack set, so commits wait until it is back or released."""
        self.links = {node: each for node, each in self.links.items() if each is not link}
        self._remove_outlet(link)
        self._log.advance()

    def stream_to(self, outlet: Outlet) -> None:
        """Send it every record from now on. For a link, that lasts until `disconnect`."""
        self.outlets = (*self.outlets, outlet)

    @contextmanager
    def streaming_to(self, outlet: Outlet) -> Iterator[None]:
        self.stream_to(outlet)
        try:
            yield
        finally:
            self._remove_outlet(outlet)

    def _remove_outlet(self, outlet: Outlet) -> None:
        self.outlets = tuple(each for each in self.outlets if each is not outlet)
