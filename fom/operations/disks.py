"""Adds, drains, removes and replaces one disk of a node, and asks before it gives up a copy."""

from collections.abc import Callable

import trio

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.model.disks import DiskStatus
from fom.model.service import Condition
from fom.model.status import NodeStatus, ServiceStatus, Status
from fom.operations.survey import Ask, survey_disks
from fom.protocol.messages import AddDisk, DrainDisk, RemoveDisk

POLL_SECONDS = 0.25


async def add_disk(admin: Admin, node: str, path: str) -> DiskStatus:
    await _order(admin, node, AddDisk(path))
    return find_disk(await admin.status(), node, path)


async def set_draining(admin: Admin, node: str, path: str, *, draining: bool) -> None:
    await _order(admin, node, DrainDisk(path, draining))


async def wait_until_drained(
    admin: Admin, node: str, path: str, show: Callable[[DiskStatus], None] = lambda _: None
) -> None:
    """Raises UserError if the draining is held up. The node goes on trying."""
    while (disk := find_disk(await admin.status(), node, path)).plexes:
        if not disk.state.works:
            raise UserError(
                f"{path} is {disk.state.value} ({disk.detail}), so its copies cannot be moved; "
                f"`goldrush disk remove {node} {path}` makes new ones from the other nodes"
            )
        if not disk.draining:
            raise UserError(f"{path} is no longer being drained; see `goldrush events`")
        if disk.detail:
            raise UserError(f"{disk.detail}; {node} goes on trying, so see `goldrush disk list`")
        show(disk)
        await trio.sleep(POLL_SECONDS)


async def remove_disk(
    admin: Admin, ask: Ask, node: str, path: str, *, replacing: bool = False
) -> None:
    """Give up a disk and its copies. With `replacing`, use what is now mounted at its path."""
    status = await admin.status()
    disk = find_disk(status, node, path)
    names = {}
    if status.master is None or status.unrecorded:  # The nodes' disks may still know the names.
        names = {e.service.id: e.service.name for e in (await survey_disks(admin)).entries()}
    if not disk.first and (warnings := removal_warnings(status, node, disk, names)):
        ask("\n".join(warnings), node)
        status = await admin.status()  # The operator may have taken a long time to answer.
        disk = find_disk(status, node, path)
        if not set(removal_warnings(status, node, disk, names)).issubset(warnings):
            raise UserError("the cluster has changed meanwhile; run the command again")
    await _order(admin, node, RemoveDisk(path, disk.plexes, replacing))


async def replace_disk(admin: Admin, ask: Ask, node: str, path: str, new_path: str) -> None:
    """Put a disk at another path in the place of one. This is safe to repeat."""
    status = await admin.status()
    old = find_disk(status, node, path)
    if old.first:
        await remove_disk(admin, ask, node, path)  # The node refuses, and says what to do.
    if all(each.path != new_path for each in _find_node(status, node).disks):
        await add_disk(admin, node, new_path)
    if old.state.works:
        await set_draining(admin, node, path, draining=True)
        await wait_until_drained(admin, node, path)
    await remove_disk(admin, ask, node, path)


def removal_warnings(
    status: Status, node: str, disk: DiskStatus, names: dict[str, str]
) -> list[str]:
    services = {each.service.id: each for each in status.services}
    deleted = {each.service.id: each.service for each in status.deleted}
    warnings, spared = [], []
    for key in disk.plexes:
        if key in services and _is_served_elsewhere(services[key], node):
            spared.append(services[key].service.name)
        elif key in services:
            name = services[key].service.name
            warnings.append(
                f"{disk.path} may have the best copy of {name} that is left: no other node serves "
                "one that is in sync. It will be given up, and never used again."
            )
        elif key not in deleted:
            warnings.append(
                f"{disk.path} may have the only copy of {names.get(key, f'the volume {key}')}, "
                "of which the cluster has no record now; see `goldrush status`."
            )
        elif deleted[key].in_sync == (node,):
            name = deleted[key].name
            warnings.append(f"{disk.path} has the last copy of the deleted volume {name}.")
    if spared and disk.state.works:
        warnings.append(
            f"{disk.path} works, and holds copies of {', '.join(spared)}. They will be given up, "
            f"which leaves fewer copies until new ones are made. `goldrush disk drain {node} "
            f"{disk.path}` moves them first."
        )
    unserved = [s.service.name for s in status.services if not _is_served_elsewhere(s, node)]
    if disk.unread and (unserved or not status.healthy):
        warnings.append(
            f"{node} has not been able to read {disk.path}, so that may have the best copy of "
            f"{', '.join(unserved) or 'every volume'}."
        )
    return warnings


def find_disk(status: Status, node: str, path: str) -> DiskStatus:
    disks = _find_node(status, node).disks
    for disk in disks:
        if disk.path == path:
            return disk
    paths = ", ".join(disk.path for disk in disks)
    raise UserError(f"{node} has no disk {path[:300]}; use one of {paths}")


def _is_served_elsewhere(status: ServiceStatus, node: str) -> bool:
    working = (Condition.SERVING, Condition.FOLLOWING)
    return any(c.node != node and c.in_sync and c.condition in working for c in status.copies)


def _find_node(status: Status, node: str) -> NodeStatus:
    found = next((each for each in status.nodes if each.member.name == node), None)
    if found is None:
        names = ", ".join(each.member.name for each in status.nodes)
        raise UserError(f"there is no node {node[:100]!r}; use one of {names}")
    if not found.up:
        raise UserError(f"{node} is down; start it first")
    if not found.disks:
        raise UserError(f"{node}, or the node that answered, knows only one disk; upgrade goldrush")
    return found


async def _order(admin: Admin, node: str, order: AddDisk | DrainDisk | RemoveDisk) -> None:
    if not await admin.call_node(_find_node(await admin.status(), node).member, order):
        raise UserError(f"{node} knows only one disk; upgrade goldrush there")
