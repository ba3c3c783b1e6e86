"""A mount's session: its report to each new primary, and its answers to the primary's messages."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import trio

from fom.base.timings import Timings
from fom.base.wakeup import Wakeup
from fom.client.binding import Binding, Client
from fom.client.calls import Unavailable
from fom.client.locator import ServiceLocator
from fom.machine import Machine
from fom.model.service import Service
from fom.rpc.connection import Connection, Request
from fom.rpc.dialer import Dialer
from goldrush import VERSION
from goldrush.pm.cache.chunks import Chunks
from goldrush.pm.cache.inodes import Cache
from goldrush.pm.kernel import Kernel
from goldrush.pm.options import Options
from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.pm.session.held_intents import HeldIntents
from goldrush.pm.session.inherited import InheritedChanges
from goldrush.pm.session.inode_refs import InodeRefs
from goldrush.pm.session.lease import Lease
from goldrush.pm.session.locks import HeldLocks
from goldrush.pm.session.stream import ChangeStream
from goldrush.protocol.calls import Answer, Change, SetLock
from goldrush.protocol.features import SNAPSHOTS, SUBTREES
from goldrush.protocol.records import Position
from goldrush.protocol.sessions import (
    FILES,
    AclsChanged,
    Attach,
    AttachResult,
    Claim,
    DirectoriesMoved,
    Grown,
    Offer,
    Orphaned,
    Recall,
)
from goldrush.protocol.write_behind import RecallTerm


class MountSession(Client):
    """Owns the state of one mount, and attaches it on each new connection.

    Its invariant is that nothing which was cached under one connection is used under the next. The
    caches are emptied when a connection ends, the kernel's too, and `Attach` is sent only after
    that.
    """

    def __init__(
        self,
        machine: Machine,
        timings: Timings,
        locator: ServiceLocator,
        dialer: Dialer,
        kernel: Kernel,
        options: Options,
        log: RestartLog,
    ) -> None:
        self.log = log
        self.binding = Binding(locator, dialer, FILES, timings, self, options.timeout, options.host)
        self.cache = Cache(options.cache_inodes)
        self.chunks = Chunks(options.cache_bytes)
        self.intents = HeldIntents()
        self.inode_refs = InodeRefs(kernel)
        self.locks = HeldLocks(log)
        self.lease = Lease(
            machine.clock, timings, self.binding, self.intents, self.inode_refs, self.cache
        )
        self.counts: Counter[str] = Counter()
        self.features: tuple[str, ...] = ()  # those that were on when it last attached
        self.is_watched = False  # whether the change feed was on at this mount's last change
        self.was_attached = False
        self.refusal = ""  # why the volume will never serve this mount
        self.changed = Wakeup()  # notified when those two change, or the locator learns something
        self._random = machine.random
        self._kernel = kernel
        self._options = options
        self._id = self._random.getrandbits(63)
        self._born = 0
        self._snapshot = 0  # the number of the one that `options.snapshot` names
        self._attempt = 0
        self._epoch = 0
        self._newest_seen = Position(0, 0)
        self._kernel_emptied: trio.Event | None = None
        self._serving = trio.CancelScope()
        self._stopping = False
        self.may_attach = trio.Event()  # set once the sessions of dead mounts have been ended
        self.inherited = InheritedChanges(log, self.intents)
        self._restore()
        log.sources.append(self._state)
        self.stream: ChangeStream | None = None
        if options.writeback and not options.read_only:
            self.stream = ChangeStream(log, self.binding.calls, options.timeout, self.apply_answer)

    @property
    def expiries(self) -> int:
        """How many sessions this process has lost."""
        return self.counts["expiries"]

    @property
    def secret(self) -> SessionSecret | None:
        """None until the session has begun, and once it is known to be over."""
        return SessionSecret(self._id, self._born) if self._born else None

    async def run(self) -> None:
        """Keep the session up. Returns only if the mount is refused, and then its calls fail."""
        if self.log.is_inherited:
            self._empty_kernel()
        with self._serving:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.lease.run)
                if self.stream is not None:
                    nursery.start_soon(self.stream.run)
                await self.binding.run()
        self.binding.fail(self.refusal)

    def stop(self) -> None:
        """Never attach again, once the present connection has ended."""
        self._stopping = True

    def ended(self) -> None:
        """The primary has ended the session, as it was asked to."""
        self._born = 0

    def apply_answer(self, answer: Answer) -> None:
        if (self._epoch, answer.number) > self._newest_seen:
            self._newest_seen = self.log.seen = Position(self._epoch, answer.number)
        if answer.inodes:
            self.cache.apply_answer(answer)
        if answer.watched or answer.changed:
            self.is_watched = answer.watched
        if answer.intents:
            self.intents.keep(answer.intents)

    async def handshake(self, connection: Connection, service: Service) -> None:
        await self.may_attach.wait()
        if self._kernel_emptied is not None:
            await self._kernel_emptied.wait()
        self._epoch, options = service.epoch, self._options
        if options.snapshot and not connection.knows(SNAPSHOTS.name):
            await self._give_up(
                f"{service.name} has no snapshots: its primary's release lacks them"
            )
        if options.directory and not connection.knows(SUBTREES.name):
            await self._give_up(
                f"the primary of {service.name} is too old to serve one directory; upgrade it"
            )
        while True:
            self._attempt += 1
            self.log.write(self._identity())
            attached = await connection.call(
                Attach(
                    service.epoch,
                    self._id,
                    self._born,
                    self._attempt,
                    options.host,
                    options.read_only,
                    options.claim,
                    options.cache_inodes,
                    self._newest_seen,
                    self.locks.all(),
                    snapshot_name=options.snapshot,
                    snapshot=self._snapshot,
                    path=options.path,
                    version=VERSION,
                    directory=options.directory,
                    any_directory=options.any_directory,
                )
            )
            if attached.verdict is AttachResult.ATTACHED:
                break
            if attached.verdict is AttachResult.REFUSED:
                await self._give_up(attached.reason)
            if options.claim != Claim.NONE:
                await self._give_up(f"this attachment of {service.name} expired or was taken over")
            self._start_new_session(lost=attached.verdict is AttachResult.LOST)
        self._born, self.intents.serial = attached.born, attached.serial
        self._newest_seen = max(self._newest_seen, Position(service.epoch, attached.born))
        self.log.write(self._identity())
        self.counts["attaches"] += 1
        self.features, self._snapshot = attached.features, attached.snapshot
        self.was_attached = True
        self.changed.notify()
        self.lease.renew_soon()
        self._kernel.attached()

    def handle(self, request: Request[Any]) -> None:
        message = request.message
        self.counts[type(message).__name__] += 1
        if isinstance(message, Offer):
            self.intents.accept(message.number, message.intent)
            self.log.note_intent(message.number)
            request.reply(None)
        elif isinstance(message, Recall):
            self.cache.drop(message.inos)
            self._kernel.drop(message.inos, lambda: request.reply(None))
        elif isinstance(message, Grown):
            self._kernel.grown(message.inode, lambda: request.reply(None))
        elif isinstance(message, DirectoriesMoved):
            self._kernel.directories_moved(message.inos, lambda: request.reply(None))
        elif isinstance(message, AclsChanged):
            self._kernel.acls_changed(message.inode, lambda: request.reply(None))
        elif isinstance(message, Orphaned):
            self.inode_refs.notice(message.inos, self.binding.calls)
            self.lease.renew_soon()
        elif isinstance(message, RecallTerm) and self.stream is not None:
            self.stream.recalled(message.term)

    def disconnected(self) -> None:
        if self.stream is not None:
            self.stream.close()
        if self._stopping:
            self._serving.cancel()
        self.intents.discard_standing()
        self.cache.clear()
        self.chunks.clear()
        if self.lease.end():
            self._empty_kernel()

    def _empty_kernel(self) -> None:
        self._kernel_emptied = trio.Event()
        self._kernel.drop_all(self._kernel_emptied.set)

    def _identity(self) -> notes.Identified:
        return notes.Identified(
            self._id,
            self._born,
            self._attempt,
            self._newest_seen,
            self.intents.next_number,
            self._snapshot,
        )

    def _state(self) -> Iterator[notes.Note]:
        yield self._identity()
        yield from map(notes.Raised, self.locks.all())

    def _restore(self) -> None:
        """Go on with the session of the mount's last process, if there was one."""
        for note in self.log.inherited:
            if isinstance(note, notes.Identified):
                if note.session != self._id:
                    self.locks.held.clear()
                self._id, self._born, self._attempt = note.session, note.born, note.attempt
                self._newest_seen, self.intents.next_number = note.seen, note.next_change
                self._snapshot = note.snapshot
            elif isinstance(note, notes.Seen):
                self._newest_seen = note.position
            elif isinstance(note, notes.Raised | notes.Lowered):
                self.locks.apply(note)
        self.was_attached = bool(self._born)

    async def _give_up(self, reason: str) -> None:
        self.refusal = reason
        self.changed.notify()
        if self.was_attached:
            self._kernel.session_lost(None)
        self._serving.cancel()
        await trio.sleep_forever()

    def _start_new_session(self, *, lost: bool) -> None:
        """After an expiry, fail what depended on the old session, and take a new identity.

        The old session's locks and unlinked files are gone, and nobody can tell which of its
        unanswered changes happened. If `lost`, the volume has also lost records that this mount has
        seen.
        """
        inos = {ino for ino, _, _ in self.locks.held} | self.inode_refs.take_orphans()
        calls = self.binding.calls
        for call in calls.unanswered():
            message = call.message
            in_doubt = call.was_sent and isinstance(message, Change)
            ino = message.lock.ino if isinstance(message, SetLock) else getattr(message, "ino", 0)
            if (in_doubt or lost or ino in inos) and not call.always_resend:
                calls.abandon(call, Unavailable("the session has expired"))
        for sent in self.log.changes.values():  # also those that no call stands for now
            self.log.note_in_doubt(sent)
        self.log.seen = None
        self.locks.held.clear()
        if self.stream is not None:
            inos |= self.stream.abandon()
        self._kernel.session_lost(None if lost else frozenset(inos))
        self.counts["expiries"] += 1
        self._id, self._born, self._newest_seen = self._random.getrandbits(63), 0, Position(0, 0)
