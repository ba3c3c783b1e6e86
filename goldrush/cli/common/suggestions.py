"""Guesses what a mistyped word was meant to be. A wrong guess is worse than none."""

import difflib
from collections.abc import Collection

import click

SIMILARITY = 0.7  # difflib's ratio; at its default of 0.6, --replica is taken for --critical

# Words that other storage systems use, and ours for the same thing.
SYNONYMS = {
    "replica": "copies",
    "replicas": "copies",
    "replication": "copies",
    "mirrors": "copies",
    "quota": "size-limit",
    "ls": "list",
    "rm": "delete",
    "remove": "delete",
    "delete": "remove",
    "restore": "undelete",
    "logs": "events",
    "health": "status",
    "fsck": "scrub",
}


def closest(word: str, known: Collection[str]) -> str | None:
    by_bare = {each.lstrip("-").lower(): each for each in known}
    bare = word[:100].lstrip("-").lower()
    guesses = [bare, SYNONYMS.get(bare, "")]
    guesses += difflib.get_close_matches(bare, by_bare, 1, SIMILARITY)
    guesses += [each for each in by_bare if len(bare) >= 3 and each.startswith(bare)]
    return next((by_bare[guess] for guess in guesses if guess in by_bare), None)


def no_such_volume(name: str, known: Collection[str]) -> str:
    guess = closest(name, known)
    step = f"did you mean {guess}?" if guess else "`goldrush volume list` shows what there is"
    return f"there is no volume {name[:100]!r}; {step}"


def with_our_guess(error: click.UsageError) -> click.UsageError:
    """Replace click's own guess at an unknown option or command with ours."""
    if (context := error.ctx) is None:
        return error
    command = context.command
    if isinstance(error, click.NoSuchOption):
        options = [each for each in command.get_params(context) if isinstance(each, click.Option)]
        flags = [flag for each in options for flag in (*each.opts, *each.secondary_opts)]
        guess = closest(error.option_name, flags)
    elif isinstance(error, click.exceptions.NoSuchCommand) and isinstance(command, click.Group):
        guess = closest(error.command_name, command.list_commands(context))
    else:
        return error
    return click.UsageError(error.message + (f" Did you mean {guess!r}?" if guess else ""), context)
