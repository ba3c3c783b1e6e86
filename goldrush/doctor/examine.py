"""Chooses the checks that suit this machine's bundle, and runs them."""

import dataclasses
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import Config, Member, load_config
from fom.config.layout import weaknesses
from fom.machine.linux.machine import real_machine
from fom.store.etcd.member import etcd_folder
from goldrush.doctor.credentials import check_credentials
from goldrush.doctor.disk import check_disk
from goldrush.doctor.findings import Diagnosis, Level, ok, refusal, warning
from goldrush.doctor.fuse import check_fuse
from goldrush.doctor.node import check_etcd, check_ports, runs_etcd
from goldrush.doctor.reach import Reachability, Visit, visit_nodes


def examine(config_path: Path | None) -> Iterator[Diagnosis]:
    """Run the checks. This machine counts as every node whose credential it has."""
    try:
        config = load_config(config_path)
    except UserError as error:
        yield refusal("config", error)
        yield from check_fuse(Level.PROBLEM)
        return
    nodes = config.own_nodes()
    role = f"the node {', '.join(node.name for node in nodes)}" if nodes else "a client"
    yield ok("config", f"{config.folder} makes this machine {role} of {config.cluster_id}")
    visits = _visit(config, as_node=bool(nodes))
    members = next((visit.members for visit in visits.values() if visit.members), config.members)
    if changed := {each.name for each in _places(members) ^ _places(config.members)}:
        yield warning(
            "config",
            f"its list of nodes differs from the cluster's in {', '.join(sorted(changed))}",
            "copy the [nodes] tables from the administrator's cluster.toml",
        )
        visits = _visit(dataclasses.replace(config, members=members), as_node=bool(nodes))
    for weakness in weaknesses(members, own_etcd=config.store is None):
        yield refusal("config", UserError(weakness), Level.WARNING)
    yield from check_fuse(Level.WARNING if nodes else Level.PROBLEM)
    yield from check_credentials(config, nodes)
    if any(runs_etcd(config, node) for node in nodes):
        yield from check_etcd(etcd_folder(config, node.name) for node in nodes)
    for node in nodes:
        yield from check_disk(config, node)
        if node.name in visits and visits[node.name].answer is Reachability.NONE:
            yield from check_ports(config, node)
    for visit in visits.values():
        yield from visit.findings


def _places(members: Iterable[Member]) -> set[Member]:
    """Return the members without `metrics_port`, which may differ between configs."""
    return {replace(member, metrics_port=None) for member in members}


def _visit(config: Config, *, as_node: bool) -> dict[str, Visit]:
    try:
        machine = real_machine(config.credential(Role.MOUNT), encrypt=config.encrypt)
    except UserError:
        return {}  # the check of the credentials has said why
    return trio.run(partial(visit_nodes, machine, config, as_node=as_node))
