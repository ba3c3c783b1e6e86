"""The changes that the master gathers for one write to the store."""

import re
from collections.abc import Mapping

from msgspec.structs import replace

from fom.master.view import ClusterView, Load, ServiceChange
from fom.model.events import Event
from fom.model.records import ClusterRecord, ServiceEntry
from fom.rpc.message import Refused
from fom.store.interface import MAX_SWAP_KEYS

# Left free for the master's key, the cluster's, and what one more decision may add.
SPARE_KEYS = 10
MAX_SERVICES = 4096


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

    def check_new_name(self, name: str) -> None:
        """Raise Refused unless there is room for another service, and it may be called this."""
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name):
            raise Refused(
                f"{name[:100]!r} is not a name; use up to 63 letters, digits, dots, hyphens "
                "and underscores, beginning with a letter or a digit"
            )
        if any(entry.service.name == name for entry in self.live.values()):
            raise Refused(f"{name} exists already; choose another name")
        if len(self.live) >= MAX_SERVICES:
            raise Refused(f"the cluster is at its limit of {MAX_SERVICES}; delete something first")

    def apply(self, change: ServiceChange, *, new_version: bool = False) -> None:
        entry = change.entry
        key = entry.service.id
        if key in self.live:
            self.load.add(self.live[key].service, -1)
        gone_from = self.live if entry.deleted else self.deleted
        old = self.live.get(key) or self.deleted.get(key)
        gone_from.pop(key, None)
        if old is not None:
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
