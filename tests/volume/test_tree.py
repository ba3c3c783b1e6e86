import pytest
from msgspec.structs import replace

from goldrush.fs import tree
from goldrush.protocol import rows
from goldrush.protocol.records import Record
from goldrush.protocol.rows import ROOT, Entry
from goldrush.volume.repair.fsck import check_tree, problems_in
from tests.volume.model import FOLDER, Model

OUTER, INNER, FILE = 2, 3, 4


@pytest.fixture
def model():
    model = Model(remember=False)
    model.create(model.create(model.create(ROOT, b"outer", FOLDER), b"inner", FOLDER), b"file")
    return model


def changed(model, ino, **fields):
    inode = replace(tree.inode_at(model, ino), **fields)
    return {rows.key_of(rows.INODES, ino): rows.encode(inode)}


def named(folder, name, ino, *, exists=True):
    entry, back = (rows.encode(Entry(ino)), b"") if exists else (None, None)
    return {rows.entry_key(folder, name): entry, rows.name_key(ino, folder, name): back}


def cycle(model):
    moved = named(ROOT, b"outer", OUTER, exists=False) | named(INNER, b"outer", OUTER)
    return moved | changed(model, OUTER, parent=INNER)


@pytest.mark.parametrize(
    ("harm", "ino", "words"),
    [
        (lambda m: changed(m, FILE, nlink=2), FILE, "1 names, and 2 links"),
        (lambda m: changed(m, OUTER, nlink=2), OUTER, "1 entries and 3 links"),
        (lambda m: changed(m, FILE, blocks=1), FILE, "0 blocks, and counts 1"),
        (lambda m: changed(m, INNER, parent=ROOT), INNER, "not in its parent"),
        (lambda m: named(INNER, b"file", FILE, exists=False), FILE, "it is lost"),
        (lambda m: {rows.entry_key(INNER, b"file"): None}, FILE, "does not list it"),
        (lambda m: {rows.key_of(rows.INODES, FILE): None}, INNER, "leads to no inode"),
        (lambda m: {rows.key_of(rows.INODES, FILE): None}, ROOT, "the totals"),
        (lambda m: {rows.key_of(rows.ORPHANS, FILE): b""}, FILE, "orphans"),
        (lambda m: {rows.xattr_key(9, b"user.x"): b""}, 9, "no inode owns"),
        (cycle, OUTER, "cycle"),
    ],
)
def test_each_kind_of_harm_is_named(model, harm, ino, words):
    assert problems_in(model) == []
    model.apply(Record(harm(model)))
    assert [found for found in problems_in(model) if found.ino == ino and words in found.text]


def test_changes_during_its_pauses_raise_no_false_alarm(model):
    for number in range(300):
        model.create(INNER, b"%d" % number)
    pauses = 0
    for finding in check_tree(model):
        assert finding is None
        model.remove(INNER, b"%d" % pauses)
        model.create(INNER, b"new%d" % pauses, FOLDER)
        pauses += 1
    assert pauses > 10
