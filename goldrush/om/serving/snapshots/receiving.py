"""Takes a stream in: checks that it fits the volume, stages it unseen, and has it applied."""

import trio
from msgspec.structs import replace

from fom.base.buffer import Buffer
from fom.base.units import in_units
from fom.base.wakeup import called_back
from fom.rpc.connection import Connection
from fom.rpc.message import Refused
from goldrush.fs import tree
from goldrush.fs.snapshots.delta import Delta, is_same_file
from goldrush.fs.snapshots.diff import diff_page
from goldrush.fs.snapshots.frames import BadStream, checked_items
from goldrush.fs.snapshots.history import EMPTY, PRESENT
from goldrush.fs.snapshots.view import SnapshotView
from goldrush.om.serving.snapshots import staging
from goldrush.om.serving.snapshots.catalog import Catalog
from goldrush.om.serving.snapshots.transitions import NEW_INODE_BYTES, Transitions
from goldrush.protocol import rows
from goldrush.protocol.features import KNOWN, SNAPSHOTS
from goldrush.protocol.records import BLOCK
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.snapshot_calls import (
    MAX_FRAME_BODY,
    MAX_FRAME_DATA,
    BeginReceive,
    BlocksItem,
    FinishReceive,
    InodeItem,
    Item,
    Received,
)
from goldrush.protocol.snapshots.snapshot_rows import (
    RECEIVING,
    Receiving,
    Snapshot,
    StreamHeader,
    Transition,
)
from goldrush.protocol.view import totals_of

ABANDONED_SECONDS = 60.0  # A staged stream whose sender stays away for this long is dropped.
# A stream brings its own inode numbers. This volume's own files get theirs at least this far above
# them, so that they do not meet the numbers that later streams will bring.
INO_DISTANCE = 1 << 27


class Receiver:
    """Invariant: one stream is staged at a time, and nothing of it shows before `finish`."""

    def __init__(self, catalog: Catalog, transitions: Transitions) -> None:
        self._catalog = catalog
        self._transitions = transitions
        self._state = catalog.state
        self._view = catalog.state.log.view
        self._sender: Connection | None = None

    async def begin(self, message: BeginReceive, sender: Connection) -> int:
        catalog, state, header = self._catalog, self._state, message.header
        async with catalog.turn():
            staged = kept.receiving_of(self._view)
            if staged is not None and staged.token == message.token:
                self._sender = sender
                return staged.frames
            if staged is not None and self._has_sender():
                raise Refused(f"{catalog.volume} is receiving {staged.header.name}; wait for that")
            await self._changed_since(self._check(header), force=message.force)
            await self._drop_staged()
            edit = state.new_edit()
            catalog.use(edit, SNAPSHOTS)
            edit.rows[RECEIVING] = rows.encode(Receiving(message.token, header))
            totals = totals_of(self._view)
            if totals.next_ino < header.next_ino + INO_DISTANCE:
                spread = state.host.machine.random.randrange(INO_DISTANCE)
                next_ino = state.intents.reserve_ino(header.next_ino + 2 * INO_DISTANCE + spread)
                edit.rows[rows.TOTALS] = rows.encode(replace(totals, next_ino=next_ino))
                state.intents.void_all(edit)  # They hold numbers for new inodes.
            state.append(edit)
            self._sender = sender
            catalog.changed.notify()
            return 0

    async def stage(self, index: int, body: bytes, data: Buffer, sender: Connection) -> None:
        state = self._state
        await called_back(state.log.when_room)
        staged = kept.receiving_of(self._view)
        if staged is None or sender is not self._sender or index != staged.frames:
            raise Refused("the frames that were staged are gone; send the stream again")
        try:
            if len(data) > MAX_FRAME_DATA:
                raise BadStream("a frame is too long")
            items = checked_items(body, len(data), staged.header.next_ino)
        except BadStream as error:
            raise Refused(f"the stream makes no sense: {error}") from None
        edit = state.new_edit()
        end = staging.stage(edit, staged.end, body, data)
        new_blocks = staged.new_blocks + self._blocks_for(items, staged.header) - edit.new_kept
        if (edit.new_kept + max(new_blocks, 0)) * BLOCK > state.room_for_data():
            raise Refused(
                f"{self._catalog.volume} is full after {in_units(staged.end * BLOCK)} of the "
                "stream; delete some of its snapshots, or raise its size limit"
            )
        fresh = [item for item in items if isinstance(item, InodeItem) and item.fresh]
        staged = replace(
            staged,
            frames=index + 1,
            end=end,
            reuses_inos=staged.reuses_inos or any(self._is_taken(i, staged.header) for i in fresh),
            new_inodes=staged.new_inodes + len(fresh),
            new_blocks=new_blocks,
        )
        edit.rows[RECEIVING] = rows.encode(staged)
        state.append(edit)

    async def finish(self, message: FinishReceive) -> Received:
        catalog, history = self._catalog, self._catalog.history
        async with catalog.turn():
            staged = kept.receiving_of(self._view)
            if staged and (staged.token, staged.frames) == (message.token, message.frames):
                await self._begin_applying(staged, force=message.force)
            elif history.with_id(message.id) is None:
                raise Refused("the frames that were staged are gone; send the stream again")
        snapshot = await self._transitions.outcome(message.id)
        return Received(snapshot, history.with_id(message.token))

    async def abort(self, token: bytes) -> None:
        async with self._catalog.turn_to_free():
            if (staged := kept.receiving_of(self._view)) is not None and staged.token == token:
                await self._drop_staged()

    async def drop_abandoned(self) -> None:
        """Run for as long as the epoch lasts. After a failover the sender has time to come back."""
        catalog = self._catalog
        while True:
            await catalog.changed.until(lambda: self._view.get(RECEIVING))
            sender, had_one = self._sender, self._has_sender()
            await trio.sleep(ABANDONED_SECONDS / (10 if had_one else 1))
            async with catalog.turn_to_free():
                if not had_one and self._sender is sender:
                    await self._drop_staged()

    def _has_sender(self) -> bool:
        return self._sender is not None and self._sender.is_open

    def _check(self, header: StreamHeader) -> Snapshot:
        """Refuse a stream that does not fit this volume. Returns its base."""
        catalog, volume = self._catalog, self._catalog.volume
        own_size = self._state.settings.raw_size
        if (own_size is None) != (header.raw_size is None):
            kinds = ("file", "raw") if own_size is None else ("raw", "file")
            raise Refused(f"{volume} is a {kinds[0]} volume, and the stream is of a {kinds[1]} one")
        if own_size is not None and header.raw_size is not None and own_size > header.raw_size:
            raise Refused(f"{volume} is larger than the stream's disk; receive into a new volume")
        if not 0 < header.next_ino < kept.FIRST_SNAPSHOT_INO // 2 or len(header.id) != 16:
            raise Refused("the stream makes no sense: its header is impossible")
        for name in (SNAPSHOTS.name, *header.features):
            if name not in KNOWN:
                raise Refused(f"the stream uses the feature {name[:100]!r}; upgrade this cluster")
            catalog.check_feature(KNOWN[name])
        if (same := catalog.history.with_id(header.id)) is not None:
            raise Refused(f"{volume} has the snapshot {same.name} already")
        catalog.check_room_for(header.name)
        self._transitions.check_detached()
        base = catalog.history.with_id(header.base_id) if header.base_id else EMPTY
        if base is None:
            is_named = catalog.history.named(header.base_name) is not None
            has = "has only another snapshot of that name" if is_named else "does not have it"
            raise Refused(
                f"the stream holds the changes since the snapshot {header.base_name[:200]!r}, and "
                f"{volume} {has}; send with --since a snapshot that "
                "both volumes have, or send a full stream"
            )
        return base

    async def _changed_since(self, base: Snapshot, *, force: bool) -> bool:
        """Whether the volume differs from the stream's base, which is refused without `force`."""
        catalog = self._catalog
        if base is EMPTY:
            is_raw = self._state.settings.raw_size is not None
            root = tree.inode_at(self._view, rows.ROOT)
            changed = bool(totals_of(self._view).blocks if is_raw else root.entries)
            why = f"{catalog.volume} is not empty, and a full stream would replace all that it has"
        else:
            page = diff_page(Delta(catalog.history, base, PRESENT), 0, limit=1)
            changed = bool((await catalog.run_steps(page, base)).changes)
            why = (
                f"{catalog.volume} has changed since the snapshot {base.name}, as "
                f"`goldrush snapshot diff {catalog.volume} {base.name}` shows"
            )
        if changed and not force:
            raise Refused(f"{why}; with --force its present state is snapshotted, and replaced")
        return changed

    async def _begin_applying(self, staged: Receiving, *, force: bool) -> None:
        catalog, transitions, header = self._catalog, self._transitions, staged.header
        base = self._check(header)
        if staged.reuses_inos:
            transitions.check_inos_may_be_reused()
        # A frame is freed only once it is applied, so the disk must hold one of them twice.
        one_frame = min(staged.end * BLOCK, MAX_FRAME_BODY + MAX_FRAME_DATA)
        needs = max(staged.new_blocks, 0) * BLOCK, staged.new_inodes * NEW_INODE_BYTES + one_frame
        transitions.check_space(*needs)
        if await self._changed_since(base, force=force) and base is not EMPTY:
            await transitions.check_can_go_back_to(base, *needs)
        await called_back(self._state.log.when_room)
        edit = self._state.new_edit()
        for name in header.features:  # first, because a mount learns of them when it attaches
            catalog.use(edit, KNOWN[name])
        self._state.append(edit)
        transitions.hold_calls()
        try:  # Look again, now that nothing can change.
            changed = await self._changed_since(base, force=force)
            self._check(header)
        except BaseException:
            transitions.release_calls()
            raise
        edit = self._state.new_edit()
        undo_name = catalog.unused_name("before-receive-", header.name)
        present = catalog.of_the_present(edit, undo_name, staged.token)
        target = base.number if changed else None
        transitions.begin(edit, present, Transition(present.number, target, True, changed))

    def _blocks_for(self, items: list[Item], header: StreamHeader) -> int:
        """The space that applying these items takes. The base holds on to whatever they replace."""
        history = self._catalog.history
        base = SnapshotView(history, history.with_id(header.base_id) or EMPTY)
        blocks = sum(item.count for item in items if isinstance(item, BlocksItem) and item.length)
        for item in items:
            if isinstance(item, InodeItem) and (reserved := rows.decode_inode(item.row).reserved):
                old = None if item.fresh else tree.find_inode(base, item.ino)
                blocks += max(reserved - (old.reserved if old else 0), 0)
        return blocks

    def _is_taken(self, item: InodeItem, header: StreamHeader) -> bool:
        """Whether another file has the number of the stream's new inode."""
        live = tree.find_inode(self._view, item.ino)
        if live is None or item.ino == rows.ROOT:
            return False
        # Files from before birth times were stored can be told apart only within one history.
        is_known = bool(live.btime or header.base_id)
        return not (is_known and is_same_file(live, rows.decode_inode(item.row)))

    async def _drop_staged(self) -> None:
        state, self._sender = self._state, None
        while (staged := kept.receiving_of(self._view)) is not None:
            edit = state.new_edit()
            first = staging.free_staged(edit, staged.first, staged.end)
            left = replace(staged, token=b"", first=first)
            edit.rows[RECEIVING] = rows.encode(left) if first < staged.end else None
            state.append(edit)
            await called_back(state.log.when_room)
