"""Whether a node's own member of the store takes part in its quorum."""

import trio

from fom.base.wakeup import Wakeup

# Starts and elections take less time than this, and are not worth an event.
LASTING_SECONDS = 5.0
MAX_TEXT = 300


class MemberHealth:
    """A node with no member of its own keeps one of these that is always well."""

    def __init__(self) -> None:
        self.trouble = ""  # it follows the words "the etcd member of NODE"
        self.changed = Wakeup()
        self._since = 0.0

    @property
    def verdict(self) -> str | None:
        """The trouble if it has lasted, "" if there is none, and None if it is too soon to say."""
        is_fresh = trio.current_time() < self._since + LASTING_SECONDS
        return None if self.trouble and is_fresh else self.trouble

    def set(self, trouble: str) -> None:
        """Call this again and again while a trouble lasts, so that `verdict` is read again."""
        if trouble or self.trouble:
            if not self.trouble:
                self._since = trio.current_time()
            self.trouble = trouble[:MAX_TEXT]
            self.changed.notify()
