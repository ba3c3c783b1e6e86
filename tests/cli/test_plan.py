import json

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from goldrush.cli.main import goldrush
from tests.reliability.test_array import toml

METADATA = ["metadata", "--copies", "1", "--pages", "1", "--mttf", "50000", "--mttr", "4"]


def plan(*words):
    return CliRunner().invoke(goldrush, ["plan", *map(str, words)], catch_exceptions=False).stdout


@pytest.fixture
def array(tmp_path):
    path = tmp_path / "array.toml"
    path.write_text(toml(), encoding="utf-16", newline="\r\n")
    return path


def test_an_array_is_a_table_or_json(array):
    assert "72,550" in plan("array", array)
    start = json.loads(plan("array", array, "--json", "--profile", "mine=0.9"))["timeline"][0]
    assert start["users"]["mine"] == pytest.approx(start["iops"])


def test_pages_have_the_copies_times_unless_given_their_own():
    assert "312,575,000 hours" in plan(*METADATA)
    faster = json.loads(plan(*METADATA, "--page-mttr", "2", "--json"))
    assert faster["mttml_hours"] == pytest.approx(416_733_333, rel=1e-4)


def test_plots_are_written_and_a_name_is_not_typeset(array, tmp_path):
    plan("array", array, "--profile", r"$\oops$ <b>=2", "--plot", tmp_path / "array.svg")
    assert "Cumulative throughput" in (tmp_path / "array.svg").read_text()
    plan(*METADATA, "--plot", tmp_path / "metadata.png")
    assert (tmp_path / "metadata.png").read_bytes().startswith(b"\x89PNG")


def test_refusals_name_the_thing(array):
    for words, message in [
        ([*METADATA, "--page-mttf", "0"], "MTTF of the pages, in hours, cannot be 0"),
        ([*METADATA, "--plot", "x.doc"], "format of x.doc"),
        (["array", array, "--profile", "mine=lots"], "is not NAME=IOPS"),
        (["array", array, "--profile", "mine=0"], "profile 'mine' cannot be 0"),
        (["array", array.parent], "cannot read"),
    ]:
        with pytest.raises(UserError, match=message):
            plan(*words)


@pytest.mark.parametrize(("disks", "warned"), [(20, False), (2000, True)])
def test_an_array_too_large_for_the_model_gets_a_warning(array, disks, warned):
    given = {"failures_per_hour": 1e-4, "repairs_per_hour": 0.05, "life_hours": 1000}
    array.write_text(toml(layout='"raid1"', disks=disks, group=2, **given))
    result = CliRunner().invoke(goldrush, ["plan", "array", str(array), "--json"])
    assert bool(json.loads(result.stdout)["warnings"]) == warned
    assert ("1000 independent groups give" in result.stderr) == warned


def test_a_deeply_dotted_key_is_refused_before_it_is_parsed(array):
    array.write_text("a . " * 3000 + "a = 1")
    with pytest.raises(UserError, match="line 1: a key is nested too deeply"):
        plan("array", array)
