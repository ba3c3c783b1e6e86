"""How a command reaches the cluster as its administrator."""

import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from fom.base.errors import UserError
from goldrush.cli.common.output import printable

if TYPE_CHECKING:
    from fom.client.admin import Admin

T = TypeVar("T")

POLL = 0.05

yes_option = click.option("--yes", is_flag=True, help="Do not ask for confirmation.")


def administer(config_path: Path | None, work: Callable[["Admin"], Awaitable[T]]) -> T:
    import trio

    from fom.base.identity import Role
    from fom.client.admin import open_admin
    from fom.config import load_config
    from fom.machine.linux.machine import real_machine

    config = load_config(config_path)
    machine = real_machine(config.credential(Role.ADMIN), encrypt=config.encrypt)

    async def main() -> T:
        async with open_admin(machine, config) as admin:
            return await work(admin)

    try:
        return trio.run(main)
    except* KeyboardInterrupt:
        pass  # Python 3.11.2 would wrap an exit from here in a group, and print it
    sys.exit(130)


def asking(yes: bool) -> Callable[[str, str], None]:
    """The way in which the procedures of `fom.operations` ask their questions."""
    return lambda warning, word: confirm(warning, word, yes=yes)


def confirm(warning: str, name: str, *, yes: bool) -> None:
    """Say what would be lost, and go on only if the operator types the name or gave --yes."""
    click.echo("\n".join(map(printable, warning.split("\n"))), err=True)
    if yes:
        return
    if not sys.stdin.isatty():
        raise UserError("nothing was changed, since this needs confirming; add --yes")
    if click.prompt(f"Type {name} to go on", default="", show_default=False, err=True) != name:
        raise UserError(f"nothing was changed; type {name} to confirm")
