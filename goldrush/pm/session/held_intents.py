"""The intents that a mount holds: standing ones, and those that its unanswered changes carry."""

from goldrush.protocol.calls import CHANGE_WINDOW, Change, Intent

MAX_STANDING = 64


class HeldIntents:
    def __init__(self) -> None:
        self.serial = 0  # of the last to arrive
        self._standing: dict[int, Intent] = {}  # by inode, oldest first
        self._changes: dict[int, Change] = {}  # sent and unanswered, by number, lowest first
        self._next = 0

    def has_room(self) -> bool:
        return not self._changes or self._next - next(iter(self._changes)) < CHANGE_WINDOW

    def enter(self, change: Change) -> None:
        """Number a change as it is first sent. A standing intent goes with one call only."""
        change.once.number, self._next = self._next, self._next + 1
        self._changes[change.once.number] = change
        if change.needs_intent():
            change.once.intent = self._standing.pop(change.ino, None)

    def floor(self) -> int:
        return next(iter(self._changes))

    def leave(self, change: Change) -> None:
        del self._changes[change.once.number]

    def accept(self, number: int, intent: Intent) -> None:
        """The primary offers one only if the call has not happened under an earlier one."""
        self.serial = intent.serial
        if change := self._changes.get(number):
            change.once.intent = intent

    def keep(self, intents: list[Intent]) -> None:
        for intent in intents:
            self.serial = intent.serial
            self._standing.pop(intent.ino, None)
            self._standing[intent.ino] = intent
            if len(self._standing) > MAX_STANDING:
                del self._standing[next(iter(self._standing))]

    def discard(self, serials: list[int]) -> None:
        gone = set(serials)
        self._standing = {i: one for i, one in self._standing.items() if one.serial not in gone}

    def discard_standing(self) -> None:
        self._standing = {}

    def all(self) -> list[Intent]:
        carried = (change.once.intent for change in self._changes.values())
        return [*self._standing.values(), *filter(None, carried)]
