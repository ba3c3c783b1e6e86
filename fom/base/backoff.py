"""The growing pause between attempts at something that keeps failing."""


class Backoff:
    """Exponential back-off, in seconds. It only does the arithmetic: the caller does the waiting.

    `seconds` starts at `first`, grows by `factor` with each failure, and never exceeds `longest`.
    """

    def __init__(self, first: float, longest: float, *, factor: float = 2.0) -> None:
        self.seconds = first
        self.failures = 0  # since the last reset
        self._first = first
        self._longest = longest
        self._factor = factor

    def reset(self) -> None:
        self.seconds, self.failures = self._first, 0

    def grow(self) -> None:
        self.seconds = min(self._factor * self.seconds, self._longest)
        self.failures += 1

    def next_pause(self, *, ran_for: float = 0.0) -> float:
        """Count a failure, and return how long to pause before the next attempt.

        An attempt that ran for longer than the longest pause is taken to have worked for a while,
        so the pauses start again from the shortest.
        """
        if ran_for > self._longest:
            self.reset()
        pause = self.seconds
        self.grow()
        return pause
