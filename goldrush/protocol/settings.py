"""What an operator sets per volume. It is kept in the service's record."""

import enum

import msgspec

KIND = "volume"


class Durability(enum.Enum):
    MIRRORED = "mirrored"  # in every in-sync journal before the reply, on disk within a second
    DISK = "disk"  # on every in-sync disk before the reply


class Retention(msgspec.Struct, frozen=True):
    """Which scheduled snapshots stay: the latest few, and one for so many hours, days and weeks."""

    latest: int = 1
    hours: int = 0
    days: int = 0
    weeks: int = 0

    def __str__(self) -> str:
        """As `--snapshot-keep` spells it."""
        counts = (self.hours, "h"), (self.days, "d"), (self.weeks, "w")
        parts = [f"{count}{unit}" for count, unit in counts if count]
        return ",".join(parts if parts and self.latest <= 1 else [str(self.latest), *parts])


DEFAULT_RETENTION = Retention(hours=24, days=7, weeks=4)


class Settings(msgspec.Struct, frozen=True):
    durability: Durability = Durability.MIRRORED
    size_limit: int | None = None
    raw_size: int | None = None  # set for a raw volume
    scrub_every: float | None = 7 * 86400.0  # seconds
    owner: tuple[int, int] = (0, 0)  # the user and group that a new volume's root directory gets
    snapshot_every: float | None = None  # seconds
    snapshot_keep: Retention | None = None  # None: the default with a schedule, and else all

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, stored: bytes) -> "Settings":
        return msgspec.msgpack.decode(stored, type=cls)
