"""The parts of etcd's JSON gateway that we use.

Bytes travel as base64 and 64-bit numbers as strings. A zero or false field is left out.
"""

import msgspec


class Sent(msgspec.Struct, omit_defaults=True):
    pass


class Range(Sent):
    key: bytes
    range_end: bytes = b""
    limit: int = 0
    revision: int = 0


class Put(Sent):
    key: bytes
    value: bytes


class RevisionIs(msgspec.Struct):
    key: bytes
    mod_revision: int  # that of an absent key is 0
    target: str = "MOD"
    result: str = "EQUAL"


class Operation(Sent):
    request_range: Range | None = None
    request_put: Put | None = None
    request_delete_range: Range | None = None
    request_txn: "Txn | None" = None


class Txn(Sent):
    compare: list[RevisionIs]
    success: list[Operation]
    failure: list[Operation]


class AddMember(Sent):
    peer_urls: list[str] = msgspec.field(name="peerURLs")
    is_learner: bool = msgspec.field(name="isLearner")


class OneMember(Sent):
    id: str = msgspec.field(name="ID")


class MoveLeader(Sent):
    target_id: str = msgspec.field(name="targetID")


class Header(msgspec.Struct):
    revision: int = 0
    member_id: str = ""


class EtcdReply(msgspec.Struct):
    header: Header = msgspec.field(default_factory=Header)


class KeyValue(msgspec.Struct):
    key: bytes
    mod_revision: int
    value: bytes = b""


class RangeReply(EtcdReply):
    kvs: list[KeyValue] = []
    more: bool = False


class OperationReply(msgspec.Struct):
    response_range: RangeReply = msgspec.field(default_factory=RangeReply)
    response_txn: "TransactionReply | None" = None


class TransactionReply(EtcdReply):
    succeeded: bool = False
    responses: list[OperationReply] = []


class Peer(msgspec.Struct):
    """A member, as the peers' own `/members` page lists it."""

    peer_urls: list[str] = msgspec.field(name="peerURLs")
    # Empty until it has first run as part of a quorum.
    client_urls: list[str] = msgspec.field(name="clientURLs", default_factory=list)
    is_learner: bool = msgspec.field(name="isLearner", default=False)


class ListedMember(Peer):
    """A member, as the gateway lists it."""

    id: str = msgspec.field(name="ID", default="")


class MembersReply(EtcdReply):
    members: list[ListedMember] = []


class StatusReply(EtcdReply):
    leader: str = ""


class ErrorReply(msgspec.Struct):
    message: str = ""
