"""The changes that the master gathers for one write to the store."""

from collections.abc import Mapping

from msgspec.structs import replace

from fom.master.view import ClusterView, Load, ServiceChange
from fom.model.events import Event
from fom.model.records import ClusterRecord, ServiceEntry
from fom.rpc.message import Refused
from fom.store.interface import MAX_SWAP_KEYS

# Left free for the master's key, the cluster's, and what one more decision may add.
SPARE_KEYS = 10


class Transaction:
    """The records as they will be after the next write. Later decisions see the earlier ones."""

    def __init__(
        self, cluster: ClusterRecord, entries: Mapping[str, ServiceEntry], view: ClusterView
    ) -> None:
        self.view = view
        self.cluster = cluster
        self.live = {key: entry for key, entry in entries.items() if not entry.deleted}
        self.deleted = {key: entry for key, entry in entries.items() if entry.deleted}
        self.load = Load(entry.service for entry in self.live.values())
        self.changed: dict[str, ServiceEntry] = {}
        self.purged: list[str] = []
        self.events: list[Event] = []
        self._stored_cluster = cluster

    @property
    def cluster_changed(self) -> bool:
        return self.cluster is not self._stored_cluster

    @property
    def is_empty(self) -> bool:
        return not (self.changed or self.purged or self.events or self.cluster_changed)

    @property
    def is_full(self) -> bool:
        keys = len(self.changed) + len(self.purged) + len(self.events)
        return keys > MAX_SWAP_KEYS - SPARE_KEYS

    def named(self, name: str) -> ServiceEntry:
        for entry in self.live.values():
            if entry.service.name == name:
                return entry
        raise Refused(f"nothing is called {name!r}; `goldrush status` lists what there is")

    def apply(self, change: ServiceChange, *, new_version: bool = False) -> None:
        entry = change.entry
        key = entry.service.id
        if (old := self.live.pop(key, None) if entry.deleted else self.live.get(key)) is not None:
            self.load.add(old.service, -1)
            grown = new_version or entry.service != old.service
            service = replace(entry.service, version=entry.service.version + grown)
            entry = replace(entry, service=service, serial=entry.serial + 1)
        if entry.deleted:
            self.deleted[key] = entry
        else:
            self.live[key] = entry
            self.load.add(entry.service)
        self.changed[key] = entry
        if change.event is not None:
            self.events.append(change.event)
