"""The command line reaches whatever can destroy a copy only through the procedures that ask.

`test_damaged_states.py` checks those procedures. Here the real commands run on the simulator.
"""

import ast
import typing
from pathlib import Path

import pytest
from click.testing import CliRunner

import goldrush
from fom.base.errors import UserError
from fom.model import orders
from fom.protocol.messages import ADMIN
from goldrush.cli.commands import cluster, disk, volume
from goldrush.cli.main import goldrush as command_line
from tests.fom.operations.test_damaged_states import MIRROR, SECOND, damaged
from tools.lib.simulator.world.world import simulate

# The orders and messages that only `fom.operations` may send, and the calls that send them.
GUARDED = {"Delete", "Erase", "ForcePromote", "Restore", "RemoveNode", "remove_node"}
GUARDED |= {"ChangeVoter", "PrepareRecovery", "Refound", "RemoveDisk"}
# These never ask. The damaged states meet each of them in `planned_work` or `disk_work`.
PLANNED = {"CreateService", "Configure", "Move", "Drain", "AddNode", "Undelete", "Revoke"}
PLANNED |= {"AddDisk", "DrainDisk"}
READING = {"Ping", "Execute", "GetStatus", "GetEvents", "GetSurvey", "GetMemory", "GetStored"}
READING |= {"GetLedger", "CorrectLedger"}


def test_every_order_is_guarded_or_is_tried_on_the_damaged_states():
    names = {each.__name__ for each in (*typing.get_args(orders.Command), *ADMIN.to_server)}
    assert names - READING == (GUARDED | PLANNED) - {"remove_node"}
    tried = (Path(__file__).parent / "test_damaged_states.py").read_text()
    by_procedure = {"AddDisk": "disks.add_disk", "DrainDisk": "disks.set_draining"}
    assert [n for n in PLANNED if by_procedure.get(n, f"orders.{n}(") not in tried] == []


def test_no_command_sends_a_guarded_order_by_itself():
    for path in Path(goldrush.__file__).parent.rglob("*.py"):
        source = path.read_text()
        if any(name in source for name in GUARDED):
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("fom"):
                    assert not GUARDED.intersection(each.name for each in node.names), path
                elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "calls":
                    assert node.attr not in GUARDED, path


class _Captured(Exception):
    pass


def work_of(monkeypatch, words):
    """Parse a command, and return what it would do with its connection to the cluster."""

    def capture(config_path, work):
        raise _Captured(work)

    for module in (cluster, disk, volume):
        monkeypatch.setattr(module, "administer", capture)
    done = CliRunner().invoke(command_line, words)
    assert isinstance(done.exception, _Captured), done.output
    return done.exception.args[0]


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundles") / "cluster"
    done = CliRunner().invoke(command_line, ["init", "n1", "n2", "n3", "--out", str(folder)])
    assert done.exit_code == 0, done.output
    return folder / "admin"


@pytest.mark.parametrize(
    ("line", "state", "stale"),
    [
        ("volume delete payroll", "UUU", False),
        ("volume delete payroll --now", "UUU", False),
        (f"volume promote payroll {MIRROR}", "DUU", True),
        (f"cluster remove {MIRROR}", "UUU", False),
        (f"cluster replace {MIRROR}", "UUU", False),
        ("cluster rebuild --force", "EDE", False),
        ("cluster recover", "DUD", True),
        (f"disk remove n1 {SECOND}", "FDU", True),
        (f"disk replace n1 {SECOND}", "FDU", True),
        (f"disk replace n1 {SECOND} /third", "FDU", True),
    ],
)
def test_without_yes_a_command_names_the_volume_and_stops(
    monkeypatch, capsys, tmp_path, bundle, line, state, stale
):
    monkeypatch.chdir(tmp_path)
    work = work_of(monkeypatch, [*line.split(), "--config", str(bundle)])

    async def scenario(world):
        found, _ = await damaged(world, state, stale, on_second_disk="F" in state)
        with pytest.raises(UserError, match="nothing was changed, since this needs confirming"):
            await work(found.new_admin())

    simulate(scenario)
    assert "payroll" in capsys.readouterr().err
