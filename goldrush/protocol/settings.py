"""What an operator sets per volume. It is kept in the service's record."""

import enum

import msgspec

KIND = "volume"


class Durability(enum.Enum):
    MIRRORED = "mirrored"  # in every in-sync journal before the reply, on disk within a second
    DISK = "disk"  # on every in-sync disk before the reply


class Settings(msgspec.Struct, frozen=True):
    durability: Durability = Durability.MIRRORED
    size_limit: int | None = None
    raw_size: int | None = None  # set for a raw volume
    scrub_every: float | None = 7 * 86400.0  # seconds
    owner: tuple[int, int] = (0, 0)  # the user and group that a new volume's root directory gets

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, stored: bytes) -> "Settings":
        return msgspec.msgpack.decode(stored, type=cls)
