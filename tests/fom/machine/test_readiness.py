import queue
import socket

import pytest
import trio
import trio.testing

from fom.machine.linux.readiness import ReadinessWatch


@pytest.fixture
def pair():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        yield ours, theirs


async def test_it_calls_back_for_as_long_as_bytes_are_left(pair):
    ours, theirs = pair
    taken = []

    def take():
        taken.append(ours.recv(1))
        if len(taken) == 3:
            watch.stop()

    watch = ReadinessWatch(ours.fileno(), take)
    theirs.send(b"abcd")
    await watch.run()
    await trio.testing.wait_all_tasks_blocked()
    assert taken == [b"a", b"b", b"c"]


async def test_a_descriptor_that_is_always_readable_starves_no_timer_thread_or_socket(
    pair, nursery
):
    ours, theirs = pair
    theirs.send(b"never read")
    nursery.start_soon(ReadinessWatch(ours.fileno(), lambda: None).run)
    await trio.sleep(0.01)
    assert await trio.to_thread.run_sync(ours.send, b"x") == 1
    await trio.lowlevel.wait_readable(theirs)
    await trio.lowlevel.wait_writable(ours)


async def test_a_deadline_that_a_callback_sets_is_kept(pair):
    ours, theirs = pair

    def take():
        ours.recv(1)
        scope.deadline = trio.current_time() + 0.01

    theirs.send(b"x")
    with trio.CancelScope() as scope:
        await ReadinessWatch(ours.fileno(), take).run()
    assert scope.cancelled_caught


@pytest.mark.parametrize("cancels", [False, True])
async def test_a_callbacks_exception_is_raised_in_its_own_task(pair, cancels):
    ours, theirs = pair

    def take():
        if cancels:
            scope.cancel()
        raise KeyError("a bug")

    theirs.send(b"x")
    with pytest.raises(KeyError, match="a bug"), trio.CancelScope() as scope:
        await ReadinessWatch(ours.fileno(), take).run()


async def test_a_watch_that_another_stops_is_not_called_though_both_were_ready(pair):
    called = []

    def take():
        called.append(1)
        for watch in watches:
            watch.stop()

    watches = [ReadinessWatch(end.fileno(), take) for end in pair]
    async with trio.open_nursery() as nursery:
        for watch in watches:
            nursery.start_soon(watch.run)
        await trio.testing.wait_all_tasks_blocked()
        for end in pair:
            end.send(b"x")
    assert called == [1]


def test_guest_mode_is_refused(pair):
    steps, ended = queue.SimpleQueue(), []
    trio.lowlevel.start_guest_run(
        ReadinessWatch(pair[0].fileno(), lambda: None).run,
        run_sync_soon_threadsafe=steps.put,
        done_callback=ended.append,
    )
    while not ended:
        steps.get(timeout=10)()
    with pytest.raises(RuntimeError, match="guest mode"):
        ended[0].unwrap()
