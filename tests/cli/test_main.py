import re
import subprocess
import sys

import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from goldrush.cli import main
from goldrush.cli.main import COMMANDS, goldrush


def modules_loaded_by(statement):
    code = f"import sys\nfrom goldrush.cli.main import *\n{statement}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def completions(*words):
    completer = ShellComplete(goldrush, {}, "goldrush", "_GOLDRUSH_COMPLETE")
    return [item.value for item in completer.get_completions(list(words[:-1]), words[-1])]


def test_help_and_completing_a_command_load_no_command():
    loaded = modules_loaded_by(
        "context = click.Context(goldrush)\n"
        "goldrush.get_help(context), goldrush.shell_complete(context, '')"
    )
    assert {name for name in loaded if name.startswith("goldrush.cli.")} == {"goldrush.cli.main"}
    assert not loaded & {"trio", "rich", "numpy", "cryptography"}


def test_commands_options_and_choices_are_completed():
    assert completions("") == list(COMMANDS)
    assert completions("do") == ["doctor"]
    assert completions("--v") == ["--version"]
    assert completions("volume", "cr") == ["create"]
    assert completions("volume", "create", "--durability", "d") == ["disk"]


@pytest.mark.parametrize(
    ("words", "guess"),
    [
        ("stauts", "status"),
        ("volume craete", "create"),
        ("volume rm", "delete"),
        ("volume create x --replica 3", "--copies"),
        ("volume create x --copeis 3", "--copies"),
        ("status --jsno", "--json"),
        ("volume create x --vertical-scale", None),
        ("zebra", None),
    ],
)
def test_a_typo_gets_the_right_guess_or_none(words, guess):
    said = CliRunner().invoke(main.goldrush, words.split()).output
    assert re.findall(r"Did you mean '?([\w-]+)", said) == ([guess] if guess else [])
