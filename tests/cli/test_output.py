import json

import msgspec

from goldrush.cli.common.output import print_json, print_table


class Node(msgspec.Struct):
    name: str
    up: bool


def test_structs_print_as_json(capsys):
    print_json([Node("n1", up=True)])
    assert json.loads(capsys.readouterr().out) == [{"name": "n1", "up": True}]


def test_a_name_is_neither_markup_nor_a_terminal_command(capsys):
    print_table(["[b]Name"], [["[red]x[/red] :smile: \x1b[2J\n"]], title="[i]Nodes")
    shown = capsys.readouterr().out
    assert "[i]Nodes" in shown
    assert "[b]Name" in shown
    assert r"[red]x[/red] :smile: \x1b[2J\n" in shown


def test_a_long_row_stays_on_one_line_in_a_pipe(capsys):
    print_table(["Reason", "Count"], [["word " * 60, 7]], right=["Count"])
    assert capsys.readouterr().out.splitlines()[-1].split() == ["word"] * 60 + ["7"]
