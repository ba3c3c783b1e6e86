"""How a scenario reports a broken promise that it sees for itself, without the checker."""

import trio

from tools.lib.simulator.checker.history import Violation


class BrokenPromise(Exception):
    def __init__(self, promise: str, text: str) -> None:
        self.violation = Violation(promise, text, trio.current_time())
