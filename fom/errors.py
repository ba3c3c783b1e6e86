"""The one error that is meant for people rather than for programs."""


class UserError(Exception):
    """Bad input or a refused request. Its one line names the thing, the cause and the next step."""
