"""How a case says that it failed, or that it cannot run here."""

import contextlib
import errno
from collections.abc import Iterator

MAX_SHOWN = 200


class Failure(Exception):
    """The file system did not do what a local one does."""


class Skipped(Exception):
    """The case needs something that is optional."""


def _show(value: object) -> str:
    text = repr(value)
    return text if len(text) <= MAX_SHOWN else f"{text[:MAX_SHOWN]}..."


def check(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def equal(actual: object, expected: object) -> None:
    if actual != expected:
        raise Failure(f"got {_show(actual)}, expected {_show(expected)}")


@contextlib.contextmanager
def fails(*codes: int) -> Iterator[None]:
    """The block must fail with one of these error numbers."""
    expected = " or ".join(errno.errorcode[code] for code in codes)
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise Failure(f"got {error}, expected {expected}") from None
    else:
        raise Failure(f"the call succeeded, expected {expected}")


@contextlib.contextmanager
def optional(feature: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.EOPNOTSUPP:
            raise Skipped(f"{feature} is not supported") from None
        raise
