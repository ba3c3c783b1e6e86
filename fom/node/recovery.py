"""A node's part in recovery: it tells what its disk holds, and moves to a new generation."""

import logging

import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.model.events import Operator
from fom.model.memory import CopyOnDisk, NodeMemory
from fom.model.orders import Note
from fom.model.service import Condition
from fom.node.disk_keeper import DiskKeeper
from fom.node.local_state import LocalState
from fom.node.plex_host import NodeContext
from fom.node.plexes import Plexes
from fom.protocol.messages import Refound, Update
from fom.rpc.generation import Generation, GenerationGuard
from fom.rpc.message import Refused
from fom.store import membership
from fom.store.interface import Store

log = logging.getLogger(__name__)

EXAMINED_AT_ONCE = 8


class NodeRecovery:
    """Invariant: a node that knows of any service enters only a generation that it helps found.

    If it meets any other newer generation, it was given up as lost, and what its disk holds has
    been replaced. Then it stops, and never starts on that disk again.
    """

    def __init__(
        self,
        context: NodeContext,
        local_state: LocalState,
        plexes: Plexes,
        store: Store,
        disk_keeper: DiskKeeper,
    ) -> None:
        self._context = context
        self._local_state = local_state
        self._plexes = plexes
        self._store = store
        self._disk_keeper = disk_keeper
        self._node = context.heartbeats.name
        self._superseded = trio.Event()
        self._refounding = trio.Lock()
        self._guard = GenerationGuard()
        self._guard.on_newer = self._meet_newer
        context.server.generation = context.dialer.generation = self._guard
        self._state_generation()

    async def run(self) -> None:
        """Wait until a newer generation is met, and then raise UserError."""
        await self._superseded.wait()
        await self._local_state.try_to_save()
        raise UserError(self._local_state.why_superseded())

    def on_update(self, update: Update) -> bool:
        """Return whether the node may act on the records that have arrived."""
        own, cluster = self._guard.own, update.cluster
        if own is not None and cluster is not None and cluster.generation > own.number:
            self._meet_newer(cluster.generation, "the master")
        self._state_generation()
        return not self._superseded.is_set()

    async def memory(self, remembered_disks: tuple[str, ...]) -> NodeMemory:
        self._disk_keeper.watch_all(remembered_disks)
        await self._disk_keeper.wait_for_stock()
        records, local_state = self._context.records, self._local_state
        copies: dict[str, CopyOnDisk] = {}
        limiter = trio.CapacityLimiter(EXAMINED_AT_ONCE)
        entries = local_state.all_entries()

        async def examine(key: str) -> None:
            async with limiter:
                if (copy := await self._examine(key)) is not None:
                    copies[key] = copy

        try:
            found = await self._context.machine.disk.list_folder(local_state.disks.first.plexes)
        except OSError as error:
            raise Refused(
                f"{self._node} cannot read its disk: {error}; repair or stop it"
            ) from None
        for disk in local_state.disks.all.values():
            if disk.is_unread:
                raise Refused(
                    f"{self._node} cannot read its disk {disk.path}: {disk.trouble}; mount it, or "
                    f"run `goldrush disk remove {self._node} {disk.path}`"
                )
        async with trio.open_nursery() as nursery:
            for key in dict.fromkeys((*found, *local_state.disks.places)):
                if key not in local_state.removing:
                    nursery.start_soon(examine, key)
        hears_master = self._context.heartbeats.master is not None
        return NodeMemory(
            records.cluster,
            tuple(entries.values()),
            copies,
            hears_master,
            local_state.prepared,
            local_state.founded,
            (*local_state.disks.all, *local_state.disks.removed_paths()),
        )

    async def prepare(self, generation: int) -> None:
        """Promise to found a generation, so that meeting it first does not stop this node."""
        self._local_state.prepared = max(self._local_state.prepared, generation)
        await self._save()

    async def refound(self, order: Refound, operator: Operator) -> None:
        cluster, context = order.cluster, self._context
        async with self._refounding:
            if cluster.generation != self._local_state.prepared:
                raise Refused("another recovery has begun; run the command again")
            if cluster.generation == self._local_state.founded:
                return
            # Once the store has been left behind, the rest must follow, whoever hangs up.
            with trio.CancelScope(shield=True):
                try:
                    await membership.refound(
                        self._store, cluster.generation, cluster.added, cluster.removed
                    )
                except (OSError, UserError) as error:
                    raise Refused(f"{self._node} cannot start a new store: {error}") from None
                self._local_state.founded = cluster.generation
                self._plexes.remember(order.entries)
                context.records.merge(Update(cluster=cluster))
                await self._save()
        gone = ", ".join(cluster.removed) or "no node"
        text = f"{self._node} begins generation {cluster.generation}, without {gone}"
        log.warning("%s", text)
        context.master_link.post(Note("", self._node, text), operator)

    async def _examine(self, key: str) -> CopyOnDisk | None:
        disks = self._local_state.disks
        if trouble := disks.places.get(key, disks.first).trouble:
            return CopyOnDisk(usable=False, unreadable=trouble)
        copy = await self._plexes.examine(key, disks.path_of(key))
        host = self._plexes.running.get(key)
        serving = host is not None and host.report().condition is Condition.SERVING
        return copy and replace(copy, serving=serving)

    def _meet_newer(self, generation: int, peer: str) -> None:
        if generation > self._local_state.prepared and not self._superseded.is_set():
            log.error("%s shows that the cluster was recovered without this node", peer)
            self._local_state.superseded_by = generation
            self._superseded.set()

    def _state_generation(self) -> None:
        cluster, local_state = self._context.records.cluster, self._local_state
        knows_services = self._context.records.entries or local_state.entries or local_state.others
        if not self._superseded.is_set() and (cluster.generation or knows_services):
            self._guard.own = Generation.proven(cluster.generation, cluster.secret)
            self._guard.secret = cluster.secret

    async def _save(self) -> None:
        try:
            await self._local_state.save()
        except OSError as error:
            raise Refused(f"{self._node} cannot write its records: {error}; make room") from None
