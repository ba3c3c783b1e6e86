"""What can be chosen for one mount."""

import socket
from dataclasses import dataclass, field

from goldrush.protocol.sessions import Claim


@dataclass(frozen=True)
class Options:
    host: str = field(default_factory=socket.gethostname)  # how events and refusals name the mount
    read_only: bool = False
    timeout: float | None = None  # seconds after which a waiting call gives EIO
    writeback: bool = False  # whether changes may be answered from memory
    cache_inodes: int = 1 << 16
    cache_bytes: int = 16 << 20  # for file data that the kernel has not asked for yet
    claim: Claim = Claim.NONE
    snapshot: str = ""  # the name of the snapshot to show in place of the volume
    directory: bytes = b""  # the path of the one to show as the top
    any_directory: bool = False  # Show the one that the credential is confined to, if any.
    path: str = ""  # where it is mounted, for `goldrush clients`
    is_one_of_many: bool = False  # the process may serve hundreds of volumes
