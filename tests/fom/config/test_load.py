from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fom.base.errors import UserError
from fom.base.timings import Timings
from fom.config import Config, Limits, Member, load_config
from fom.config.load import parse_config
from fom.config.write import render_config, with_members
from fom.machine.network import Address

CLEAN = """\
cluster_id = "c1"
data = "/srv/goldrush"
hook = "echo \\"Zürich\\" >> log"

[timings]
failure = "500ms"

[limits]
cache = "1G"

[nodes.alpha]
address = "alpha.example"
zone = "east"
metrics_port = 9100

[nodes.beta]
address = "[2001:db8::1]:7500"
witness = true
"""

UNTIDY = """\
  Cluster-ID\u00a0=\u00a0" C1 "
data='/srv/goldrush/'  # a comment
hook = 'echo "Zürich" >> log'
[ Timings ]
FAILURE = 0.5
[limits]
cache = "1024 MiB"
[nodes.Alpha]
address = " ALPHA.Example. : 7440 "
zone = "East "
metrics-port = "9100"
[nodes.BETA]
address = "[2001:0DB8:0:0::1]:7500"
witness = "Yes"
"""


def expected(folder):
    return Config(
        cluster_id="c1",
        members=(
            Member("alpha", Address("alpha.example", 7440), zone="east", metrics_port=9100),
            Member("beta", Address("2001:db8::1", 7500), witness=True),
        ),
        timings=Timings(failure=0.5),
        hook='echo "Zürich" >> log',
        limits=Limits(cache=1 << 30),
        data=Path("/srv/goldrush"),
        folder=folder,
    )


@pytest.mark.parametrize("text", [CLEAN, UNTIDY], ids=["clean", "untidy"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_is_the_same_however_it_was_typed_and_saved(tmp_path, text, encoding, newline):
    (tmp_path / "cluster.toml").write_text(text, encoding=encoding, newline=newline)
    assert load_config(tmp_path / "cluster.toml") == expected(tmp_path)


@pytest.mark.parametrize(
    "store",
    [
        "",
        '[store]\nsqlite = "store.db"',
        '[store]\netcd = ["https://E1:2379/", "::1"]\nca = "a"\ncertificate = "b"\nkey = "/c"',
    ],
)
def test_a_written_config_reads_back(tmp_path, store):
    config = parse_config(CLEAN + store, tmp_path)
    assert parse_config(render_config(config), tmp_path) == config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("failure", "failuer", "unknown key 'timings.failuer'; did you mean 'failure'"),
        ("[nodes.beta]", "[node.beta]", "unknown key 'node'; did you mean 'nodes'"),
        ("witness = true", "encrypt = false", "'nodes.beta.encrypt'; the keys of that table are"),
        ('"500ms"', '"200ms"', "timings.failure = 0.2s .* set it to at least 0.3s"),
        ('"500ms"', "600", 'timings.failure = 600s .* like "600ms"'),
        ('failure = "500ms"', 'session = "1s"', "timings.session = 1s .* at least 1.3s"),
        ('failure = "500ms"', "lease = 0", "timings.lease = 0s .* at least 0.2s"),
        ('"500ms"', "nan", "timings.failure: 'nan' is not a duration"),
        ('"500ms"', "500ms", "line 6.* in straight quotes"),
        ('"east"', "\u201ceast\u201d", "line 13.* in straight quotes"),
        ('"1G"', '"1K"', "limits.cache = 1 KiB is out of range"),
        ('"1G"', "[1]", "limits.cache: a list does not fit"),
        ("[nodes.beta]", "[nodes.Alpha]", "'nodes.alpha' is given twice"),
        ("[nodes.beta]", '[nodes."../beta"]', "'../beta' is not a name"),
        ("[2001:db8::1]:7500", "alpha.example:7441", "are both alpha.example:7441"),
        ("[2001:db8::1]:7500", "0.0.0.0", "nodes.beta.address: .* not an address"),
        ("[2001:db8::1]:7500", "10.0.1", "nodes.beta.address: .* not an address"),
        (":7500", ":65535", "nodes.beta.etcd_client_port would be 65536"),
        ('zone = "east"', "witness = 1", "every node is a witness"),
        ('cluster_id = "c1"', "", "cluster_id is missing"),
        ('cluster_id = "c1"', "format = 2\nnovel = 1", "format 2 is newer"),
        ('"c1"', "[" * 5000, "nested too deeply"),
        ('"c1"', "0x" + "f" * 5000, "cluster_id: .* too long"),
        ("[limits]", '[store]\netcd = "http://e"\n[limits]', "store.etcd: .* not TLS"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_in_one_line_with_its_fix(tmp_path, old, new, message):
    (tmp_path / "cluster.toml").write_text(CLEAN.replace(old, new))
    with pytest.raises(UserError, match=f"cluster.toml: .*{message}") as caught:
        load_config(tmp_path)
    assert "\n" not in str(caught.value)


def test_the_environment_names_the_config_when_no_option_does(tmp_path, monkeypatch):
    monkeypatch.setenv("GOLDRUSH_CONFIG", str(tmp_path / "ours.toml"))
    with pytest.raises(UserError, match=r"no config at .*ours\.toml"):
        load_config(None)
    (tmp_path / "ours.toml").write_text(CLEAN)
    assert load_config(None) == expected(tmp_path)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text(max_size=8))
def test_any_edit_gives_a_config_that_reads_back_or_a_message(at, removed, added):
    try:
        config = parse_config(CLEAN[:at] + added + CLEAN[at + removed :], Path("/etc"))
    except UserError as error:
        assert "\n" not in str(error)
    else:
        assert parse_config(render_config(config), Path("/etc")) == config


NEW_NODES = (Member("alpha", Address("alpha.example", 7440)), Member("n.4", Address("::1", 9)))


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_changing_the_nodes_keeps_the_rest_of_the_text(ending):
    text = """# ours
cluster_id = "c1"
[nodes.alpha]
# moved in May
address = "old.example"

zone = "east"

# slow links
[timings]
failure = "2 s"  # measured
[nodes.beta]
address = 'beta'"""
    edited = with_members(text.replace("\n", ending), Path("/etc"), NEW_NODES)
    assert parse_config(edited, Path("/etc")).members == NEW_NODES
    for kept in ("# ours\n", '# slow links\n[timings]\nfailure = "2 s"  # measured\n'):
        assert kept in edited


def test_nodes_that_are_written_inline_are_changed_too():
    text = 'cluster_id = "c1"\nhook = "true"\nnodes = { beta = { address = "beta" } }'
    config = parse_config(with_members(text, Path("/etc"), NEW_NODES), Path("/etc"))
    assert (config.members, config.hook) == (NEW_NODES, "true")


COMMENTED = """# ours
cluster_id = "c1"  # do not change
# the old rack
[nodes.Alpha]  # on the left
# moved in May
Address = "alpha"  # by name
zone = "east"

# the new rack
[nodes.beta]
address = "beta"

# slow links
[timings]
failure = "2 s"  # measured
"""


def test_comments_survive_adding_changing_and_removing_nodes():
    alpha, beta = parse_config(COMMENTED, Path("/etc")).members
    gamma = Member("gamma", Address("gamma", 7440))
    assert with_members(COMMENTED, Path("/etc"), [alpha, beta]) == COMMENTED
    added = with_members(COMMENTED, Path("/etc"), [alpha, beta, gamma])
    assert added == COMMENTED + '\n[nodes.gamma]\naddress = "gamma:7440"\n'
    moved = Member("alpha", Address("other", 7440), zone="east")
    changed = with_members(COMMENTED, Path("/etc"), [beta, moved])
    assert changed == COMMENTED.replace('"alpha"', '"other:7440"')
    removed = with_members(added, Path("/etc"), [alpha])
    assert removed == COMMENTED.replace('[nodes.beta]\naddress = "beta"\n\n', "")


@pytest.mark.parametrize(
    "nodes",
    [
        'nodes.a.address = "a"  # mine\nnodes.b.address = "b"',
        '[nodes]\na = { address = "a" }  # mine\nb = { address = "b" }',
        '[NODES]\na.address = "a"  # mine\nb.address = "b"\nb.zone = "z"',
        'nodes = { a = { address = "a" }, b = { address = "b" } }  # mine',
    ],
)
def test_a_comment_survives_however_the_nodes_are_written(nodes):
    members = (Member("a", Address("a", 7440)), Member("c.d", Address("c", 7440)))
    edited = with_members(f'cluster_id = "c1"\n{nodes}', Path("/etc"), members)
    assert parse_config(edited, Path("/etc")).members == members
    assert "# mine" in edited


@pytest.mark.parametrize("part", ["a.", '"a b" . ', "'#'."])
@pytest.mark.parametrize("line", ["{}a = 1", "[{}a]", "[[{}a]]", "x = {{ y = 1, {}a = 1 }}"])
def test_a_deeply_dotted_key_is_refused_before_it_is_parsed(line, part):
    with pytest.raises(UserError, match="line 2 has a key of over 8 dotted parts"):
        parse_config("\n" + line.format(part * 3000), Path("/etc"))
