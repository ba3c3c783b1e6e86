"""Finds the reliability model's inputs in a running cluster, and applies it."""

import enum
from collections.abc import Mapping

import msgspec

from fom.config import Config
from fom.ledger.records import Tally
from fom.ledger.statement import Statement
from fom.model.status import Status
from goldrush.reliability.copies import YEAR_HOURS, Prediction, Times, predict

HOUR = 3600
COMPARED = (1, 2, 3)
# These defaults stand in for events that this cluster has not seen yet.
NODE_MTTF = YEAR_HOURS / 2
NODE_MTTR = 1.0
DISK_MTTF = 50 * YEAR_HOURS  # 2% of disks fail in a year
NEW_DISK = 24.0
CATCH_UP = 60 / HOUR
COPY_BYTES_A_SECOND = 100e6


class Source(enum.Enum):
    MEASURED = "measured"
    ASSUMED = "assumed"
    CONFIGURED = "configured"
    GIVEN = "given"


class Input(msgspec.Struct, frozen=True):
    hours: float
    source: Source
    basis: str


class Option(Prediction, frozen=True):
    fits: bool  # the cluster has that many nodes that store data
    volumes: list[str]  # those that have that many copies now


class ClusterPlan(msgspec.Struct, frozen=True):
    servers: int
    voters: int  # 0 if the store is not on the nodes
    inputs: dict[str, Input]
    options: list[Option]

    def times(self, copies: int) -> Times:
        hours = {name: each.hours for name, each in self.inputs.items()}
        new_disk, remirror = hours.pop("new_disk"), hours.pop("remirror")
        # A spare node takes a lost copy by itself; without one, somebody has to bring a disk.
        wait = min(new_disk, remirror) if self.servers > copies else new_disk
        return Times(**hours, replace=wait)


def cluster_plan(
    config: Config, status: Status, statement: Statement, given: Mapping[str, float]
) -> ClusterPlan:
    """`given` has the hours of the inputs that the operator chose."""
    inputs = _inputs(config, status, statement)
    inputs |= {name: Input(hours, Source.GIVEN, "") for name, hours in given.items()}
    servers = sum(not node.member.witness for node in status.nodes)
    voters = sum(node.member.voter for node in status.nodes) if config.store is None else 0
    plan = ClusterPlan(servers, voters, inputs, [])
    for copies in COMPARED:
        names = [each.service.name for each in status.services if each.service.copies == copies]
        prediction = msgspec.structs.asdict(predict(copies, plan.times(copies), voters))
        plan.options.append(Option(**prediction, fits=copies <= servers, volumes=names))
    return plan


def _inputs(config: Config, status: Status, statement: Statement) -> dict[str, Input]:
    nodes, timings = statement.nodes, config.timings
    pauses = sum((balance.sums.pauses for balance in statement.balances), Tally())
    largest = max((each.used_bytes for each in status.services), default=0)
    copying = max(CATCH_UP, largest / COPY_BYTES_A_SECOND / HOUR)
    return {
        "node_mttf": _mean(Tally(nodes.failures, nodes.seconds_up), "node failure", NODE_MTTF),
        "node_mttr": _mean(nodes.repairs, "return", NODE_MTTR),
        "pause": _mean(pauses, "failover", (timings.failure + timings.lease) / HOUR),
        "catch_up": _mean(statement.catch_ups, "catch-up", CATCH_UP),
        "disk_mttf": _mean(Tally(nodes.disk_failures, nodes.seconds_up), "disk failure", DISK_MTTF),
        "rebuild": _mean(statement.rebuilds, "rebuild", copying),
        "remirror": Input(timings.remirror / HOUR, Source.CONFIGURED, "timings.remirror"),
        "new_disk": Input(NEW_DISK, Source.ASSUMED, "the cluster cannot see it"),
    }


def _mean(tally: Tally, noun: str, otherwise: float) -> Input:
    if tally.count <= 0:
        return Input(otherwise, Source.ASSUMED, f"no {noun} so far")
    hours = max(0.01, tally.seconds / tally.count) / HOUR
    return Input(hours, Source.MEASURED, f"{tally.count} {noun}{'s' * (tally.count > 1)}")
