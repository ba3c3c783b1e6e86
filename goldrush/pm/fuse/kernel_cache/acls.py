"""Answers the kernel's requests for ACLs, and keeps its copies of them up to date.

The kernel asks for an inode's ACL after each time that it has fetched the attributes, unless the
caller owns the inode. It keeps the answer with no timeout, so no lease could cover it. Instead the
primary tells every mount of each change to an ACL. Until the volume has any, the shim answers.
"""

from goldrush.pm.fuse.kernel_cache.nodes import Nodes
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.acl import acls_of
from goldrush.protocol.rows import Inode


class KernelAcls:
    """Invariant: an ACL that the kernel gets is no older than the attributes that it has.

    Nor is it older than the last change that the primary has announced on this connection.
    """

    def __init__(self, channel: Channel, nodes: Nodes) -> None:
        self._channel = channel
        self._nodes = nodes
        # By node number, a state of the inode since which its ACLs' changes have been announced.
        self._known: dict[int, Inode] = {}
        self._shim_has_answered = True  # and so the kernel may have answers for any inode

    async def of(self, pm: ProcessManager, number: int) -> dict[bytes, bytes]:
        """An inode's ACLs. Only the first request for an inode can cost a call to the primary."""
        if not self._channel.has_acls:
            return {}
        if number not in self._known:
            self.note(self._nodes[number].ino, await pm.getattr(number))
        inode, node = self._known[number], self._nodes.get(number)
        is_newer = node is not None and node.kernel_attrs.counter > inode.counter
        return acls_of(node.kernel_attrs if node and is_newer else inode)

    def note(self, number: int, inode: Inode) -> None:
        """The kernel's node of this number has these ACLs, unless later ones are known."""
        if inode.acl or inode.default_acl:
            self._channel.note_acls()
        known = self._known.get(number)
        if known is None or known.counter < inode.counter:
            self._known[number] = inode

    def changed_elsewhere(self, inode: Inode) -> None:
        self._channel.note_acls()
        if inode.ino in self._nodes:
            self.note(inode.ino, inode)
            self._channel.drop_attributes(inode.ino)

    def forget(self, number: int) -> None:
        self._known.pop(number, None)

    def drop_all(self) -> None:
        """Changes may have been made of which this mount was not told."""
        if self._channel.has_acls:
            for number in self._nodes if self._shim_has_answered else self._known:
                self._channel.drop_attributes(number)
            self._shim_has_answered = False
        self._known = {}
