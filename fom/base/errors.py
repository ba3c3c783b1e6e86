"""The one error that is meant for people rather than for programs."""

from collections.abc import Iterator
from contextlib import contextmanager


class UserError(Exception):
    """Bad input or a refused request. Its one line names the thing, the cause and the next step."""


@contextmanager
def ungrouped() -> Iterator[None]:
    """A lone error leaves nurseries as it was raised, so that a plain `except` catches it."""
    try:
        yield
    except ExceptionGroup as group:
        error: Exception = group
        while isinstance(error, ExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
        raise error from error.__cause__
