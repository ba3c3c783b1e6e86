"""Holds the manual and the help against the real parsers, so that neither can drift."""

import functools
import json
import re
import shlex
import subprocess
from pathlib import Path

import click
import msgspec
import pytest

from fom.base.timings import Timings
from fom.config import Limits, Member
from fom.config.load import parse_config
from goldrush.cli.commands.availability import command as availability
from goldrush.cli.main import COMMANDS, goldrush
from goldrush.pm.fuse.mount.options import parse_options
from goldrush.reliability.array_file import parse_array
from goldrush.reliability.report_file import parse_reports
from goldrush.reports.cluster import ClusterReport

TOP = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
# `goldrush` as a program: not a part of a path, nor the type of a mount or the tag of a log.
CALL = re.compile(r"(?<![\w/.:=-])(?<!-t )(?<!shared )goldrush (?=[a-z-])")
OTHER_PROGRAMS_FLAGS = {"--allow-downgrades"}
OTHER_PROJECTS_PATHS = {"tests/conf"}


def commands_under(command):
    yield command
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from commands_under(command.get_command(None, name))


def flags_of(command):
    names = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
    return names | {"--help"}


def blocks(text, *languages):
    return [body for language, body in BLOCK.findall(text) if language in languages]


def spans(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", BLOCK.sub("", text))]


def page(name):
    return PAGES[TOP / "docs" / name]


def calls_in(line):
    """Each call's words, up to the end of the quotes or the shell command that it stands in."""
    for call in CALL.finditer(line):
        words = re.match(r"""(?:(?<= )'[^']*'|(?<= )"[^"]*"|[^'"#&|;)])*""", line[call.end() :])
        yield shlex.join(shlex.split(words[0]))


def resolve(line):
    command, words = goldrush, shlex.split(line)
    while isinstance(command, click.Group) and words and re.fullmatch("[a-z][a-z-]*", words[0]):
        if hasattr(command, "default_command") and words[0] not in command.commands:
            break
        name = words.pop(0)
        command = command.get_command(None, name)
        assert command is not None, f"there is no command {name}"
    if hasattr(command, "default_command"):
        command = command.commands[command.default_command]
    return command, words


HELP = {command: command.help or "" for command in commands_under(goldrush)}
SHELL = [block for text in PAGES.values() for block in blocks(text, "sh", "console", "")]
EXAMPLES = [part for text in HELP.values() for part in re.split(r"Examples?:", text)[1:]]
LINES = {call for text in SHELL + EXAMPLES for line in text.splitlines() for call in calls_in(line)}
WHOLE = {line for line in LINES if "[" not in line}
SPANS = {span for text in [*PAGES.values(), *HELP.values()] for span in spans(text)}
MENTIONS = (LINES - WHOLE) | {call for span in SPANS for call in calls_in(span)}
MENTIONS |= {span for span in SPANS if span.split()[0] in COMMANDS and "-t " not in span}


def test_the_pages_and_the_help_are_read():
    assert {"lab kill /tmp/lab primary", "volume create db --raw 100G"} <= WHOLE
    assert {"volume move shared beta", "drill /mnt/shared --seconds 30", "status"} <= WHOLE
    assert {"cluster drain NODE", "volume set NAME --raw SIZE"} <= MENTIONS


@pytest.mark.parametrize("line", sorted(WHOLE))
def test_a_command_line_is_accepted(line):
    command, words = resolve(line)
    assert not isinstance(command, click.Group)
    assert command.make_context("example", words).args == []


@pytest.mark.parametrize("line", sorted(line for line in WHOLE if "--outage" in line))
def test_a_correction_has_all_its_parts(line):
    command, words = resolve(line)
    given = command.make_context("example", words).params
    parts = ("volume", "outage", "cause", "waiting", "deferred", "note")
    assert availability._correction(*map(given.get, parts)) is not None


@pytest.mark.parametrize("mention", sorted(MENTIONS))
def test_a_command_in_the_text_exists_with_its_flags(mention):
    command, words = resolve(mention)
    own = words[: words.index("--")] if "--" in words else words
    assert set(FLAG.findall(" ".join(own))) <= flags_of(command)


@functools.cache
def flags_of_tool(*words):
    return set(FLAG.findall(subprocess.check_output([*words, "--help"], cwd=TOP, text=True)))


def test_a_tool_takes_the_flags_that_it_is_shown_with():
    lines = [line for block in SHELL for line in block.replace("\\\n", "").splitlines()]
    for line in [*lines, *SPANS]:
        if (tool := re.match(r"tools/[a-z-]+( [a-z]+)?(?= )", line)) and FLAG.search(line):
            assert set(FLAG.findall(line)) <= flags_of_tool(*tool[0].split()), line


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_flag_on_its_own_belongs_to_a_command_or_a_tool(path):
    known = OTHER_PROGRAMS_FLAGS.union(*map(flags_of, HELP))
    if "`tools/" in PAGES[path]:
        sources = "".join(tool.read_text() for tool in TOP.glob("tools/lib/*/__main__.py"))
        known |= {*FLAG.findall(sources), *flags_of_tool("tools/posix-tests")}
    alone = " ".join(span for span in spans(PAGES[path]) if span.startswith("--"))
    assert set(FLAG.findall(alone)) <= known


def test_the_reference_names_every_command_and_every_option_of_init():
    named = {span.split()[0] for span in spans(page("commands.md"))}
    assert set(COMMANDS) <= named
    options = {flag for flag in flags_of(resolve("init")[0]) if flag.startswith("--")}
    assert options - {"--help", "--json"} <= set(FLAG.findall(page("config.md")))


@pytest.mark.parametrize(
    ("table", "kind"), [("timings", Timings), ("limits", Limits), ("nodes.NAME", Member)]
)
def test_a_config_table_has_the_keys_and_defaults_that_are_listed(table, kind):
    section = page("config.md").split(f"### `[{table}]`")[1].split("\n#")[0]
    rows = re.findall(r"^\| (`.*?) \| ?(.*?) ?\|", section, re.MULTILINE)
    keys = {key for cell, _ in rows for key in spans(cell)}
    assert keys == set(kind.__struct_fields__) - {"name"}
    if kind is not Member:
        given = "".join(f'{key.strip("`")} = "{default}"\n' for key, default in rows)
        text = f'cluster_id = "c"\nnodes.a.address = "a"\n[{table}]\n{given}'
        assert getattr(parse_config(text, TOP), table) == kind()


def test_the_sample_files_load():
    (config,) = blocks(page("config.md"), "toml")
    assert parse_config(config, TOP).timings.session == 30
    (array,), (reports,) = (blocks(page("reliability.md"), kind) for kind in ("toml", "csv"))
    assert parse_array(array)[0].disks == 24
    assert len(list(parse_reports(reports))) == 1


def test_status_has_the_fields_that_scripts_are_promised():
    def check(sample, kind):
        if isinstance(kind, msgspec.inspect.StructType):
            fields = {field.encode_name: field.type for field in kind.fields}
            for name, value in sample.items():
                check(value, fields[name])
        elif isinstance(sample, list):
            check(sample[0], kind.item_type)

    (sample,) = blocks(page("commands.md"), "json")
    check(json.loads(sample), msgspec.inspect.type_info(ClusterReport))


def test_mount_options_are_accepted():
    text = "\n".join([*PAGES.values(), *HELP.values()])
    lists = re.findall(r"(?:(?<!nfs )-o |shared goldrush )([_a-z][\w=,.-]*)", text)
    listed = re.findall(r"^ +(\w+)=[A-Z]+ ", HELP[resolve("mount")[0]], re.MULTILINE)
    assert "_netdev,nofail,X-mount.mkdir" in lists and "timeout" in listed
    for each in lists:  # Some options exclude others.
        parse_options([each.replace("SECONDS", "30")])
    parse_options(f"{name}=1000000000" if name == "cache" else f"{name}=1" for name in listed)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_paths_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[path]):
        linked = (path.parent / target).resolve() if target else path
        assert linked.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", BLOCK.sub("", PAGES[linked]), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}
    for span in spans(PAGES[path]):
        if re.fullmatch(r"(fom|goldrush|tests|tools|packaging|examples|vagrant)/[\w/.@-]*", span):
            assert (TOP / span).exists() or span in OTHER_PROJECTS_PATHS
