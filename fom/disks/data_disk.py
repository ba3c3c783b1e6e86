"""One data directory of a node: its label, its subdirectories and its present state."""

from pathlib import Path
from random import Random

import msgspec
import trio

from fom.base.errors import UserError
from fom.base.formats import decode_stored
from fom.machine.disk import Disk
from fom.model.disks import DiskLabel, DiskRecord, DiskState

LABEL_FORMAT = 1


class DataDisk:
    """Invariant: no plex starts here unless `is_tidy`, which any trouble takes back."""

    def __init__(
        self, files: Disk, cluster_id: str, node: str, record: DiskRecord, *, first: bool
    ) -> None:
        self.path = record.path
        self.id = record.id
        self.draining = record.draining
        self.first = first
        self.folder = Path(record.path) / node
        self.plexes = self.folder / "plexes"
        self.incoming = self.folder / "incoming"  # plexes that are being copied from another disk
        self.aside = self.folder / "set-aside"  # plexes that were given up, and are not yet erased
        self.set_aside: set[str] = set()
        self.is_tidy = False  # `plexes` holds only what the map puts there
        self.was_looked_at = False  # The first check since the node started is over.
        self.may_label = False  # It is new in the config, so having no label is no trouble.
        self.trouble = ""
        self.is_missing = False
        self.sickness = ""
        self.holdup = ""  # why its draining does not go on
        self.total_bytes = self.free_bytes = self.operations_per_second = 0
        self.device: int | None = None
        self.renaming = trio.Lock()  # held while a directory enters or leaves `plexes`
        self.watching = trio.CancelScope()
        self._files = files
        self._cluster_id = cluster_id
        self._label = self.folder / "label"

    @property
    def record(self) -> DiskRecord:
        return DiskRecord(self.path, self.id, self.draining)

    @property
    def is_unread(self) -> bool:
        return not (self.first or self.id)

    @property
    def state(self) -> DiskState:
        if self.trouble:
            return DiskState.MISSING if self.is_missing else DiskState.FAILED
        if self.sickness:
            return DiskState.SICK
        return DiskState.DRAINING if self.draining else DiskState.OK

    @property
    def accepts(self) -> bool:
        """Whether it takes new plexes."""
        return self.is_tidy and self.state is DiskState.OK

    def note_trouble(self, error: OSError) -> None:
        self.trouble, self.is_tidy = error.strerror or str(error), False
        self.is_missing = isinstance(error, FileNotFoundError)

    async def check_label(self) -> str:
        """Return the label's id. Raises OSError unless this is the disk that it should be."""
        if self.first:
            return ""
        label = await self.read_label()
        if label is None:
            raise FileNotFoundError("its label is gone, so it is not mounted, or was wiped")
        if self.id not in ("", label.id):
            raise OSError("another disk is mounted there")
        return label.id

    async def read_label(self) -> DiskLabel | None:
        if (content := await self._files.read_file(self._label)) is None:
            return None
        try:
            label = decode_stored(content, DiskLabel, LABEL_FORMAT, str(self._label))
        except msgspec.DecodeError:
            raise OSError(f"{self._label} is damaged") from None
        except UserError as error:
            raise OSError(str(error)) from None
        if label.cluster_id != self._cluster_id:
            raise OSError(f"{self.folder} belongs to the cluster {label.cluster_id}")
        return label

    async def label_if_new(self, random: Random) -> None:
        if await self.read_label() is None:
            label = DiskLabel(self._cluster_id, f"{random.getrandbits(64):016x}")
            await self._files.replace_file(self._label, msgspec.msgpack.encode(label))

    async def put_aside(self, key: str) -> None:
        """Take a plex's directory out of use. It replaces an older one of the same service."""
        await self._files.remove_tree(self.aside / key)
        await self._files.rename_tree(self.plexes / key, self.aside / key)
        self.set_aside.add(key)

    async def measure(self) -> None:
        self.total_bytes, self.free_bytes = await self._files.space(self.folder)
