"""The steps in a working cluster that give up a copy, and what they ask first."""

from datetime import datetime

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.model import orders
from fom.model.events import EventKind
from fom.model.records import holders
from fom.model.service import Service
from fom.model.status import DeletedService, Status
from fom.operations.choice import ranked
from fom.operations.rebuild import KEEP_SECONDS
from fom.operations.survey import Ask, DiskSurvey, survey_disks

MAX_CLIENTS_NAMED = 20
ALL_EVENTS = 1 << 20


async def remove(admin: Admin, ask: Ask, node: str, *, replacing: bool = False) -> list[str]:
    """Take a node out of the cluster. The result is that of `check_removal`."""
    deleted = await check_removal(admin, ask, node, replacing=replacing)
    await admin.remove_node(node)
    return deleted


async def check_removal(admin: Admin, ask: Ask, node: str, *, replacing: bool = False) -> list[str]:
    """Return only if the node may leave the cluster, and its disk be wiped.

    The result names the deleted services that cannot be undeleted afterwards. They need no
    question, since their deletion was confirmed.
    """
    await admin.execute(orders.RemoveNode(node, check_only=True))
    survey = await survey_disks(admin)
    stored, status = await admin.stored_serials(), await admin.status()
    unrecorded = set(status.unrecorded)
    if stored or status.keeps_deleted:  # a node of the first release cannot list the store
        live = (entry.service for entry in survey.entries() if not entry.deleted)
        unrecorded |= {service.name for service in live if service.id not in stored}
    if unrecorded:
        raise UserError(
            f"the store has no record of {', '.join(sorted(unrecorded))}, so {node} may have the "
            "only copy; run `goldrush cluster rebuild` first"
        )
    if warnings := _removal_warnings(node, status, survey, replacing=replacing):
        ask("\n".join(warnings), node)
    return [each.service.name for each in status.deleted if each.service.in_sync == (node,)]


def _removal_warnings(
    node: str, status: Status, survey: DiskSurvey, *, replacing: bool
) -> list[str]:
    warnings = []
    (found,) = (each for each in status.nodes if each.member.name == node)
    held = [each.service.name for each in status.services if node in holders(each.service)]
    if found.up and held and (replacing or not found.draining):
        warnings.append(
            f"{node} is up, and holds copies of {', '.join(held)}. They will be given up, which "
            f"leaves fewer copies until new ones are made. `goldrush cluster drain {node}` moves "
            "them first."
        )
    warnings += [
        f"{node} has the only copy of a volume of which no record is left, with the id {key}."
        for key in survey.unnamed_copies(node)
    ]
    cluster = survey.cluster
    is_known = node in cluster.presence or any(each.name == node for each in cluster.added)
    if cluster.origin and not (is_known or found.up or found.member.witness):
        warnings.append(
            f"The cluster has no record of ever hearing {node}. If the other nodes were wiped, it "
            "may have the only copy of every volume; then start it, and run `goldrush cluster "
            "rebuild`."
        )
    return warnings


async def promote(admin: Admin, ask: Ask, name: str, node: str) -> None:
    """Serve from a stale copy, and give up what it lacks."""
    service = (await admin.service(name)).service
    await admin.execute(orders.ForcePromote(name, node, service.epoch, check_only=True))
    others = " or ".join(each for each in service.in_sync if each != node) or "a copy"
    warning = (
        f"The copy of {name} on {node} may lack every change made "
        f"{await _stale_since(admin, service, node)}. Those changes will be lost for good, even if "
        f"{others} comes back, and programs that have files open may get errors."
    )
    survey = await survey_disks(admin)
    copies = survey.copies_of(service.id)
    best = next(iter(ranked(service, copies)), node)
    if node in copies and copies[best].position > copies[node].position:
        warning += f"\n{best} has a NEWER copy of {name}, which this will overwrite."
    for absent in set(survey.absent).intersection(holders(service)).difference(service.in_sync):
        warning += f"\n{absent} is down. Its copy of {name} may be newer, and will be overwritten."
    ask(warning, name)
    await admin.execute(orders.ForcePromote(name, node, service.epoch))


async def _stale_since(admin: Admin, service: Service, node: str) -> str:
    if node in service.in_sync:
        return "in the last moments before its machine stopped"
    for event in reversed(await admin.events(limit=ALL_EVENTS)):
        if (event.kind, event.service_id, event.node) == (EventKind.OUT_OF_SYNC, service.id, node):
            return f"since {datetime.fromtimestamp(event.time_ns / 1e9):%Y-%m-%d %H:%M:%S}"
    return "since it fell out of sync"


async def delete(admin: Admin, ask: Ask, name: str, *, now: bool) -> bool:
    """Return whether its copies are kept. With `now`, a deleted one's are erased too."""
    status = await admin.status()
    live = next((each for each in status.services if each.service.name == name), None)
    if live is None and now and (deleted := latest_deleted(status, name)):
        ask(f"This erases the kept copies of the deleted volume {name}, for good.", name)
        await admin.execute(orders.Erase(deleted.service.id))
        return False
    live = live or await admin.service(name)  # which raises if there is still none
    keep = status.keeps_deleted and not now
    nodes = ", ".join(copy.node for copy in live.copies)
    if keep:
        lines = [
            f"This deletes {name}. Its copies on {nodes} are erased after a day, or sooner if "
            "their space is needed."
        ]
    else:
        lines = [f"This destroys all data of {name}, on {nodes}."]
        if not now:
            lines.append("It cannot be undeleted, since some nodes run an older release.")
    if clients := live.clients:
        more = len(clients) - MAX_CLIENTS_NAMED
        named = ", ".join(clients[:MAX_CLIENTS_NAMED]) + (f" and {more} more" if more > 0 else "")
        lines.append(f"It is in use, and these mounts will get errors: {named}.")
    ask("\n".join(lines), name)
    await admin.execute(orders.Delete(name, KEEP_SECONDS if keep else 0.0, live.service.id))
    return keep


def latest_deleted(status: Status, name: str) -> DeletedService | None:
    return next((each for each in reversed(status.deleted) if each.service.name == name), None)
