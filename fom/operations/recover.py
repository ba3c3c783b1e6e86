"""Makes a working cluster of the surviving nodes, after most voters have been lost.

There are three steps, and running the command again completes an interrupted recovery:

1. Every survivor promises to found the new generation.
2. Each leaves the old store, founds an empty one with the others, and saves the new records.
3. The records are put into the new store, as after any loss of the store.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.client.admin import Admin, Unreachable
from fom.config import Member
from fom.model.records import GENERATION_SHIFT, ClusterRecord, Stamp
from fom.operations.choice import Choice, choose_for_recovery
from fom.operations.rebuild import REVOCATIONS_AT_RISK, rebuild
from fom.operations.survey import Ask, DiskSurvey, survey_disks
from fom.protocol.messages import PrepareRecovery, Refound
from fom.rpc.message import Message

# If most voters answer, they get this many failure timeouts to elect a master by themselves.
ELECTION_TIMEOUTS = 15
FOUNDING_ATTEMPTS = 4  # each waits for a master as long as any order does


@dataclass(frozen=True)
class RecoveryPlan:
    survivors: tuple[Member, ...]
    lost: tuple[str, ...]
    choices: tuple[Choice, ...]
    text: str


async def recover(
    admin: Admin,
    ask: Ask,
    *,
    revoked: Collection[int] | None,
    node_serials: Mapping[str, Collection[int]],
    on_founded: Callable[[RecoveryPlan], None] = lambda plan: None,
) -> RecoveryPlan:
    """`revoked` and `node_serials` are what the administrator's bundle knows; see `rebuild`."""
    plan = _plan(await _survey_without_master(admin), knows_revoked=revoked is not None)
    ask(plan.text, "recover")
    survey = await _survey_without_master(admin, patient=False)
    shown, plan = plan, _plan(survey, knows_revoked=revoked is not None)
    if plan.text != shown.text:
        raise UserError("nothing was changed, since the nodes have changed; run the command again")
    of_lost = [serial for name in plan.lost for serial in node_serials.get(name, ())]
    cluster = _new_record(survey, plan, {*(revoked or ()), *of_lost}, admin.wall_ns())
    await _tell_all(admin, plan, PrepareRecovery(cluster.generation))
    await _tell_all(admin, plan, Refound(cluster, tuple(each.entry for each in plan.choices)))
    on_founded(plan)
    admin.use_members(plan.survivors)
    for _ in range(FOUNDING_ATTEMPTS):
        try:
            await rebuild(admin, lambda warning, word: None, revoked=())
            return plan
        except Unreachable:
            continue
    raise UserError("the survivors elect no master; see their logs, and run the command again")


async def _survey_without_master(admin: Admin, *, patient: bool = True) -> DiskSurvey:
    deadline = trio.current_time() + patient * ELECTION_TIMEOUTS * admin.timings.failure
    while True:
        survey = await survey_disks(admin)
        for name, refusal in survey.refusals.items():
            if name in survey.absent:  # it runs, so it is not known to be lost
                raise UserError(f"{refusal}; to go on without {name}, stop it")
        if not survey.memories:
            raise Unreachable("no node answers; start the nodes that have survived")
        if old := [name for name, memory in survey.memories.items() if memory.copies is None]:
            raise UserError(
                f"{', '.join(old)} cannot take part in a recovery; upgrade goldrush there"
            )
        if any(
            m.founded < m.prepared == survey.cluster.generation for m in survey.memories.values()
        ):
            return survey  # an earlier run was cut short, and left this survivor behind
        voters = [name for name, member in survey.members.items() if member.voter]
        has_majority = 2 * sum(name in survey.memories for name in voters) > len(voters)
        hears_master = any(memory.hears_master for memory in survey.memories.values())
        # A master takes a moment to notice that it has lost its store.
        if hears_master and await admin.has_store():
            raise UserError(
                "the cluster has a master and a store, so it needs no recovery; use `goldrush "
                "cluster replace` for a dead node, and `goldrush cluster rebuild` for lost records"
            )
        if not has_majority or trio.current_time() >= deadline:
            return survey
        await trio.sleep(admin.timings.failure)


def _plan(survey: DiskSurvey, *, knows_revoked: bool) -> RecoveryPlan:
    survivors = [survey.members[name] for name in survey.memories]
    if not any(member.voter for member in survivors):
        survivors[0] = replace(survivors[0], voter=True)
    lost = survey.absent
    lines = [f"Surviving nodes: {', '.join(survey.memories)}. They will form a new generation."]
    if lost:
        lines += [
            f"Lost nodes: {', '.join(lost)}. They will be removed, and their copies given up.",
            "They must stay off until they are wiped: together they could still serve a mount "
            "that has not heard of this recovery, and its writes would be lost.",
        ]
    choices = []
    for entry in sorted(survey.entries(), key=lambda entry: entry.service.name):
        copies, name = survey.copies_of(entry.service.id), entry.service.name
        choice = choose_for_recovery(entry, copies, survey.memories)
        if not entry.deleted or entry.kept_until_ns:
            lines.append(f"  {name}{' (deleted)' * entry.deleted}: {choice.text}.")
        choices.append(choice)
    for node in survey.memories:
        lines += [
            f"  {key}: no node has a record of this copy on {node}; it is left as it is."
            for key in survey.unnamed_copies(node)
        ]
    if lost:
        lines.append("A volume that was made while the survivors were down is lost, unnamed.")
    if not knows_revoked:
        lines.append(REVOCATIONS_AT_RISK)
        lines.append("Without that bundle, the lost nodes' credentials are not revoked either.")
    return RecoveryPlan(tuple(survivors), tuple(lost), tuple(choices), "\n".join(lines))


def _new_record(
    survey: DiskSurvey, plan: RecoveryPlan, revoked: set[int], now_ns: int
) -> ClusterRecord:
    old, names = survey.cluster, [member.name for member in plan.survivors]
    earlier = max(old.generation, *(memory.prepared for memory in survey.memories.values()))
    # The time of day orders two recoveries that know nothing of each other.
    generation = max(earlier + 1, now_ns // 10**9)
    stamp = Stamp(generation << GENERATION_SHIFT, 0)
    numbers = [choice.entry.service.number + 1 for choice in plan.choices]
    return replace(
        old,
        stamp=stamp,
        inherited=stamp,
        added=plan.survivors,
        removed=tuple(dict.fromkeys((*old.removed, *plan.lost))),
        draining=(),
        evictions={},
        troubles={},
        revoked=tuple(sorted(revoked.union(old.revoked))),
        next_number=max([old.next_number, *numbers]),
        presence={name: seen for name, seen in old.presence.items() if name in names},
    )


async def _tell_all(admin: Admin, plan: RecoveryPlan, message: Message[Any]) -> None:
    problems: list[UserError] = []

    async def tell(member: Member) -> None:
        try:
            await admin.call_node(member, message)
        except UserError as error:
            problems.append(error)

    async with trio.open_nursery() as nursery:
        for member in plan.survivors:
            nursery.start_soon(tell, member)
    if problems:
        raise UserError(f"the recovery was cut short ({problems[0]}); run the command again")
