"""The store's three calls, as etcd requests."""

import os
from collections.abc import Mapping
from typing import TypeVar

import trio
from msgspec.structs import replace

from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import Rejected
from fom.store.etcd.member import OwnMember
from fom.store.etcd.messages import (
    Operation,
    Put,
    Range,
    RangeReply,
    RevisionIs,
    TransactionReply,
    Txn,
)
from fom.store.interface import Stored, StoreUnavailable, check_swap

R = TypeVar("R")

PAGE = 500
_WON, _LOST = b"+", b"-"


class EtcdStore:
    """`client` names this process: no other may use the name at the same time.

    The gateway repeats requests, yet a swap must happen once and report truly. So every swap also
    compares and rewrites the client's *receipt*, a key that holds the last swap's token and result.
    The first copy to land shuts the others out, and they read the result from the receipt.
    """

    def __init__(
        self, gateway: Gateway, cluster_id: str, client: str, own_member: OwnMember | None = None
    ) -> None:
        self.gateway = gateway
        self.own_member = own_member  # the etcd process that this node runs, if it runs one
        self._prefix = f"/goldrush/{cluster_id}/records/".encode()
        self._receipt = f"/goldrush/{cluster_id}/receipts/{client}".encode()
        self._receipt_revision = 0
        self._swapping = trio.Lock()

    async def get(self, key: str, since: int = 0) -> Stored | None:
        wanted = Range(self._key(key))
        reply = await self._call("range", wanted, RangeReply) if since else None
        if reply is None or reply.header.revision < since:
            reply = await self._latest(wanted)
        return Stored(reply.kvs[0].value, reply.kvs[0].mod_revision) if reply.kvs else None

    async def list(self, prefix: str) -> dict[str, Stored]:
        start = self._key(prefix)
        end = start + b"\xff"  # no UTF-8 text holds that byte
        found: dict[str, Stored] = {}
        page = await self._latest(Range(start, end, PAGE))
        revision = page.header.revision  # a later page's header shows the present one instead
        while True:
            for each in page.kvs:
                key = each.key.removeprefix(self._prefix).decode()
                found[key] = Stored(each.value, each.mod_revision)
            if not page.more:
                return found
            rest = Range(page.kvs[-1].key + b"\0", end, PAGE, revision)
            page = await self._call("range", rest, RangeReply)

    async def swap(
        self, expect: Mapping[str, int], write: Mapping[str, bytes | None]
    ) -> int | None:
        check_swap(expect, write)
        token = os.urandom(12)
        swap = Txn(
            compare=[RevisionIs(self._key(key), revision) for key, revision in expect.items()],
            success=[
                *(_write(self._key(key), value) for key, value in write.items()),
                _write(self._receipt, token + _WON),
            ],
            failure=[_write(self._receipt, token + _LOST)],
        )
        # The gateway's calls end by themselves, and then tell what each member said.
        deadline = trio.current_time() + self.gateway.timeout
        with trio.move_on_at(deadline) as waiting:
            await self._swapping.acquire()
        if not waiting.cancelled_caught:
            try:
                while trio.current_time() < deadline:
                    receipt = await self._once(swap, token)
                    if receipt.value.startswith(token):
                        return receipt.revision if receipt.value.endswith(_WON) else None
                    # The receipt is from an earlier run, or from a swap that landed late. It has
                    # shut out every copy of this swap, so it is safe to try again.
            finally:
                self._swapping.release()
        raise StoreUnavailable("etcd did not answer a change in time; it may have no quorum")

    async def _latest(self, wanted: Range) -> RangeReply:
        """Read the latest data, through etcd's log.

        Before 3.4.42 and 3.5.28, a leader that was frozen can answer a plain read with old data. A
        transaction that could write goes through the log, even if it takes its other branch.
        """
        read = Txn(
            compare=[],
            success=[Operation(request_range=wanted)],
            failure=[_write(self._receipt, None)],
        )
        reply = await self._call("txn", read, TransactionReply)
        return replace(reply.responses[0].response_range, header=reply.header)

    async def _once(self, swap: Txn, token: bytes) -> Stored:
        """Returns the receipt as it is afterwards."""
        guarded = Txn(
            compare=[RevisionIs(self._receipt, self._receipt_revision)],
            success=[Operation(request_txn=swap)],
            failure=[Operation(request_range=Range(self._receipt))],
        )
        reply = await self._call("txn", guarded, TransactionReply)
        ran, found = reply.responses[0].response_txn, reply.responses[0].response_range.kvs
        if ran is not None:
            receipt = Stored(token + (_WON if ran.succeeded else _LOST), reply.header.revision)
        else:
            receipt = Stored(found[0].value, found[0].mod_revision) if found else Stored(b"", 0)
        self._receipt_revision = receipt.revision
        return receipt

    async def _call(self, method: str, request: object, reply: type[R]) -> R:
        try:
            return await self.gateway.call(f"/v3/kv/{method}", request, reply)
        except Rejected as error:
            raise StoreUnavailable(f"etcd refused a request: {error}") from None

    def _key(self, key: str) -> bytes:
        return self._prefix + key.encode()


def _write(key: bytes, value: bytes | None) -> Operation:
    if value is None:
        return Operation(request_delete_range=Range(key))
    return Operation(request_put=Put(key, value))
