"""Everything that is sent to another release, or stored, under a name that never changes.

`python -m tests.stored.catalogue` prints today's encodings. A release that adds any keeps that
output as the next `encodings-N.json`.
"""

import json

from fom import mirrored
from fom.base.identity import Identity
from fom.client.binding import KeepAlive
from fom.ledger.records import Account, ClusterAccount
from fom.master import record_store
from fom.model.disks import DiskLabel
from fom.model.events import Event
from fom.model.records import ClusterRecord, ServiceEntry
from fom.node import local_state
from fom.protocol.health import PROBES
from fom.protocol.messages import ADMIN, DIRECTORY, PEER
from fom.rpc import frames, handshake, relay
from goldrush.drill import messages as drill_messages
from goldrush.pm.restart import notes
from goldrush.protocol import client_rows, features, feed, rows, write_behind
from goldrush.protocol.activity import ACTIVITY
from goldrush.protocol.mirroring import MIRRORING
from goldrush.protocol.quotas import boundaries
from goldrush.protocol.quotas.calls import QUOTAS
from goldrush.protocol.records import Record
from goldrush.protocol.scrub import LAST_SCRUB, SCRUBBING
from goldrush.protocol.sessions import FILES
from goldrush.protocol.settings import KIND, Settings
from goldrush.protocol.snapshots import snapshot_calls, snapshot_rows
from goldrush.reports.cluster import ClusterReport
from goldrush.reports.ledger import LedgerReport
from goldrush.volume.ondisk import checksums, envelope, journal, layout
from goldrush.volume.ondisk.leaves import Leaf
from goldrush.volume.ondisk.objects import Page
from tests.stored.shapes import Shapes

ENDPOINTS = (
    relay.RELAY,
    PEER,
    PROBES,
    DIRECTORY,
    ADMIN,
    FILES,
    MIRRORING,
    SCRUBBING,
    ACTIVITY,
    QUOTAS,
    snapshot_calls.SNAPSHOTTING,
    mirrored._PUSHES,
)
TYPES = {
    "handshake hello": handshake.Hello,
    "handshake welcome": handshake.Welcome,
    "handshake relay request": relay.RelayRequest,
    "keep-alive": KeepAlive,
    "drill request": drill_messages.Request,
    "drill answer": drill_messages.Answer,
    "store master": record_store.MasterKey,
    "store cluster": ClusterRecord,
    "store service": ServiceEntry,
    "store event": Event,
    "store ledger": ClusterAccount,
    "store ledger account": Account,
    "volume settings": Settings,
    "node state": local_state._Saved,
    "disk label": DiskLabel,
    "issued credential": Identity,
    "mirrored state": mirrored._Stored,
    "journal record": Record,
    "plex control": layout.Control,
    "plex mark": layout.Watermarks,
    "plex head": layout.Head,
    "plex label": layout.Label,
    "plex leaf": Leaf,
    "plex page": Page,
    "row inode": rows.Inode,
    "row entry": rows.Entry,
    "row totals": rows.Totals,
    "row epoch": rows.EpochStart,
    "row session": client_rows.SessionRow,
    "row boundary": boundaries.Boundary,
    "row labelling": boundaries.Labelling,
    "row term": write_behind.TermRow,
    "row grant": write_behind.GrantRow,
    "row feed": feed.FeedRow,
    "row feed head": feed.FeedHead,
    "row snapshot": snapshot_rows.Snapshot,
    "row snapshot summary": snapshot_rows.Summary,
    "row kept chunk": snapshot_rows.KeptChunk,
    "row transition": snapshot_rows.Transition,
    "row receiving": snapshot_rows.Receiving,
    "stream items": list[snapshot_calls.Item],
    "restart log": notes.Record,
    "status --json": ClusterReport,
    "availability --json": LedgerReport,
}
CONSTANTS = {
    "handshake": [handshake.MAGIC, handshake.VERSION, handshake.PREFIX.format],
    "frame": [frames.HEADER.format, frames.ONE_WAY, frames.CALL, frames.REPLY, frames.REFUSAL],
    "drill frame": [drill_messages.LENGTH.format],
    "store keys": [
        record_store.MASTER_KEY,
        record_store.CLUSTER,
        record_store.SERVICES,
        record_store.EVENTS,
    ],
    "features row": [features.FEATURES],
    "feature reservations": [*features.RESERVATIONS],
    "feature acls": [*features.ACLS],
    "feature tmpfiles": [*features.TMPFILES],
    "feature subtrees": [*features.SUBTREES],
    "boundary table": [boundaries.BOUNDARIES],
    "feature write-behind": [*features.WRITE_BEHIND],
    "write-behind tables": [write_behind.TERMS, write_behind.GRANTS],
    "feed tables": [feed.FEED, feed.FEED_HEAD],
    "feature snapshots": [*features.SNAPSHOTS],
    "snapshot tables": [
        snapshot_rows.CATALOG,
        snapshot_rows.KEPT,
        snapshot_rows.CHANGES,
        snapshot_rows.HIDDEN,
        snapshot_rows.CHUNKS,
        snapshot_rows.SUMMARY,
        snapshot_rows.STORE_END,
        snapshot_rows.TO_RECLAIM,
        snapshot_rows.RECEIVING,
    ],
    "snapshot objects": [
        snapshot_rows.STORE,
        snapshot_rows.STAGING,
        snapshot_rows.BLOCKS_PER_OBJECT,
    ],
    "volume kind": [KIND],
    "plex files": [layout.CONTROL, layout.JOURNAL, layout.MARK, layout.DATABASE, layout.LABEL],
    "envelope": [envelope.MAGIC, envelope._ENVELOPE.format],
    "journal frame": [journal._CHECKSUM.format, journal._FIELDS.format],
    "journal flags": [journal.PATCH, journal.STREAMED],
    "checksum rows": [checksums.CHECKSUMS, checksums._KEY.format, checksums.CHUNK, checksums.WIDTH],
    "row keys": [rows._ONE.format, rows._TWO.format, rows.TOTALS, LAST_SCRUB],
    "tree tables": [rows.INODES, rows.ENTRIES, rows.NAMES, rows.XATTRS, rows.ORPHANS, rows.EPOCHS],
    "client tables": [
        client_rows.SESSIONS,
        client_rows.VOIDS,
        client_rows.ENDINGS,
        client_rows.LOCK_MARKS,
    ],
}


def shapes():
    roots = dict(TYPES)
    for endpoint in ENDPOINTS:
        for side, messages in (("server", endpoint.to_server), ("client", endpoint.to_client)):
            for message in messages:
                name = f"{endpoint.name} to {side} {message.__struct_config__.tag}"
                roots[name] = message
                roots[f"{name} reply"] = frames.reply_decoder(message).type
    return Shapes(roots)


def encodings():
    constants = {name: repr(values) for name, values in CONSTANTS.items()}
    return shapes().as_json() | {"constants": constants}


def _as_lines(table):
    return ",\n".join(f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in table.items())


if __name__ == "__main__":
    parts = (f'"{name}": {{\n{_as_lines(table)}\n}}' for name, table in encodings().items())
    print("{\n" + ",\n".join(parts) + "\n}")
