import mmap

from goldrush.pm.restart import log as restart_log
from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog


def inherited(content, unanswered=()):
    memory = mmap.mmap(-1, len(content), flags=mmap.MAP_PRIVATE)
    memory[:] = content
    log = RestartLog(memory)
    log.recover(unanswered)
    return log.inherited


class Watched(mmap.mmap):
    """Keeps a copy of itself after each store, as a process that died there would leave it."""

    def __setitem__(self, place, value):
        super().__setitem__(place, value)
        self.states.append(self[:])


def test_the_log_is_whole_after_every_store_also_while_it_is_rewritten():
    memory = Watched(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
    memory.states = []
    log, written = RestartLog(memory), []
    log.sources.append(lambda: written[-3:])
    for number in range(120):
        memory.states.clear()
        before = inherited(memory[:])
        if number % 7 == 6:
            log.snapshot()
            after = written[-3:]
        else:
            written.append(notes.LookedUp(number, 0, b"", 1, b"x" * (number * 37 % 500)))
            log.write(written[-1])
            after = [*before, written[-1]]
        assert all(inherited(state) in (before, after) for state in memory.states)
        assert inherited(memory[:]) == after
    assert len(memory) < restart_log.MIN_BYTES


def test_what_a_reply_tells_the_kernel_counts_only_if_the_kernel_got_it():
    log = RestartLog()
    for request in (2, 4):
        log.staged.append(notes.Closed(request))
        log.finish(request)
    log.staged.append(notes.Closed(6))
    assert inherited(log.memory[:]) == [notes.Closed(2), notes.Closed(4)]
    assert inherited(log.memory[:], unanswered={4}) == [notes.Closed(2)]
