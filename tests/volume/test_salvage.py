"""Salvage, and the rebuild in place, with the metadata gone."""

import cProfile
import json
import os
import stat
import subprocess
import sys
from random import Random

import pytest

from fom.base.errors import UserError
from fom.machine.linux.disk import RealDisk, RealFolder
from goldrush.fs import tree
from goldrush.protocol import calls, rows
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT
from goldrush.volume.ondisk.layout import OBJECTS
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import object_name, read_page, write_page
from goldrush.volume.plex import PlexState
from goldrush.volume.repair.fsck import problems_in
from goldrush.volume.repair.salvage import salvage
from tests.volume.model import FILE, FOLDER, PUNCH, SYMLINK, Model, random_model
from tests.volume.rig import feed, killed, opened, state_of, verify
from tools.lib.common.acl_text import DEFAULT, acl_of, packed, set_acl

ME = (os.getuid(), os.getgid())
ODD_NAMES = [b"\xff\xfe", b"new\nline", b" ", b"-rf", b"...", "\u00e9\u4e16".encode(), b"n" * 240]


def big_tree(files):
    """With renamed folders, hard links, odd names, holes and deleted files."""
    model, random, folders = Model(remember=False), Random(files), [ROOT]
    model.call(calls.SetAttr, ROOT, uid=ME[0], gid=ME[1])
    for number in range(files):
        name, folder = b"%d" % number + random.choice(ODD_NAMES), random.choice(folders)
        if number % 20 == 0:
            folders.append(model.create(folder, name, FOLDER, owner=ME))
            model.call(calls.Rename, folder, name, random.choice(folders[:-1]), b"m%d" % number)
            continue
        if number % 20 == 1:
            model.create(folder, name, SYMLINK, owner=ME, target=b"../../outside")
            continue
        ino = model.create(folder, name, FILE | number % 8, b"%d" % number * 9, ME)
        if number % 20 == 2:
            model.call(calls.Link, random.choice(folders), b"link%d" % number, ino)
        elif number % 20 == 3:
            model.write(ino, 100 * BLOCK, b"after a hole")
            model.call(calls.SetXattr, ino, b"user.note", b"kept")
        elif number % 20 in (4, 5):
            model.remove(folder, name, free=number % 20 == 4)
    return model


def assert_same_tree(model, out):
    linked = {}
    stack = [(ROOT, os.fsencode(out))]
    while stack:
        ino, path = stack.pop()
        inode, found = tree.inode_at(model, ino), os.lstat(path)
        assert (found.st_mode, found.st_mtime_ns) == (inode.mode, inode.mtime), path
        assert (found.st_uid, found.st_gid) == (inode.uid, inode.gid)
        assert linked.setdefault(ino, found.st_ino) == found.st_ino
        if stat.S_ISDIR(inode.mode):
            names = tree.names_after(model, ino, 0, 1 << 30)
            assert sorted(os.listdir(path)) == sorted(named.name for named in names)
            stack += [(named.ino, path + b"/" + named.name) for named in names]
        elif stat.S_ISLNK(inode.mode):
            assert os.readlink(path) == inode.target
        else:
            with open(path, "rb") as file:
                assert file.read() == tree.read(model, inode, 0, inode.size)
            assert found.st_nlink == inode.nlink
            assert found.st_blocks * 512 <= (inode.blocks + 1) * BLOCK
            xattrs = {name.encode(): os.getxattr(path, name) for name in os.listxattr(path)}
            assert xattrs == tree.xattrs_of(model, inode)


async def objects_alone(model, path):
    async with opened(RealDisk(), path, limits=PlexLimits()) as plex:
        await feed(plex, model.steps)
    for name in set(os.listdir(path)) - {OBJECTS}:
        (path / name).unlink()
    return path


def contents(path):
    return {p: (p.stat().st_mtime_ns, p.read_bytes()) for p in path.rglob("*") if p.is_file()}


def rename_in_page(path, ino, *names):
    folder = RealFolder(path)
    page = {key: row for key, row in read_page(folder, ino).items() if key[:1] != rows.NAMES}
    write_page(folder, ino, page | {rows.name_key(ino, *name): b"" for name in names}, [])
    folder.close()


async def test_salvage_and_rebuild_give_back_the_tree_from_the_objects_alone(tmp_path):
    model = big_tree(400)
    path = await objects_alone(model, tmp_path / "plex")
    before = contents(path)
    assert salvage(path, tmp_path / "out").problems == []
    assert contents(path) == before
    assert_same_tree(model, tmp_path / "out")
    async with opened(RealDisk(), path, limits=PlexLimits()) as plex:
        assert plex.state is PlexState.DAMAGED
        await plex.rebuild()
        assert (plex.position, await state_of(plex)) == ((1, model.count), model.state())
        assert (await verify(plex), problems_in(plex)) == (([], 0), [])


async def test_salvage_keeps_acls_and_adds_none_that_its_target_would_pass_on(tmp_path):
    access = "u::rw-,u:7:rw-,g::---,m::rw-,o::---"
    default = "u::rwx,g::---,g:9:r-x,m::r-x,o::---"
    model = big_tree(0)
    folder = model.create(ROOT, b"d", FOLDER, owner=ME)
    model.create(folder, b"plain", FILE, owner=ME)
    model.call(calls.SetAcl, model.create(folder, b"f", FILE, owner=ME), False, packed(access))
    model.call(calls.SetAcl, folder, True, packed(default))
    path, out = await objects_alone(model, tmp_path / "plex"), tmp_path / "out"
    out.mkdir()
    set_acl(out, default, DEFAULT)
    assert salvage(path, out).problems == []
    assert (acl_of(out / "d/f"), acl_of(out / "d", DEFAULT)) == (access, default)
    assert (acl_of(out / "d"), acl_of(out / "d/plain"), acl_of(out, DEFAULT)) == (None,) * 3


@pytest.mark.skipif(os.geteuid() != 0, reason="the files belong to root")
async def test_salvage_applies_the_journal(tmp_path):
    model = big_tree(30)
    async with killed(opened(RealDisk(), tmp_path / "plex", limits=PlexLimits())) as plex:
        await feed(plex, model.steps)
        await plex.checkpoint()
        checkpointed = model.count
        random_model(1, 130, model)
        for key, _ in model.scan(*rows.span(rows.XATTRS), 100):  # too long for ext4
            model.call(calls.SetXattr, rows.number_in(key), b"user.note", b"short")
        await feed(plex, model.steps[checkpointed:], allow=False)
    report = salvage(tmp_path / "plex", tmp_path / "out")
    assert (report.problems, report.journal_records) == ([], model.count - checkpointed)
    assert_same_tree(model, tmp_path / "out")


async def test_what_has_no_parent_goes_to_lost_and_found_and_nothing_leads_outside(tmp_path):
    model, outside = Model(), tmp_path / "outside"
    outside.mkdir()
    link = model.create(ROOT, b"link", SYMLINK, target=bytes(outside))
    gone, one = (model.create(ROOT, name, FOLDER) for name in (b"gone", b"one"))
    two = model.create(one, b"two", FOLDER)
    model.create(gone, b"child", data=b"child")
    files = [model.create(ROOT, b"%d" % n, data=b"%d" % n) for n in range(5)]
    path = await objects_alone(model, tmp_path / "plex")
    (path / object_name(gone)).unlink()
    rename_in_page(path, one, (two, b"one"))
    rename_in_page(path, files[0], (ROOT, b"../outside/a"), (ROOT, b".."))
    rename_in_page(path, files[1], (link, b"b"))
    rename_in_page(path, files[2], (ROOT, b"link"))
    with open(path / object_name(files[3]), "r+b") as file:
        file.write(b"rot")
    report = salvage(path, tmp_path / "out")
    lost = tmp_path / "out" / "lost+found"
    assert not list(outside.iterdir())
    assert sorted(os.listdir(tmp_path / "out")) == ["4", "link", "lost+found"]
    assert (lost / f"#{gone}" / "child").read_bytes() == b"child"
    assert (lost / f"#{one}" / "two").is_dir()
    assert [(lost / f"#{files[n]}").read_bytes()[:1] for n in (0, 1, 3)] == [b"0", b"1", b"3"]
    assert f"inode {files[3]}: its attributes page is damaged" in report.problems
    async with opened(RealDisk(), path) as plex:
        await plex.rebuild()
        assert (await verify(plex), problems_in(plex)) == (([], 0), [])
        assert tree.ino_named(plex, ROOT, b"lost+found") > files[-1]


async def test_work_grows_in_step_with_the_holes_that_the_journal_punches_in_one_file(tmp_path):
    async def calls_for(holes):
        model, path = Model(remember=False), tmp_path / str(holes)
        model.call(calls.SetAttr, ROOT, uid=ME[0], gid=ME[1])
        ino = model.create(ROOT, b"disk", owner=ME)
        for number in range(holes):
            model.write(ino, 4 * number * BLOCK, b"x" * 2 * BLOCK)
        async with killed(opened(RealDisk(), path, limits=PlexLimits())) as plex:
            await feed(plex, model.steps)
            await plex.checkpoint()
            for number in range(holes):
                model.call(calls.Fallocate, ino, PUNCH, (4 * number + number % 2) * BLOCK, BLOCK)
            await feed(plex, model.steps[-holes:], allow=False)
        with cProfile.Profile() as profile:
            salvage(path, tmp_path / f"out{holes}")
        assert_same_tree(model, tmp_path / f"out{holes}")
        return sum(entry.callcount for entry in profile.getstats())

    assert await calls_for(300) < 11 * await calls_for(30)


async def test_a_tree_deeper_than_any_path_is_salvaged(tmp_path):
    model, folder = Model(remember=False), ROOT
    for _ in range(40):
        folder = model.create(folder, b"d" * 200, FOLDER, owner=ME)
    model.call(calls.Link, ROOT, b"near", model.create(folder, b"far", data=b"x", owner=ME))
    report = salvage(await objects_alone(model, tmp_path / "plex"), tmp_path / "out")
    assert (report.folders, report.files, (tmp_path / "out/near").stat().st_nlink) == (40, 1, 2)


async def test_bad_folders_are_refused(tmp_path):
    path = tmp_path / "plex"
    async with opened(RealDisk(), path) as plex:
        await feed(plex, Model().steps)
        with pytest.raises(UserError, match="is in use"):
            salvage(path, tmp_path / "out")
    for source, out, complaint in [
        (tmp_path, tmp_path / "out", "is not a plex"),
        (path, path / "out", "inside the plex"),
        (path, tmp_path, "is not empty"),
        (path, "/dev/null", "cannot write to"),
    ]:
        with pytest.raises(UserError, match=complaint):
            salvage(source, tmp_path / out)
    assert os.listdir(tmp_path) == ["plex"]


async def test_the_command_reports_and_its_status_says_whether_all_came_back(tmp_path):
    path = await objects_alone(big_tree(10), tmp_path / "plex")
    (path / object_name(2)).write_bytes(b"rot")
    command = [sys.executable, "-m", "goldrush", "salvage", path, tmp_path / "out", "--json"]
    done = subprocess.run(command, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (1, b"")
    assert "inode 2: its attributes page is damaged" in json.loads(done.stdout)["problems"]
