"""Quotas, mounts of one directory, and confined credentials, with the primary's own rules."""

import errno
import stat
from unittest import mock

import pytest
import trio

from fom.base.credential import identity_from, limits_as_uris
from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from goldrush.om.quota_client import QuotaClient
from goldrush.om.scrub.client import scrub_volume
from goldrush.om.serving.subtrees.boundaries import Boundaries
from goldrush.protocol import calls
from goldrush.protocol.calls import CAPABILITY, KEEP_SIZE, RENAME_EXCHANGE, CallError, Intent, Once
from goldrush.protocol.feed import ReadFeed
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.quotas.calls import KEEP
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Settings
from goldrush.protocol.snapshots.snapshot_rows import FIRST_LISTING_INO, FIRST_SNAPSHOT_INO
from tests.om.serving.stage import FILE, FOLDER, make, names_in, staged
from tests.om.snapshots.rig import with_operator


async def errno_of(call):
    try:
        await call
    except CallError as error:
        return error.errno
    return 0


def quotas_of(stage):
    return QuotaClient(stage.cluster.new_admin(), "shared")


async def usage(stage):
    return {q.path: (q.used_bytes // BLOCK, q.files) for q in await quotas_of(stage).list()}


async def two_teams(stage):
    web, db = [await make(stage.a, name, mode=FOLDER) for name in (b"web", b"db")]
    return web, db, await make(stage.a, b"page", b"p", web), await make(stage.a, b"key", b"k", db)


async def confined(stage, part="web", **options):
    options.setdefault("directory", part.encode())
    identity = Identity("c", Role.MOUNT, frozenset({f"shared/{part}"}))
    return (await stage.cluster.mount(host="c", identity=identity, **options)).pm


async def squashed(stage):
    identity = Identity("c", Role.MOUNT, squashes_root=True)
    return (await stage.cluster.mount(host="c", identity=identity)).pm


@staged()
async def test_a_quota_counts_what_is_there_and_is_exact_through_a_failover(stage):
    a, b = stage.a, stage.b
    web, _, page, _ = await two_teams(stage)
    await quotas_of(stage).set(b"web", 4 * BLOCK, 3)
    assert await usage(stage) == {b"/web": (1, 1)}
    await b.fallocate(page, KEEP_SIZE, BLOCK, 2 * BLOCK)
    await stage.fail_over()
    other = await make(a, b"other", b"x", web)
    assert await errno_of(b.write(other, BLOCK, b"x")) == errno.EDQUOT
    assert await errno_of(b.fallocate(other, 0, 0, 2 * BLOCK)) == errno.EDQUOT
    await a.write(page, BLOCK, bytes(2 * BLOCK))  # into what was reserved
    await make(b, b"third", folder=web, mode=FOLDER)
    assert await errno_of(make(a, b"fourth", folder=web)) == errno.EDQUOT
    assert await usage(stage) == {b"/web": (4, 3)}
    seen = await b.statfs(web)
    assert (seen.total_bytes, seen.free_bytes, seen.free_inodes) == (4 * BLOCK, 0, 0)
    assert (await b.statfs()).free_inodes is None
    events = [event.text for event in await stage.cluster.admin.events()]
    assert sum("/web has used" in text for text in events) == 1


@staged()
async def test_over_its_quota_a_directory_can_still_be_emptied_and_then_used_at_once(stage):
    a = stage.a
    web, _, page, _ = await two_teams(stage)
    await a.write(page, 0, bytes(9 * BLOCK))
    await make(a, b"more", folder=web)
    await quotas_of(stage).set(b"web", 2 * BLOCK, 1)
    await a.write(page, 0, b"an overwrite")
    await a.rename(web, b"page", web, b"old")
    await a.setattr(page, size=8 * BLOCK)
    await a.unlink(web, b"old")
    await a.unlink(web, b"more")
    await make(a, b"new", bytes(2 * BLOCK), web)


@staged()
async def test_nothing_crosses_a_boundary_until_its_quota_is_removed(stage):
    a, client = stage.a, quotas_of(stage)
    web, db, page, key = await two_teams(stage)
    await client.set(b"web", None, 10)
    assert await errno_of(a.rename(web, b"page", db, b"page")) == errno.EXDEV
    assert await errno_of(a.link(key, web, b"key")) == errno.EXDEV
    await a.rename(ROOT, b"web", db, b"site")
    assert (await client.set(b"db/site", BLOCK, KEEP)).max_files == 10
    await client.set(b"db/site", None, None)
    await a.link(page, db, b"page")
    with pytest.raises(UserError, match="hard links both inside and outside /db/site"):
        await client.set(b"db/site", None, 10)
    with pytest.raises(UserError, match="shared/db/key: Not a directory"):
        await client.set(b"db/key", None, 10)
    assert await client.list() == []


@with_operator()
async def test_snapshots_count_against_no_quota_and_a_restore_is_counted(stage, operator):
    web, _, page, _ = await two_teams(stage)
    await make(stage.a, b"second", bytes(2 * BLOCK), web)
    await operator.create("before")
    await quotas_of(stage).set(b"web", 3 * BLOCK, None)
    assert await operator.diff("before") == []
    await stage.a.write(page, 0, b"changed")
    await stage.a.unlink(web, b"second")
    await trio.sleep(1)
    assert await usage(stage) == {b"/web": (1, 1)}
    await operator.restore("before")
    await trio.sleep(1)
    assert await usage(stage) == {b"/web": (3, 2)}


@staged()
async def test_a_raw_volume_takes_no_quota(stage):
    await stage.cluster.create_volume("disk", Settings(raw_size=1 << 20))
    with pytest.raises(UserError, match="disk is a raw volume"):
        await QuotaClient(stage.cluster.new_admin(), "disk").set(b"", BLOCK, None)


@staged()
async def test_a_scrub_corrects_a_wrong_count(stage):
    web, *_ = await two_teams(stage)
    await quotas_of(stage).set(b"web", None, 10)
    with mock.patch.object(Boundaries, "account"):
        await make(stage.a, b"uncounted", b"x", web)
    admin = stage.cluster.new_admin()
    report = await scrub_volume(admin, admin.dialer, "shared", 1 << 30, lambda _: None)
    assert report.repaired_tree
    assert await usage(stage) == {b"/web": (2, 2)}


@staged()
async def test_a_mount_of_a_directory_keeps_it_through_a_rename_and_a_failover(stage):
    web, *_ = await two_teams(stage)
    pm = (await stage.cluster.mount(host="c", directory=b"web")).pm
    assert set(await names_in(pm)) == {b"page"}
    await make(stage.b, b"theirs", folder=web)
    await stage.a.rename(ROOT, b"web", ROOT, b"site")
    await stage.fail_over()
    inner = await make(pm, b"ours", mode=FOLDER)
    assert set(await names_in(pm)) == set(await names_in(stage.b, web))
    assert set(await names_in(pm)) == {b"page", b"theirs", b"ours"}
    assert [(await pm.getattr(ino)).parent for ino in (ROOT, inner)] == [ROOT, ROOT]


@pytest.mark.parametrize("directory", [b"", b"db", b"webs", b"web/../db"])
def test_a_confined_credential_mounts_nothing_else(directory):
    @staged()
    async def scenario(stage):
        await two_teams(stage)
        await make(stage.a, b"webs", mode=FOLDER)
        with pytest.raises(UserError, match=r"is confined to shared/web|Invalid argument"):
            await confined(stage, directory=directory)

    scenario()


@with_operator()
async def test_a_confined_mount_that_sends_other_numbers_learns_and_changes_nothing(
    stage, operator
):
    web, db, page, key = await two_teams(stage)
    slot = (await operator.create("old")).slot * FIRST_SNAPSHOT_INO
    pm = await confined(stage)
    await stage.fail_over()
    real_root = web  # It is exchanged with the mount's top.
    for ino in (real_root, db, key, slot + ROOT, slot + db, slot + key, FIRST_LISTING_INO + db):
        file = ROOT if ino == real_root else ino  # Where only a file fits, nothing is exchanged.
        attempts = [
            *(pm.getattr(ino), pm.read(ino, 0, 1), pm.lookup(ino, b"key"), pm.listing(ino, 0)),
            *(pm.listxattr(ino), pm.seek(ino, 0, True), pm.statfs(ino)),
            *(pm.write(ino, 0, b"x"), pm.setattr(ino, mode=0o777), pm.unlink(ino, b"key")),
            *(make(pm, b"new", folder=ino), pm.link(file, ROOT, b"stolen")),
            *(pm.rename(ino, b"key", ROOT, b"stolen"), pm.rename(ROOT, b"page", ino, b"planted")),
            *(pm.lock(Lock(file, 1, LockMode.SHARED), False), pm.setxattr(ino, b"user.a", b"")),
            pm.newer.read_feed(ReadFeed(ino, None, 0)),
        ]
        refusals = {await errno_of(each) for each in attempts}
        assert refusals <= {errno.ESTALE, errno.EROFS, errno.EXDEV}, ino
    assert await pm.locate([db, real_root]) == []
    connection = pm._session.binding.calls.connection
    assert (await connection.call(calls.ReadSmall([key, page]))).inodes[0].ino == page
    forged = Once(1, 0, Intent(0, 1, ROOT, 0, key))
    answer = await connection.call(calls.Create(forged, ROOT, b"page", FILE, 0, 0))
    assert answer.inodes == []
    assert await stage.b.read(key, 0, 9) == b"k"
    listing = await pm.newer.snapshots_of(ROOT)
    old = await pm.lookup(listing.ino, b"old")
    assert await pm.read((await pm.lookup(old.ino, b"page")).ino, 0, 9) == b"p"


@staged()
async def test_a_confined_mount_learns_nothing_from_the_way_in_which_it_is_refused(stage):
    *_, key = await two_teams(stage)
    connection = (await confined(stage))._session.binding.calls.connection
    errors = []
    for ino in (key, 999):
        rename = calls.Rename(Once(), ino, b"a", FIRST_SNAPSHOT_INO, b"b")
        errors.append((await connection.call(rename)).error)
    assert errors == [errno.EROFS] * 2
    for counter in (0, 999):  # A retry would be answered by how often the file has changed.
        retry = calls.Append(Once(1, 0, Intent(99, 1, key, counter, 0)), key)
        assert (await connection.call(retry)).error == errno.ESTALE


@with_operator()
async def test_a_confined_mount_cannot_read_what_its_file_held_while_it_was_outside(
    stage, operator
):
    web, db, _, key = await two_teams(stage)
    await operator.create("old")
    await stage.a.write(key, 0, b"-")
    await stage.a.rename(db, b"key", web, b"blanked")
    connection = (await confined(stage))._session.binding.calls.connection
    answer = await connection.call(calls.Lookup(FIRST_LISTING_INO | key, b"old"))
    assert answer.inodes[1:] == []


@with_operator()
async def test_a_confined_mount_of_a_snapshot_stays_in_its_directory(stage, operator):
    *_, key = await two_teams(stage)
    await operator.create("old")
    pm = await confined(stage, snapshot="old", read_only=True)
    page = await pm.lookup(ROOT, b"page")
    assert await pm.read(page.ino, 0, 9) == b"p"
    neighbour = page.ino - page.ino % FIRST_SNAPSHOT_INO + key
    assert await errno_of(pm.getattr(neighbour)) == errno.ESTALE


@staged()
async def test_a_squashed_mount_that_lies_gets_nothing_of_roots(stage):
    a = stage.a
    shared = await make(a, b"shared", mode=stat.S_IFDIR | 0o1777)
    secret = await make(a, b"secret", b"s", shared, stat.S_IFREG | 0o600)
    program = await make(a, b"program", b"p", shared, stat.S_IFREG | 0o4777)
    pm = await squashed(stage)
    own = (await pm.create(shared, b"own", FILE, 7, 7)).ino
    refused = [
        *(pm.create(shared, b"x", FILE, 0, 7), pm.create(shared, b"x", FILE, 7, 0)),
        *(pm.create(shared, b"x", stat.S_IFBLK, 7, 7), pm.create(ROOT, b"x", FILE, 7, 7)),
        *(pm.setattr(own, uid=0), pm.setattr(own, gid=0), pm.setattr(secret, uid=7)),
        *(pm.setattr(secret, mode=0o644), pm.setattr(secret, size=0), pm.write(secret, 0, b"x")),
        *(pm.read(secret, 0, 1), pm.unlink(shared, b"secret"), pm.link(secret, shared, b"x")),
        *(pm.setxattr(own, b"trusted.a", b""), pm.setxattr(own, b"security.capability", b"")),
    ]
    await pm.lookup(shared, b"secret")  # which would bring a small file's contents
    for number, call in enumerate(refused):
        assert await errno_of(call) in (errno.EPERM, errno.EACCES), number
    await pm.write(program, 0, b"x")
    assert not (await a.getattr(program)).mode & stat.S_ISUID


@staged()
async def test_a_squashed_mount_changes_nothing_about_a_file_of_roots_that_it_may_not_write(stage):
    a, pm = stage.a, await squashed(stage)
    program = await make(a, b"sudo", b"p", mode=stat.S_IFREG | 0o4755)
    await a.setxattr(program, CAPABILITY, b"c")
    before = await a.getattr(program)
    errors = [
        await errno_of(call)
        for call in (
            *(pm.setattr(program, mode=0o755), pm.setattr(program, mtime=1)),
            *(pm.setattr(program, uid=0), pm.removexattr(program, CAPABILITY)),
            pm.fallocate(program, KEEP_SIZE, BLOCK, BLOCK),
            pm.newer.create_unnamed(ROOT, FILE, 7, 7, umask=0, linkable=True),
        )
    ]
    assert all(each in (errno.EPERM, errno.EACCES) for each in errors), errors
    assert await a.getattr(program) == before


@staged()
async def test_a_squashed_mount_obeys_the_sticky_bit_of_the_directory_that_loses_the_name(stage):
    a, pm = stage.a, await squashed(stage)
    sticky = stat.S_IFDIR | 0o1777
    shared = await make(a, b"shared", mode=sticky)
    home, drop = [
        (await a.create(ROOT, n, m, 7, 7)).ino for n, m in ((b"h", FOLDER), (b"d", sticky))
    ]
    for directory in (shared, drop):
        await make(a, b"roots", folder=directory)
    await make(a, b"roots", folder=home, mode=FOLDER)
    await pm.create(home, b"own", FILE, 7, 7)
    errors = [
        await errno_of(call)
        for call in (
            pm.unlink(drop, b"roots"),  # The directory's owner may.
            pm.rename(home, b"own", shared, b"roots", RENAME_EXCHANGE),
            pm.rename(home, b"own", shared, b"roots"),
            pm.rename(home, b"roots", drop, b"taken"),  # That would rewrite its `..`.
            pm.rename(home, b"roots", home, b"renamed"),
        )
    ]
    assert errors == [0, errno.EPERM, errno.EPERM, errno.EACCES, 0]


@staged()
async def test_a_squashed_mount_cannot_make_a_setgid_file_of_roots_group_runnable(stage):
    file = (await stage.a.create(ROOT, b"f", stat.S_IFREG | 0o2644, 7, 0)).ino
    pm = await squashed(stage)
    assert await errno_of(pm.setattr(file, mode=0o2755)) == errno.EPERM


@pytest.mark.parametrize("services", [None, {"shared"}, {"shared/a b", "other"}])
@pytest.mark.parametrize("squashes_root", [False, True])
def test_the_first_release_refuses_the_limits_that_it_cannot_enforce(services, squashes_root):
    services = services and frozenset(services)
    identity = Identity("m", Role.MOUNT, services, True, 1, 2.0, squashes_root)
    uris = limits_as_uris(identity)
    assert identity_from("m", "mount", uris, 1, 2.0) == identity
    # That release's whole rule:
    admits = "goldrush:limited" not in uris or "goldrush:service:shared" in uris
    assert admits == (not squashes_root and identity.parts_of("shared") is None)
