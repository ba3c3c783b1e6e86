"""The one error that is meant for people, and the unwrapping of trio's exception groups."""

from collections.abc import Iterator
from contextlib import contextmanager


class UserError(Exception):
    """Bad input or a refused request. Its one line names the thing, the cause and the next step."""


def first_error(error: BaseException, *, if_alone: bool = False) -> BaseException:
    """Return the first exception inside any nesting of groups, or `error` if it is not a group.

    With `if_alone`, a group of several exceptions is returned as it is, so that none is hidden.
    """
    while isinstance(error, BaseExceptionGroup) and not (if_alone and len(error.exceptions) > 1):
        error = error.exceptions[0]
    return error


@contextmanager
def ungrouped() -> Iterator[None]:
    """Let a lone error leave nurseries as it was raised, so that a plain `except` catches it."""
    try:
        yield
    except ExceptionGroup as group:
        error = first_error(group, if_alone=True)
        raise error from error.__cause__
