"""Refuses an etcd program that would harm the data which an earlier one has left.

etcd supports one step up at a time (3.4, 3.5, 3.6), and no step down once every member has been
upgraded. It finds that out only after it has opened its data, and then exits at every start.
"""

import mmap
import re
from contextlib import suppress
from pathlib import Path

from fom.base.errors import UserError
from fom.base.files import replace_file
from fom.store.etcd.process import dotted

Version = tuple[int, ...]

# Earlier releases of 3.5 can leave removed members in the database, which 3.6 brings back.
LAST_STEP_BEFORE_3_6 = (3, 5, 26)
_LAST_RUN = "version"


def check_step(folder: Path, program: str, version: Version) -> None:
    """Raise UserError unless this program may open the member's data in `folder`."""
    cluster = _cluster_version(folder)
    if cluster is None or cluster == (3, 0):  # a new cluster says 3.0 until its members have met
        return
    series, found = version[:2], f"{program} is {dotted(version)}"
    if series < cluster:
        raise UserError(
            f"{found}, but the data in {folder} is of etcd {dotted(cluster)}, and etcd cannot go "
            f"back; install etcd {dotted(cluster)} again"
        )
    following = (cluster[0], cluster[1] + 1)
    if series > following:
        step = LAST_STEP_BEFORE_3_6 if following == (3, 5) else following
        raise UserError(
            f"{found}, but the data in {folder} is of etcd {dotted(cluster)}, and etcd cannot skip "
            f"a version; run every voter with etcd {dotted(step)} or a later patch first"
        )
    if cluster == (3, 5) and series == (3, 6) and _last_run(folder) < LAST_STEP_BEFORE_3_6:
        raise UserError(
            f"{found}, which can bring back removed members from the data in {folder}; run every "
            f"voter with etcd {dotted(LAST_STEP_BEFORE_3_6)} or a later 3.5 first"
        )


def record_run(folder: Path, version: Version) -> None:
    """Note which program has run this member as part of a quorum."""
    if _last_run(folder) != version:
        replace_file(folder / _LAST_RUN, f"{dotted(version)}\n".encode())


def _last_run(folder: Path) -> Version:
    with suppress(OSError, ValueError):
        return tuple(map(int, (folder / _LAST_RUN).read_text().split(".")))
    return ()


def _cluster_version(folder: Path) -> Version | None:
    """Return the version that the members have agreed on, from etcd's own database.

    The database stores a key directly before its value. Freed pages may hold earlier values, but
    the version only ever rises.
    """
    with (
        suppress(OSError, ValueError),  # no database, or an empty one
        (folder / "member" / "snap" / "db").open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        found = re.findall(rb"clusterVersion(\d)\.(\d{1,2})\.0", data)
        return max(((int(major), int(minor)) for major, minor in found), default=None)
    return None
