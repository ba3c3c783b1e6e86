"""Today's messages and stored structs are encoded as every release has encoded them."""

import enum
import importlib
import json
import pkgutil
from pathlib import Path

import msgspec
import pytest

import fom
import goldrush.protocol
from fom.rpc.handshake import HandshakeResult, Hello, Welcome
from fom.rpc.message import Endpoint, Message
from tests.stored import catalogue
from tests.stored.shapes import Shapes, breaks

RELEASES = sorted(Path(__file__).parent.glob("encodings-*.json"))
# A node and its worker processes always run the same release.
WITHIN_ONE_NODE = "fom.workers"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_a_release_sends_or_stores_has_changed(release):
    released, today = json.loads(release.read_text()), catalogue.encodings()
    assert list(breaks(released, today)) == []
    assert released["constants"].items() <= today["constants"].items()


def protocol_values():
    for package in (fom, goldrush.protocol):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(WITHIN_ONE_NODE):
                yield from vars(importlib.import_module(module.name)).values()


def test_the_catalogue_has_every_endpoint_and_every_message():
    values = list(protocol_values())
    assert RELEASES
    assert {each for each in values if isinstance(each, Endpoint)} == set(catalogue.ENDPOINTS)
    messages = {
        each
        for each in values
        if isinstance(each, type) and issubclass(each, Message) and not each.__subclasses__()
    }
    assert {each.__name__ for each in messages - catalogue.shapes().classes} == {"_Nothing"}


@pytest.mark.parametrize("endpoint", catalogue.ENDPOINTS, ids=lambda each: each.name)
def test_what_an_endpoint_announces_fits_the_first_releases_handshake(endpoint):
    hello = Hello(1, endpoint.name, "x" * 64, knows=endpoint.client_knows)
    welcome = Welcome(HandshakeResult.ACCEPTED, knows=endpoint.server_knows)
    assert max(len(msgspec.msgpack.encode(each)) for each in (hello, welcome)) <= 2048


def message(*fields, name="Put", **options):
    return msgspec.defstruct(name, fields, **{"tag": True, "array_like": True} | options)


OLD, NEW = enum.Enum("Mode", {"A": 1, "B": 2}), enum.Enum("Mode", {"A": 2, "B": 1})
KEY, SIZE, MODE = ("key", int), ("size", int, 0), ("mode", OLD | None, None)


def breaks_of(changed):
    old, new = (Shapes({"put": each}).as_json() for each in (message(KEY, SIZE, MODE), changed))
    return list(breaks(old, new))


@pytest.mark.parametrize(
    "changed",
    [
        message(KEY, SIZE, MODE, name="Store"),
        message(KEY, SIZE, MODE, array_like=False),
        message(KEY, MODE, SIZE),
        message(KEY, SIZE),
        message(("key", str), SIZE, MODE),
        message(KEY, ("size", int, 1), MODE),
        message(KEY, SIZE, ("mode", NEW | None, None)),
        message(KEY, SIZE, ("mode", None, None)),
        message(KEY, SIZE, MODE, ("more", int), kw_only=True),
    ],
)
def test_a_change_of_encoding_is_found(changed):
    assert breaks_of(changed)


def test_a_pinned_rename_and_an_appended_default_are_no_change():
    assert not breaks_of(message(KEY, SIZE, MODE, ("more", int, 0), name="Store", tag="Put"))
