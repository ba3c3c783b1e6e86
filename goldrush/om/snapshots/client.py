"""Makes an operator's calls about snapshots on whichever node is the volume's primary."""

from collections.abc import AsyncIterator, Callable, Sequence

from fom.base.errors import UserError
from fom.client.admin import Admin
from goldrush.om.primary_client import PRIMARY_WAIT_SECONDS, PrimaryClient
from goldrush.protocol.features import SNAPSHOTS
from goldrush.protocol.snapshots import snapshot_calls as calls
from goldrush.protocol.snapshots.snapshot_calls import SNAPSHOTTING, ListedSnapshot, PathChange
from goldrush.protocol.snapshots.snapshot_rows import Snapshot

MAX_NAME = 1024


class SnapshotClient(PrimaryClient):
    endpoint, feature = SNAPSHOTTING, SNAPSHOTS

    def __init__(
        self,
        admin: Admin,
        volume: str,
        random_bytes: Callable[[int], bytes],
        patience: float = PRIMARY_WAIT_SECONDS,
    ) -> None:
        super().__init__(admin, volume, patience)
        self._random_bytes = random_bytes

    def new_id(self) -> bytes:
        return self._random_bytes(16)

    async def list(self, *, with_sizes: bool = False) -> Sequence[ListedSnapshot]:
        return await self.call(calls.ListSnapshots(with_sizes))

    async def find(self, name: str) -> Snapshot:
        return (await self.find_all([name]))[0]

    async def find_all(self, names: Sequence[str]) -> Sequence[Snapshot]:
        known = {listed.snapshot.name: listed.snapshot for listed in await self.list()}
        for name in names:
            if name not in known:
                raise UserError(
                    f"{self.volume} has no snapshot {name[:100]!r}; "
                    f"see `goldrush snapshot list {self.volume}`"
                )
        return [known[name] for name in names]

    async def create(self, name: str = "") -> Snapshot:
        """With no name, it is named after the time."""
        name = name[:MAX_NAME].encode(errors="replace").decode()
        return await self.call(calls.CreateSnapshot(self.new_id(), name))

    async def delete(self, snapshot: Snapshot) -> None:
        await self.call(calls.DeleteSnapshot(snapshot.id))

    async def restore(self, snapshot: Snapshot) -> Snapshot:
        """Returns the snapshot of the state before."""
        return await self.call(calls.RestoreSnapshot(snapshot.id, self.new_id()))

    async def diff(self, base: Snapshot, target: Snapshot | None) -> AsyncIterator[PathChange]:
        """With no target, up to the present."""
        after: int | None = 0
        while after is not None:
            message = calls.DiffSnapshots(base.id, target.id if target else b"", after)
            page: calls.DiffPage = await self.call(message)
            for change in page.changes:
                yield change
            after = page.after
