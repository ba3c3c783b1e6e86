"""`goldrush watch`: prints the changes under a directory, which it reads through the mount."""

import errno
import json
import os
import signal
import stat
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import click

from fom.base.errors import UserError
from goldrush.protocol.feed import CHANGES, Action, FeedPage, SeenChange, decode_feed_page

RETRY_SECONDS = 1.0
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_MISSED = "some changes cannot be shown; read the directory again"
_CAUSES = {
    errno.EOPNOTSUPP: "it is not on a Goldrush mount of a release that has watch",
    errno.EPROTONOSUPPORT: "the volume's primary runs a release that lacks watch; upgrade it",
    errno.EROFS: "it is in a snapshot, which never changes",
    errno.EMFILE: "this mount has too many watchers already",
}


@click.command()
@click.argument("path", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print each change as one line of JSON.")
def watch(path: Path, as_json: bool) -> None:
    """Print each change under a directory, made on any mount, once and in order.

    It runs until it is interrupted, or the directory is removed.

    \b
    Examples:
      goldrush watch /mnt/shared/incoming
      goldrush watch /mnt/shared --json | jq -r 'select(.event == "close-write") .path'
    """
    # While it waits in the mount, only a fatal signal ends the wait.
    for number in (signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    try:
        for page in _pages(os.open(path, os.O_RDONLY | os.O_DIRECTORY), path):
            for change in page.changes:
                print(json.dumps(_fields(change)) if as_json else _line(change))
                if change.action is Action.DELETE and change.place and change.place.path == b".":
                    return
            if page.missed:
                print(json.dumps({"event": "missed"}) if as_json else f"missed: {_MISSED}")
            sys.stdout.flush()
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, error.strerror)
        raise UserError(f"cannot watch {path}: {cause}") from None


def _pages(directory: int, path: Path) -> Iterator[FeedPage]:
    cursor = decode_feed_page(os.getxattr(directory, CHANGES)).cursor
    print(f"watching {path}", file=sys.stderr)
    while True:
        try:
            page = decode_feed_page(os.getxattr(directory, CHANGES + b".%d.%d" % cursor))
        except OSError as error:
            # The mount's process may have been replaced, or an older node be primary for a while.
            if error.errno not in (errno.ECONNABORTED, errno.EINTR, errno.EPROTONOSUPPORT):
                raise
            time.sleep(RETRY_SECONDS)
        else:
            cursor = page.cursor
            yield page


def _event(change: SeenChange) -> str:
    if change.action is Action.MOVE and not (change.place and change.old_place):
        return "move-in" if change.place else "move-out"
    return change.action.name.lower().replace("_", "-")


def _paths(change: SeenChange) -> list[bytes]:
    """For a move within the directory, the old path and the new. Otherwise the one path."""
    return [place.path for place in (change.old_place, change.place) if place]


def _fields(change: SeenChange) -> dict[str, object]:
    *old, path = (each.decode(errors="surrogateescape") for each in _paths(change))
    return {
        "time": _time(change).isoformat(),
        "event": _event(change),
        "path": path,
        **({"from": old[0]} if old else {}),
        "type": _TYPES.get(change.kind, "special"),
        "inode": change.ino,
        "host": change.host,
    }


def _line(change: SeenChange) -> str:
    slash = "/" if change.kind == stat.S_IFDIR else ""
    paths = " -> ".join(_escaped(path) + slash for path in _paths(change))
    clock, host = _time(change).astimezone(), _escaped(change.host.encode()) or "-"
    return f"{clock:%H:%M:%S}  {host}  {_event(change):<11}  {paths}"


def _time(change: SeenChange) -> datetime:
    return datetime.fromtimestamp(change.time / 1e9, UTC)


def _escaped(text: bytes) -> str:
    """A name may hold line ends and terminal controls, and must stay one line of text."""
    decoded = text.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in decoded)
