"""An operator's calls about quotas. Each can be repeated after a failover."""

from typing import Annotated

import msgspec

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message
from goldrush.protocol.calls import Name

KEEP = -1  # in place of a limit: leave it as it is
Limit = Annotated[int, msgspec.Meta(ge=KEEP, le=(1 << 63) - 1)] | None  # None is no limit


class ListedQuota(msgspec.Struct, frozen=True):
    path: bytes  # from the volume's top, beginning with a slash
    used_bytes: int
    files: int
    max_bytes: int | None
    max_files: int | None
    counting: bool = False  # Its usage may not be complete yet.


class ListQuotas(Message[list[ListedQuota]]):
    pass


class SetQuota(Message[ListedQuota]):
    """It is answered once all that the directory holds has been counted."""

    path: Name
    max_bytes: Limit
    max_files: Limit


QUOTAS = Endpoint("quotas", frozenset({Role.ADMIN}), to_server=(ListQuotas, SetQuota))
