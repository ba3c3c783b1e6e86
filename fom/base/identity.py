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
    services: frozenset[str] | None = None  # the services that it may use; None means all
    read_only: bool = False
    serial: int = 0  # its certificate's serial number, by which it is revoked
    expires: float = float("inf")  # seconds since 1970

    def may_use(self, service: str) -> bool:
        return self.services is None or service in self.services
