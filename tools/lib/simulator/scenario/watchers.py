"""Programs that follow the change feed, as `goldrush watch` does, and note what they hear."""

import trio

from goldrush.protocol.calls import CallError
from goldrush.protocol.feed import FeedPage, ReadFeed
from goldrush.protocol.records import Position
from goldrush.protocol.rows import ROOT
from tools.lib.simulator.checker.history import Heard, History, Watch
from tools.lib.simulator.scenario.mounts import RecordedMount

PATIENCE_SECONDS = 2.0


class Watchers:
    """One on each mount. All read from the position that the first was given."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._start: Position | None = None
        self._watches: dict[RecordedMount, Watch] = {}
        self._finishing = False

    async def add(self, mount: RecordedMount) -> None:
        """The first must be added before any program runs."""
        if self._start is None:
            self._start = (await _read(mount, ReadFeed(ROOT, None, 0))).cursor
        watch = self._watches[mount] = Watch(mount.name)
        self._history.watches.append(watch)
        mount.process.start_soon(self._follow, mount, watch, self._start)

    def unfinished(self) -> list[str]:
        """Nothing changes any more. Returns the watchers that have yet to hear everything."""
        self._finishing = True
        return [
            f"the watcher on {mount.name} still waits"
            for mount, watch in self._watches.items()
            if mount.process.alive and not (watch.finished or watch.missed)
        ]

    async def _follow(self, mount: RecordedMount, watch: Watch, cursor: Position) -> None:
        while not (watch.finished or watch.missed):
            is_last = self._finishing
            try:
                page = await _read(
                    mount, ReadFeed(ROOT, cursor, 0 if is_last else PATIENCE_SECONDS)
                )
            except CallError:  # The mount has a timeout.
                await trio.sleep(0.1)
                continue
            for change in page.changes:
                new, old = (each.path if each else b"" for each in (change.place, change.old_place))
                watch.heard.append(Heard(change.action.name.lower(), change.ino, new, old))
            cursor, watch.missed = page.cursor, page.missed
            watch.finished = is_last and not (page.changes or page.missed)


async def _read(mount: RecordedMount, wanted: ReadFeed) -> FeedPage:
    return await mount.server.request(lambda pm: pm.newer.read_feed(wanted))
