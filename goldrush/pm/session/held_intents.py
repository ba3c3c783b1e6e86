"""The intents that a mount holds: standing ones, and those that its unanswered changes carry."""

from goldrush.protocol.calls import CHANGE_WINDOW, Change, Intent

MAX_STANDING = 64


class HeldIntents:
    """Numbers a mount's changes, and pairs them with intents.

    Its invariant is that an intent goes with at most one call, and stays with that call through
    every retry. A standing intent is one that the primary sent in advance, for the next change to
    an inode.
    """

    def __init__(self) -> None:
        self.serial = 0  # the serial of the last intent that arrived
        self._standing: dict[int, Intent] = {}  # by inode, oldest first
        self._changes: dict[int, Change] = {}  # sent and unanswered, by number, lowest first
        self.next_number = 0

    def has_room(self) -> bool:
        return not self._changes or self.next_number - next(iter(self._changes)) < CHANGE_WINDOW

    def enter(self, change: Change) -> None:
        """Number a change as it is first sent, and give it the inode's standing intent, if any."""
        change.once.number, self.next_number = self.next_number, self.next_number + 1
        self._changes[change.once.number] = change
        if change.needs_intent():
            change.once.intent = self._standing.pop(change.ino, None)

    def inherit(self, change: Change) -> None:
        """Count a change of an earlier process as unanswered. The lowest number must come first."""
        self._changes[change.once.number] = change

    def floor(self) -> int:
        """The lowest number of a change that is not answered yet."""
        return next(iter(self._changes))

    def leave(self, change: Change) -> None:
        del self._changes[change.once.number]

    def accept(self, number: int, intent: Intent) -> None:
        """Take an offered intent. The primary offers one only if the call has not happened yet."""
        self.serial = intent.serial
        if change := self._changes.get(number):
            change.once.intent = intent

    def keep(self, intents: list[Intent]) -> None:
        """Take the standing intents that came with an answer."""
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
