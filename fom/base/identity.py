"""Who is at the other end of a connection, as proven by its credential."""

import enum

import msgspec


class Role(enum.Enum):
    NODE = "node"
    ADMIN = "admin"
    MOUNT = "mount"


class Identity(msgspec.Struct, frozen=True):
    name: str
    role: Role
    services: frozenset[str] | None = None  # NAME or NAME/PART of those it may use; None is all
    read_only: bool = False
    serial: int = 0  # its certificate's serial number, by which it is revoked
    expires: float = float("inf")  # seconds since 1970
    squashes_root: bool = False  # A service gives its machine's root no special rights.

    def may_use(self, service: str) -> bool:
        return self.parts_of(service) != []

    def parts_of(self, service: str) -> list[str] | None:
        """The parts of a service to which it is confined, or None if it may use the whole."""
        if self.services is None or service in self.services:
            return None
        split = (each.partition("/") for each in sorted(self.services))
        return [part for name, _, part in split if name == service]
