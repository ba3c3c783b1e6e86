"""Writes what the kernel has been told into the restart log, and reads it back in a new process."""

from collections.abc import Iterator
from stat import S_IFREG

from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.coherence import NAME_TIMEOUT_SECONDS, SLACK_SECONDS
from goldrush.pm.fuse.kernel_cache.handles import Handle
from goldrush.pm.fuse.kernel_cache.nodes import Node, bind
from goldrush.pm.restart import notes
from goldrush.pm.restart.notes import Note
from goldrush.protocol.locks import execution_ino
from goldrush.protocol.rows import ROOT, Inode

_LONG_AGO = -(1 << 62)  # as a counter, so that any attributes look like another mount's change


def snapshot(cache: KernelCache) -> Iterator[Note]:
    for ino, node in cache.nodes.items():
        inode = node.kernel_attrs
        yield notes.LookedUp(ino, inode.mode, inode.target, 0, b"", node.lookups)
    for ino, node in cache.nodes.items():
        for directory, name in node.names:
            yield notes.Bound(directory.ino, name, ino)
    for handle in cache.handles.open.values():
        yield handle.as_note()
    yield from map(notes.SharedOffset, cache.offsets.shared)


def restore(cache: KernelCache, inherited: list[Note], died_at: float, lease: float) -> None:
    """Take over from a process that ended at `died_at`, with a lease of at most `lease` seconds.

    The log does not say what the kernel has cached, so we take it to have everything, and all of
    it stale.
    """
    nodes, opened = cache.nodes, {}
    for note in inherited:
        match note:
            case notes.LookedUp(ino):
                if (node := nodes.get(ino)) is None:
                    node = nodes.add(_unknown(ino, note.mode, note.target))
                node.lookups += note.lookups
                _bind(cache, note.directory, note.name, node)
            case notes.Bound(directory, name, ino):
                _bind(cache, directory, name, nodes.get(ino))
            case notes.Forgot(ino, lookups):
                nodes[ino].lookups -= lookups
                if nodes[ino].lookups <= 0:
                    nodes.remove(nodes[ino])
            case notes.Opened(number):
                opened[number] = note
            case notes.Closed(number):
                del opened[number]
            case notes.SharedOffset(cookie):
                cache.offsets.share(cookie)
            case notes.Originals(ino, pages):
                cache.originals.adopt(ino, pages)
    for ino, node in nodes.items():
        node.has_pages = node.pages_stale = node.has_unnoted_pages = True
        node.attrs_valid_until = died_at + lease
        if ino != ROOT:
            cache.pm.hold(ino)
    # A new handle's number must differ from every lock owner that was made of one.
    used = [
        *opened,
        *(owner for ino, owner, _ in cache.pm.lock_owners() if ino == execution_ino(ino)),
    ]
    handles = [
        # The kernel may have forgotten a file whose RELEASE is still to be handled.
        Handle.from_note(nodes.get(note.ino) or Node(_unknown(note.ino, S_IFREG)), note)
        for note in opened.values()
    ]
    cache.handles.adopt(handles, max(used, default=0) + 1)
    cache.unknown_names_until = died_at + NAME_TIMEOUT_SECONDS + SLACK_SECONDS


def _bind(cache: KernelCache, directory: int, name: bytes, node: Node | None) -> None:
    if directory in cache.nodes:
        bind(cache.nodes.directory(directory), name, node)


def _unknown(ino: int, mode: int, target: bytes = b"") -> Inode:
    """Attributes of which only the mode and a symlink's target are known. Its size counts as 0."""
    return Inode(
        ino,
        mode,
        uid=-1,
        gid=-1,
        nlink=1,
        atime=0,
        mtime=0,
        ctime=0,
        counter=_LONG_AGO,
        data_version=_LONG_AGO,
        xattrs=1,
        target=target,
    )
