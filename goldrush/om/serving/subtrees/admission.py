"""Decides which directory an attaching mount sees as its top, and to which one it is confined."""

import os

from xxhash import xxh3_64_intdigest

from fom.base.identity import Identity
from fom.rpc.message import Refused
from goldrush.om.serving.subtrees.boundaries import Boundaries
from goldrush.om.serving.subtrees.commands import find_directory
from goldrush.om.serving.subtrees.confinement import lies_below
from goldrush.protocol.client_rows import Subtree
from goldrush.protocol.sessions import Attach
from goldrush.protocol.view import View


def is_for_a_part(peer: Identity, volume: str, message: Attach) -> bool:
    return bool(message.directory) or peer.parts_of(volume) is not None


def admit(
    boundaries: Boundaries, live: View, shown: View, volume: str, peer: Identity, message: Attach
) -> Subtree:
    """Find a new session's directories. `shown` is the tree that it mounts. Raises Refused."""
    parts, path = peer.parts_of(volume), message.directory.strip(b"/")
    if parts is None:
        top = find_directory(shown, volume, path)
        boundaries.use_feature()
        return Subtree(top.ino)
    if message.any_directory and len(parts) == 1:
        path = os.fsencode(parts[0])
    covering = [part for part in parts if (path + b"/").startswith(os.fsencode(part) + b"/")]
    if not covering:
        allowed = " or ".join(f"{volume}/{part}" for part in parts)
        raise Refused(f"the credential {peer.name} is confined to {allowed}; mount that")
    part = min(covering, key=len)
    outer = find_directory(live, volume, os.fsencode(part))
    top = find_directory(shown, volume, path)
    if not lies_below(shown, top, outer.ino):
        raise Refused(f"in that snapshot, {volume}/{part} is another directory than it is now")
    boundaries.confine_to(outer)
    return Subtree(top.ino, outer.ino, _digest(part))


def may_resume(subtree: Subtree | None, volume: str, peer: Identity) -> bool:
    """A session keeps its directories when they are renamed, for a credential of the same path."""
    parts = peer.parts_of(volume)
    return parts is None or (subtree is not None and subtree.granted in map(_digest, parts))


def _digest(part: str) -> int:
    return xxh3_64_intdigest(os.fsencode(part)) >> 1 | 1
