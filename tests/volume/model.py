"""A volume in two plain dicts, and calls on it that give the records for a plex to take."""

import stat
from random import Random
from typing import NamedTuple

from sortedcontainers import SortedDict

from goldrush.fs import changes, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import CallError, Once
from goldrush.protocol.records import BLOCK, Position, Record
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import totals_of

FILE, FOLDER, SYMLINK = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK | 0o777
PUNCH = 3


class Step(NamedTuple):
    position: Position
    record: Record
    body: bytes
    data: bytes


class State(NamedTuple):
    rows: dict
    blocks: dict  # by (inode, block)


class Model:
    def __init__(self, *, remember=True):
        self.rows, self.blocks = SortedDict(), SortedDict()
        self.steps = []
        self.states = [self.state()] if remember else None
        self.epoch = 1
        self.count = 0
        self.edit(lambda edit: changes.make_root(edit, Settings()))

    def state(self):
        return State(dict(self.rows), dict(self.blocks))

    def get(self, key):
        return self.rows.get(key)

    def scan(self, start, end, limit):
        keys = self.rows.irange(start, end, inclusive=(True, False))
        return [(key, self.rows[key]) for key, _ in zip(keys, range(limit), strict=False)]

    def read(self, ino, first, count):
        return b"".join(self.blocks.get((ino, first + n), bytes(BLOCK)) for n in range(count))

    def allocated(self, ino, first, count):
        return len(self._filled(ino, first, count))

    def seek(self, ino, first, *, data):
        filled = [block for _, block in self._filled(ino, first, 1 << 40)]
        if data:
            return min(filled, default=None)
        return min(set(range(first, first + len(filled) + 1)) - set(filled))

    def apply(self, record, data=b""):
        for key, value in record.rows.items():
            if value is None:
                self.rows.pop(key, None)
            else:
                self.rows[key] = value
        at = 0
        for extent in record.extents:
            for place in self._filled(extent.ino, extent.first, extent.count):
                del self.blocks[place]
            part, at = data[at : at + extent.length], at + extent.length
            for block, start in enumerate(range(0, len(part), BLOCK), extent.first):
                self.blocks[extent.ino, block] = part[start : start + BLOCK].ljust(BLOCK, b"\0")
        self.count += 1
        self.steps.append(Step(Position(self.epoch, self.count), record, rows.encode(record), data))
        if self.states is not None:
            self.states.append(self.state())

    def edit(self, fill):
        edit = Edit(self, 1_700_000_000_000_000_000 + self.count * 1_000_003)
        fill(edit)
        record, data = edit.record()
        self.apply(record, bytes(data))
        return edit.value

    def call(self, kind, ino, *fields, data=b"", **named):
        call, new = kind(Once(), ino, *fields, **named), totals_of(self).next_ino
        return self.edit(lambda edit: changes.plan(edit, call, data, new))

    def create(self, folder, name, mode=FILE, data=b"", owner=(0, 0), **named):
        ino = self.call(calls.Create, folder, name, mode, *owner, **named)
        if data:
            self.write(ino, 0, data)
        return ino

    def write(self, ino, offset, data):
        self.call(calls.Write, ino, offset, data=data)

    def remove(self, folder, name, *, free=True):
        ino = tree.ino_named(self, folder, name)
        is_folder = stat.S_ISDIR(tree.inode_at(self, ino).mode)
        self.call(calls.Rmdir if is_folder else calls.Unlink, folder, name)
        if free:
            self.edit(lambda edit: changes.free_orphan(edit, ino))

    def _filled(self, ino, first, count):
        return list(self.blocks.irange((ino, first), (ino, first + count - 1)))


def random_model(seed, length, model=None):
    """Every kind of call, with writes that overwrite, extend, leave holes and run on."""
    random, model = Random(seed), model or Model()
    while model.count < length:
        inodes = [rows.decode_inode(value) for _, value in model.scan(b"i", b"j", 1000)]
        folder, other = random.choices([i.ino for i in inodes if stat.S_ISDIR(i.mode)], k=2)
        files = [inode for inode in inodes if stat.S_ISREG(inode.mode)]
        name, new_name = random.choices([b"a", b"b", b"c", b"\xff\n", b"x" * 255], k=2)
        choice = random.randrange(14) if files else 0
        file = random.choice(files[-3:]) if files else None
        data = random.randbytes(random.choice([1, 100, BLOCK, 5000, 3 * BLOCK]))
        try:
            if choice < 2:
                model.create(folder, name, random.choice([FILE, FILE, FOLDER]))
            elif choice < 4:
                model.write(file.ino, random.choice([0, 10, BLOCK, 63 * BLOCK]), data)
            elif choice < 6:
                for _ in range(4):
                    end = -(-tree.inode_at(model, file.ino).size // BLOCK) * BLOCK
                    model.write(file.ino, end, random.randbytes(random.choice([8192, 12000])))
            elif choice == 6:
                model.call(calls.SetAttr, file.ino, size=random.randrange(file.size + 9000))
            elif choice == 7:
                model.call(calls.Fallocate, file.ino, PUNCH, random.randrange(20000), 9000)
            elif choice == 8:
                model.call(calls.Link, folder, name, file.ino)
            elif choice == 9:
                model.call(calls.Rename, folder, name, other, new_name)
            elif choice == 10:
                model.call(calls.SetXattr, file.ino, b"user.note", data[:5000])
            elif choice == 11:
                model.create(folder, name, SYMLINK, target=b"../" * random.choice([1, 1300]))
            elif tree.ino_named(model, folder, name):
                model.remove(folder, name)
        except CallError:
            continue
    return model
