"""A mount with a good credential that says well-formed nonsense harms only itself."""

import errno
import stat

import msgspec.inspect as shapes
import trio
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from fom.base.identity import Identity, Role
from fom.rpc.dialer import Dialer
from goldrush.om.serving import leases, session
from goldrush.om.serving.locking import locks
from goldrush.protocol import calls
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.records import Position
from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import FILES, Attach, AttachResult, Claim, Offer, Renew
from tests.om.serving.stage import FILE, FOLDER, make, names_in, play, staged

NONE, SHARED, EXCLUSIVE = LockMode
EDGES = [*range(8), 4095, 1 << 20, (1 << 32) - 1, 1 << 43, (1 << 63) - 1, (1 << 64) - 1]
EDGES += [-1, -(1 << 63), FILE, FOLDER, stat.S_IFLNK, stat.S_IFCHR]
NAMES = [b"file", b"folder", b"new", b"", b"..", b"a/b", b"\0", b"n" * 256]


class Rogue:
    """Speaks the protocol by hand. It takes intents, but acknowledges no recall."""

    def __init__(self, stage):
        self.stage, self.attempt = stage, 0
        machine = stage.world.machine("rogue", Identity("rogue", Role.MOUNT, serial=1))
        self.dialer = Dialer(machine, stage.world.nursery)

    async def dial(self):
        cluster = self.stage.cluster
        address = cluster.config.member(cluster.primary_of()).address
        self.link = await self.dialer.dial(address, FILES, self, target=cluster.service().id)

    def report(self, held=()):
        self.attempt += 1
        epoch, seen = self.stage.cluster.service().epoch, Position(0, 0)
        return Attach(epoch, 99, 0, self.attempt, "rogue", False, Claim.NONE, 4, seen, list(held))

    async def attach(self, held=()):
        await self.dial()
        return (await self.link.call(self.report(held))).verdict

    def say(self, message, data=b""):
        self.link.start(message, lambda *_: None, data)

    def handle(self, request):
        if isinstance(request.message, Offer):
            request.reply(None)

    def closed(self, why):
        pass


async def rogue_on(stage):
    rogue = Rogue(stage)
    assert await rogue.attach() is AttachResult.ATTACHED
    return rogue


def any_value(shape, random):
    """Mostly small numbers and known names, so that calls get past their first check."""
    match shape:
        case shapes.StructType() | shapes.NamedTupleType():
            return shape.cls(*(any_value(field.type, random) for field in shape.fields))
        case shapes.UnionType():
            return any_value(random.choice(shape.types), random)
        case shapes.ListType():
            return [any_value(shape.item_type, random) for _ in range(random.randrange(3))]
        case shapes.IntType() if random.random() < 0.75:
            return random.randrange(5)
        case shapes.IntType():
            low, high = -(1 << 63) if shape.ge is None else shape.ge, shape.le or 1 << 64
            return random.choice([edge for edge in EDGES if low <= edge <= high])
        case shapes.TupleType():
            return tuple(any_value(each, random) for each in shape.item_types)
        case shapes.FloatType():
            return random.choice([0.0, 0.5])
        case shapes.EnumType():
            return random.choice(list(shape.cls))
        case shapes.BoolType():
            return random.random() < 0.5
        case shapes.BytesType():
            return random.choice(NAMES[: random.choice([3, 8])])
        case shapes.StrType():
            return random.choice(["", "host", "h" * 300])
        case shapes.NoneType():
            return None
    raise TypeError(shape)


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=4,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.randoms(use_true_random=True))
def test_the_node_and_another_mount_outlive_random_messages(random):
    async def scenario(stage):
        await make(stage.a, b"file", b"data")
        await make(stage.a, b"folder", mode=FOLDER)
        rogue, epoch = await rogue_on(stage), stage.cluster.service().epoch
        for number, kind in enumerate(
            random.choices(shapes.multi_type_info(FILES.to_server), k=600)
        ):
            message = any_value(kind, random)
            if isinstance(message, calls.Change) and random.random() < 0.8:
                message.once = calls.Once(number, 0)
                if isinstance(message, calls.Create):
                    message.mode, message.target = random.choice([FILE, FOLDER]), b""
            elif isinstance(message, Attach):
                message.epoch = epoch
                await rogue.dial()
            rogue.say(message, bytes(random.choice([0, 1, 5000])))
            if kind.cls.__name__ in ("Attach", "Detach"):
                await trio.sleep(0.01)
                await rogue.attach()
        await trio.sleep(0.5)
        assert stage.cluster.service().epoch == epoch
        file = await make(stage.b, b"after", b"alive")
        await stage.b.lock(Lock(file, 1, EXCLUSIVE), False)
        names = await names_in(stage.a)
        stage.crash_primary()  # the mirror must be able to start from those records too
        assert await stage.a.read(file, 0, 10) == b"alive"
        assert await names_in(stage.b) == names

    play(scenario)


@staged()
async def test_a_mount_gets_no_lock_by_saying_that_it_had_it(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, SHARED), False)
    rogue, lock = await rogue_on(stage), Lock(file, 1, EXCLUSIVE)
    rogue.say(calls.CancelLock(lock, 0, [lock]))
    await trio.sleep(0.1)
    assert await stage.b.test_lock(Lock(file, 1, SHARED)) is None
    assert await rogue.attach([lock]) is AttachResult.LOST
    assert await stage.b.test_lock(Lock(file, 1, SHARED)) is None


def test_one_mounts_lock_waiters_leave_room_for_anothers(monkeypatch):
    async def scenario(stage):
        file = await make(stage.a, b"file")
        await stage.a.lock(Lock(file, 1, EXCLUSIVE), False)
        rogue = await rogue_on(stage)
        for number in range(4):
            rogue.say(calls.SetLock(Lock(file, number, SHARED), True, number))
        answer = await rogue.link.call(calls.SetLock(Lock(file, 4, SHARED), True, 4))
        assert answer.error == errno.ENOLCK
        waiter = stage.start(stage.b.lock, Lock(file, 1, SHARED), True)
        await trio.sleep(0.1)
        await stage.a.lock(Lock(file, 1, NONE), False)
        await waiter.result()

    monkeypatch.setattr(locks, "MAX_WAITERS", 4)
    play(scenario)


def test_answers_do_not_pile_up_while_commits_stall(monkeypatch):
    async def scenario(stage):
        rogue = await rogue_on(stage)
        for _ in range(20):  # answers that were given do not count
            await rogue.link.call(calls.TestLock(Lock(ROOT, 1, SHARED)))
        for node in stage.cluster.nodes.keys() - {stage.cluster.primary_of()}:
            stage.network.cut(node)
        await trio.sleep(2)
        for number in range(9):
            assert rogue.link.is_open
            rogue.say(Renew(True, 0, [], []) if number % 2 else calls.TestLock(Lock(1, 1, SHARED)))
            await trio.sleep(0.01)
        assert not rogue.link.is_open
        await rogue.dial()
        for _ in range(3):
            rogue.say(rogue.report([Lock(-1, 1, SHARED)]))
        await trio.sleep(0.01)
        assert not rogue.link.is_open

    monkeypatch.setattr(session, "MAX_OWED", 8, raising=False)
    play(scenario)


def test_a_mount_that_acknowledges_no_recall_loses_its_connection(monkeypatch):
    async def scenario(stage):
        file, rogue = await make(stage.a, b"file", b"data"), await rogue_on(stage)
        for _ in range(5):
            await rogue.link.call(calls.Read(file, 0, 1))
            await stage.b.read(file, 0, 1)
            await stage.a.write(file, 0, b"x")
        await trio.sleep(0.1)
        assert not rogue.link.is_open
        assert stage.b.counters()["attaches"] == 1

    monkeypatch.setattr(leases, "MAX_UNACKNOWLEDGED", 4, raising=False)
    play(scenario)


@staged()
async def test_a_name_longer_than_any_kernel_sends_is_not_kept(stage):
    rogue = await rogue_on(stage)
    rogue.say(calls.Unlink(calls.Once(), ROOT, b"n" * 9000))
    await trio.sleep(0.1)
    assert not rogue.link.is_open
