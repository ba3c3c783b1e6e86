"""One suite for every store."""

import random
import secrets
import sqlite3
from contextlib import ExitStack, closing

import pytest
import trio

from fom.base.errors import UserError
from fom.store.etcd.store import PAGE
from fom.store.interface import MAX_SWAP_KEYS, Stored, StoreUnavailable
from fom.store.sqlite import LONG_LOG, SqliteStore
from tools.lib.simulator.world.store import SimStore


@pytest.fixture(params=["sqlite", "etcd", "simulated"])
def backend(request):
    return request.getfixturevalue("etcd") if request.param == "etcd" else request.param


@pytest.fixture
async def connect(backend, tmp_path):
    """Makes clients of one empty store."""
    simulated = SimStore(random.Random(1))
    simulated.latency = (0, 0.0002)
    with ExitStack() as stack:
        if backend == "sqlite":
            yield lambda: stack.enter_context(closing(SqliteStore(tmp_path / "store.db")))
        elif backend == "simulated":
            yield simulated.client
        else:
            cluster_id = secrets.token_hex(4)
            yield lambda: stack.enter_context(backend.store(cluster_id=cluster_id))


async def test_a_swap_needs_the_revision_that_the_last_one_gave(connect):
    store, other = connect(), connect()
    assert await store.get("k") is None
    first = await store.swap({"k": 0}, {"k": b"one"})
    assert await other.get("k") == Stored(b"one", first)
    assert await other.swap({"k": 0}, {"k": b"two"}) is None
    second = await other.swap({"k": first}, {"k": b"two"})
    assert second > first
    assert await store.swap({"k": first}, {"k": b"three"}) is None
    assert await store.get("k") == Stored(b"two", second)


async def test_a_read_since_a_revision_sees_that_swap(connect):
    revision = await connect().swap({}, {"k": b"v"})
    assert await connect().get("k", since=revision) == Stored(b"v", revision)


async def test_a_swap_of_many_keys_is_all_or_nothing(connect):
    store = connect()
    revision = await store.swap({}, {"a": b"1", "b": b"1"})
    change = {"a": None, "b": b"2", "c": b"2"}
    assert await store.swap({"a": revision, "b": revision + 1}, change) is None
    assert await store.list("") == {"a": Stored(b"1", revision), "b": Stored(b"1", revision)}
    later = await store.swap({"a": revision, "b": revision, "c": 0}, change)
    assert await store.list("") == {"b": Stored(b"2", later), "c": Stored(b"2", later)}


async def test_a_key_made_again_never_has_an_old_revision(connect):
    store = connect()
    first = await store.swap({"k": 0}, {"k": b"v"})
    await store.swap({"k": first}, {"k": None})
    assert await store.swap({"k": first}, {}) is None
    assert await store.swap({"k": 0}, {"k": b"v"}) > first


async def test_any_key_and_value_come_back_and_prefixes_are_literal(connect):
    store = connect()
    values = {
        "a/%": b"",
        "a/_": bytes(range(256)),
        "a/東京 '\"": b"x" * 100_000,
        "a0": b"",
        "a": b"",
    }
    await store.swap({}, values)
    assert {key: found.value for key, found in (await store.list("")).items()} == values
    assert list(await store.list("a/")) == ["a/%", "a/_", "a/東京 '\""]
    assert list(await store.list("a/%")) == ["a/%"]
    assert await store.list("b") == {}


async def test_the_largest_swap_works_and_a_larger_one_is_a_bug(connect):
    store = connect()
    keys = [str(n) for n in range(MAX_SWAP_KEYS)]
    assert await store.swap(dict.fromkeys(keys, 0), dict.fromkeys(keys, bytes(12_000)))
    with pytest.raises(ValueError, match="at most"):
        await store.swap({}, dict.fromkeys([*keys, "more"], b"v"))


async def test_a_list_of_several_pages_is_one_snapshot(connect):
    store, writer = connect(), connect()
    keys = [f"k/{n:05}" for n in range(2 * PAGE + 100)]
    for start in range(0, len(keys), 100):
        await store.swap({}, dict.fromkeys(keys[start : start + 100], b""))

    async def change_both_ends():
        while True:
            await writer.swap({}, dict.fromkeys([keys[0], keys[-1]], secrets.token_bytes(8)))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(change_both_ends)
        for _ in range(5):
            found = await store.list("k/")
            assert list(found) == keys
            assert found[keys[0]].value == found[keys[-1]].value
        nursery.cancel_scope.cancel()


async def test_racing_clients_lose_no_increment(connect):
    async def count(store):
        for _ in range(5):
            while True:
                value, revision = await store.get("n") or (b"", 0)
                if await store.swap({"n": revision}, {"n": value + b"."}):
                    break

    clients = [connect(), connect()]
    async with trio.open_nursery() as nursery:
        for store in clients * 2:
            nursery.start_soon(count, store)
    assert (await clients[0].get("n")).value == b"." * 20


async def test_a_sqlite_file_that_is_damaged_is_an_outage_and_a_newer_one_is_refused(tmp_path):
    (tmp_path / "junk").write_bytes(b"not a database" * 100)
    with pytest.raises(StoreUnavailable, match="not a database"):
        await SqliteStore(tmp_path / "junk").get("k")
    with closing(sqlite3.connect(tmp_path / "newer")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(UserError, match="newer format 99"):
        await SqliteStore(tmp_path / "newer").get("k")


async def test_a_sqlite_schema_that_is_no_longer_text_is_an_outage(tmp_path):
    path = tmp_path / "store.db"
    with closing(SqliteStore(path)) as store:
        await store.get("k")
    path.write_bytes(path.read_bytes().replace(b"CREATE TABLE rec", b"CREATE \xffABLE rec"))
    with pytest.raises(StoreUnavailable):
        await SqliteStore(path).get("k")


def trace_statements(monkeypatch, callback):
    real_connect = sqlite3.connect

    def traced(*arguments, **options):
        db = real_connect(*arguments, **options)
        db.set_trace_callback(callback)
        return db

    monkeypatch.setattr(sqlite3, "connect", traced)


async def test_a_sqlite_log_stays_short_and_is_checkpointed_only_under_the_write_lock(
    tmp_path, monkeypatch
):
    path, real_connect, locked = tmp_path / "store.db", sqlite3.connect, []

    def look(statement):
        if "wal_checkpoint" in statement:
            with closing(real_connect(path, timeout=0)) as rival:
                try:
                    rival.execute("BEGIN IMMEDIATE")
                    locked.append(False)
                except sqlite3.OperationalError:
                    locked.append(True)

    trace_statements(monkeypatch, look)
    with closing(SqliteStore(path)) as one, closing(SqliteStore(path)) as other:
        for store in [one, other] * 6:
            value = secrets.token_bytes(LONG_LOG // 2)
            await store.swap({}, {"k": value})
            assert (tmp_path / "store.db-wal").stat().st_size < 2 * LONG_LOG
        assert (await one.get("k")).value == value
    assert set(locked) == {True}


@pytest.fixture
def rival_creator(tmp_path):
    """Holds the write lock of a new file, as a node does while it makes the store."""
    with closing(sqlite3.connect(tmp_path / "store.db", check_same_thread=False)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        yield rival


async def test_a_new_sqlite_store_waits_for_another_that_is_making_it(
    tmp_path, monkeypatch, rival_creator
):
    tries = []

    def let_go_at_the_second_try(statement):
        if "journal_mode" in statement:
            tries.append(statement)
            if len(tries) == 2:
                rival_creator.rollback()

    trace_statements(monkeypatch, let_go_at_the_second_try)
    with closing(SqliteStore(tmp_path / "store.db")) as store:
        assert await store.get("k") is None


async def test_a_sqlite_store_whose_maker_never_lets_go_is_an_outage(
    tmp_path, monkeypatch, rival_creator
):
    monkeypatch.setattr("fom.store.sqlite.LOCK_WAIT", 0.05)
    with pytest.raises(StoreUnavailable, match="locked"):
        await SqliteStore(tmp_path / "store.db").get("k")
