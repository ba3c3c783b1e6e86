"""Puts the service records back into a store that has lost them."""

from collections.abc import Collection, Sequence

from msgspec.structs import replace

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.model.orders import Restore, Revoke
from fom.model.records import ServiceEntry, holders
from fom.model.status import Status
from fom.operations.choice import Choice, choose_for_rebuild
from fom.operations.survey import Ask, DiskSurvey, survey_disks

KEEP_SECONDS = 86400.0  # for how long a deleted service can be undeleted

REVOCATIONS_AT_RISK = (
    "A credential that was revoked while the surviving nodes were down may work again. The "
    "administrator's bundle remembers every revocation, so use that for this command if you can."
)


async def rebuild(
    admin: Admin, ask: Ask, *, revoked: Collection[int] | None, without_absent: bool = False
) -> dict[str, str]:
    """Return what became of each service, by its name.

    `revoked` has the revocations that the administrator's bundle remembers, or is None without it.
    """
    if revoked:  # first, so that no volume is served before they are in force
        await admin.execute(Revoke(tuple(sorted(revoked)), "of each revocation in the bundle"))
    stored_before = await admin.stored_serials()  # this waits for a master and a store
    survey = await survey_disks(admin)
    entries = survey.entries(await admin.recalled_entries() if _has_old_nodes(survey) else ())
    stored = stored_before | await admin.stored_serials()
    status = await admin.status()
    absent = [name for name in survey.absent if not survey.members[name].witness]
    missing = [entry for entry in entries if stored.get(entry.service.id, 0) < entry.serial]
    choices = _choose(missing, survey, absent, status, admin.wall_ns())
    if absent and not without_absent:
        names = ", ".join(choice.entry.service.name for choice in choices) or "some volume"
        refusals = "".join(f"{survey.refusals[n]}; " for n in absent if n in survey.refusals)
        raise UserError(
            f"{', '.join(absent)} did not answer, and may have the newest copy of {names}; "
            f"{refusals}start every node, or give --force and risk promoting a stale copy"
        )
    warnings = [
        f"{choice.entry.service.name}: {choice.text}. If {' or '.join(choice.gives_up)} has a "
        "newer copy, that will be overwritten when it returns."
        for choice in choices
        if choice.gives_up
    ]
    if choices and revoked is None and _has_forgetful_nodes(survey, missing):
        warnings.append(REVOCATIONS_AT_RISK)
    if warnings:
        ask("\n".join(warnings), "rebuild")
    present = {node.member.name for node in status.nodes}
    for name in survey.memories.keys() - present:
        await admin.add_node(survey.members[name])
    for choice in choices:
        await admin.execute(Restore(choice.entry))
    return _results(entries, choices, survey)


def _choose(
    missing: Sequence[ServiceEntry],
    survey: DiskSurvey,
    absent: Sequence[str],
    status: Status,
    now_ns: int,
) -> list[Choice]:
    missing_ids = {entry.service.id for entry in missing}
    running = {each.service.id: each.service.name for each in status.services}
    taken = {name for key, name in running.items() if key not in missing_ids}
    old_nodes = [name for name, memory in survey.memories.items() if memory.copies is None]
    choices = []
    for entry in missing:
        service, copies = entry.service, survey.copies_of(entry.service.id)
        if entry.deleted:
            # An absent node may know that it was undeleted, so then its plex must be left alone.
            is_sure = status.keeps_deleted and not set(absent).intersection(holders(service))
            if is_sure and (copies or service.id in running):
                choices.append(_deleted(entry, now_ns))
            continue
        renamed = ""
        if service.name in taken:
            renamed = f"it was called {service.name}, as a newer one is now; "
            name = f"{service.name[:54]}-{service.id[:8]}"
            entry = replace(entry, service=replace(service, name=name))
        taken.add(entry.service.name)
        if service.primary in old_nodes:  # it cannot tell what its disk holds
            choice = Choice(entry, f"{service.primary} leads it, as before", tuple(absent))
        else:
            choice = choose_for_rebuild(entry, copies, [*absent, *old_nodes])
        choices.append(choice._replace(text=renamed + choice.text))
    return choices


def _deleted(entry: ServiceEntry, now_ns: int) -> Choice:
    if not entry.kept_until_ns:
        return Choice(entry, "")
    kept_until_ns = max(entry.kept_until_ns, now_ns + int(KEEP_SECONDS * 1e9))
    text = "it was deleted, and can be undeleted for another day"
    return Choice(replace(entry, kept_until_ns=kept_until_ns), text)


def _results(
    entries: Sequence[ServiceEntry], choices: Sequence[Choice], survey: DiskSurvey
) -> dict[str, str]:
    results = {e.service.name: "the store has its record" for e in entries if not e.deleted}
    for choice in choices:
        name = choice.entry.service.name
        if choice.text:
            results[f"{name} (deleted)" if choice.entry.deleted else name] = choice.text
    for node in survey.memories:
        for key in survey.unnamed_copies(node):
            results[key] = f"no node has a record of this copy on {node}; try `goldrush salvage`"
    return dict(sorted(results.items()))


def _has_old_nodes(survey: DiskSurvey) -> bool:
    return any(memory.copies is None for memory in survey.memories.values())


def _has_forgetful_nodes(survey: DiskSurvey, entries: Sequence[ServiceEntry]) -> bool:
    """Whether a node is absent or has lost its disk, and with it perhaps a revocation."""
    in_sync = [(e.service.id, node) for e in entries if not e.deleted for node in e.service.in_sync]
    return bool(survey.absent) or any(
        not memory.entries or any(key not in memory.copies for key, on in in_sync if on == name)
        for name, memory in survey.memories.items()
        if memory.copies is not None
    )
