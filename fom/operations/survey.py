"""Asks each node directly what it remembers, which works with no master and no store."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import trio

from fom.base.errors import UserError
from fom.client.admin import Admin, Unreachable
from fom.config import Member
from fom.model.memory import CopyOnDisk, NodeMemory, inherit
from fom.model.records import ClusterRecord, ServiceEntry
from fom.protocol.messages import GetMemory

# Shows a warning, and the word that confirms it. It raises UserError unless the operator agrees.
Ask = Callable[[str, str], None]


@dataclass
class DiskSurvey:
    members: dict[str, Member]
    cluster: ClusterRecord = field(default_factory=ClusterRecord)  # all memories, merged
    memories: dict[str, NodeMemory] = field(default_factory=dict)  # of the nodes that answered
    refusals: dict[str, str] = field(default_factory=dict)  # of those that run, and would not

    @property
    def absent(self) -> list[str]:
        return [name for name in self.members if name not in self.memories]

    def entries(self, more: Iterable[ServiceEntry] = ()) -> list[ServiceEntry]:
        """The newest record of each service, those made last first."""
        heard = [entry for memory in self.memories.values() for entry in memory.entries]
        newest = {e.service.id: e for e in sorted((*heard, *more), key=lambda e: e.serial)}
        return sorted(newest.values(), key=lambda entry: -entry.service.number)

    def copies_of(self, service_id: str) -> dict[str, CopyOnDisk]:
        return {
            name: memory.copies[service_id]
            for name, memory in self.memories.items()
            if memory.copies and service_id in memory.copies
        }

    def unnamed_copies(self, node: str) -> list[str]:
        """The ids of the plexes on a node of which no node has a record."""
        known = {entry.service.id for entry in self.entries()}
        copies = self.memories[node].copies if node in self.memories else None
        return [key for key in copies or () if key not in known]


async def survey_disks(admin: Admin) -> DiskSurvey:
    """Ask the nodes of the config, and then any others that they know of."""
    survey = DiskSurvey({member.name: member for member in admin.configured})
    asked: set[tuple[Member, frozenset[str]]] = set()
    answers: dict[str, NodeMemory] = {}

    async def ask(member: Member) -> None:
        try:
            memory = await admin.call_node(
                member, GetMemory(survey.cluster.disks.get(member.name, ()))
            )
        except Unreachable:
            return
        except UserError as refusal:
            survey.refusals[member.name] = str(refusal)
            answers.pop(member.name, None)
            return
        answers[member.name] = memory or NodeMemory(ClusterRecord(), (), copies=None)

    def question(member: Member) -> tuple[Member, frozenset[str]]:
        """A node whose first disk was wiped is asked again, with the disks that it forgot."""
        known = answers[member.name].disks if member.name in answers else None
        remembered = () if known is None else survey.cluster.disks.get(member.name, ())
        return member, frozenset(remembered).difference(known or ())

    while new := [member for member in survey.members.values() if question(member) not in asked]:
        asked.update(map(question, new))
        async with trio.open_nursery() as nursery:
            for member in new:
                nursery.start_soon(ask, member)
        survey.cluster = _merged([memory.cluster for memory in answers.values()])
        survey.members = survey.cluster.members(admin.configured)
    survey.memories = {
        name: answers[name]
        for name in survey.members
        if name in answers and not _is_superseded(answers[name], survey.cluster.generation)
    }
    return survey


def _merged(records: list[ClusterRecord]) -> ClusterRecord:
    newest, *others = sorted(records, key=lambda r: r.stamp, reverse=True) or [ClusterRecord()]
    for other in others:
        newest = inherit(newest, other)
    return newest


def _is_superseded(memory: NodeMemory, generation: int) -> bool:
    return bool(memory.entries) and max(memory.cluster.generation, memory.prepared) < generation
