import json

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from goldrush.cli.commands import scrub as command
from goldrush.protocol.scrub import Finding, ScrubReport


def invoke(monkeypatch, *args, **found):
    report = ScrubReport(finished=True, checked=["n1", "n2"], **found)
    monkeypatch.setattr(command, "_scrub", lambda *_: report)
    return CliRunner().invoke(command.scrub, ["shared", *args], catch_exceptions=False)


def test_repairs_alone_exit_zero(monkeypatch):
    result = invoke(monkeypatch, repaired_blocks=2)
    assert result.exit_code == 0 and "No damage remains" in result.output


def test_damage_that_remains_exits_one_and_names_stay_text(monkeypatch):
    damage = [Finding("/[red]a\x1b[2J", "it is lost")]
    result = invoke(monkeypatch, damage=damage, damage_count=1)
    assert result.exit_code == 1 and "/[red]a\\x1b[2J" in result.output


def test_a_copy_that_was_not_checked_exits_one(monkeypatch):
    result = invoke(monkeypatch, "--json", unchecked={"n3": "its node is down"})
    report = json.loads(result.output)
    assert result.exit_code == 1 and not report["clean"] and list(report["unchecked"]) == ["n3"]


@pytest.mark.parametrize("rate", ["0", "1", "2T", "fast"])
def test_a_senseless_rate_is_refused(monkeypatch, rate):
    with pytest.raises(UserError, match=rate):
        invoke(monkeypatch, "--rate", rate)


def test_repairs_to_the_tree_are_listed(monkeypatch):
    repairs = [Finding("/lost+found/#7", "moved it here")]
    result = invoke(monkeypatch, repaired_tree=1, tree_repairs=repairs)
    assert result.exit_code == 0 and "/lost+found/#7" in result.output
