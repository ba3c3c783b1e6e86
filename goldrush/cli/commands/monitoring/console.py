"""`goldrush console`: serve a read-only web page that shows the cluster live."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from goldrush.cli.common.options import config_option

if TYPE_CHECKING:
    from fom.config import Config
    from fom.machine.network import Address

PORT = 7480


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=PORT, metavar="N", help=f"{PORT}; 0 takes any."
)
@config_option
def console(host: str, port: int, config_path: Path | None) -> None:
    """Serve a read-only web page that shows the cluster live, until interrupted.

    It prints the page's address. There is no login: whoever can reach it can see the page.
    """
    import trio

    from fom.config import load_config
    from fom.machine.network import Address

    trio.run(_run, load_config(config_path), Address(host.strip("[]"), port))


async def _run(config: "Config", address: "Address") -> None:
    import ipaddress
    import signal

    import trio

    from fom.base.identity import Role
    from fom.machine.linux.machine import real_machine
    from fom.machine.network import Address
    from goldrush import web
    from goldrush.console.site import Console

    machine = real_machine(config.credential(Role.ADMIN), encrypt=config.encrypt)
    listeners = await web.listen(address, "the console")
    bound = [Address(*each.socket.getsockname()[:2]) for each in listeners]
    local = all(ipaddress.ip_address(each.host).is_loopback for each in bound)
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            site = Console(machine, config, nursery, local=local)
            nursery.start_soon(web.serve, site.answer, listeners)
            click.echo(f"http://{bound[0]}/")
            if not local:
                click.echo("Warning: whoever can reach this address can see the page.", err=True)
            await anext(signals)
            nursery.cancel_scope.cancel()
