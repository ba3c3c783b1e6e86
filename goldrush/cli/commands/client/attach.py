"""`goldrush attach` and `goldrush detach`: a raw volume as a block device."""

from pathlib import Path

import click

from fom.base.errors import UserError
from goldrush.cli.common.options import config_option


@click.command()
@click.argument("volume")
@click.option("--force", is_flag=True, help="Take it from its holder, who can never write again.")
@click.option("--shared", is_flag=True, help="Allow others that also say --shared.")
@click.option("--snapshot", metavar="NAME", help="Show that snapshot, read-only, as VOLUME@NAME.")
@click.option("--wait", default="30s", metavar="TIME", help="For a server. Default: 30s.")
@click.option("--timeout", metavar="TIME", help="Fail I/O after this long. Default: never.")
@click.option("--host", metavar="NAME", help="The holder's name. Default: the host name.")
@config_option
def attach(
    volume: str,
    force: bool,
    shared: bool,
    snapshot: str | None,
    wait: str,
    timeout: str | None,
    host: str | None,
    config_path: Path | None,
) -> None:
    """Show the raw volume VOLUME as the block device /dev/goldrush/VOLUME.

    \b
    Example:
      goldrush attach db && mkfs.ext4 /dev/goldrush/db
    """
    from fom.config.load import find_config, load_config
    from goldrush.pm import loop
    from goldrush.pm.block.attachment import FIRST_LOOP, Attachment
    from goldrush.pm.fuse.mount.daemon import MountSpec, in_background
    from goldrush.pm.fuse.mount.mountpoint import prepare
    from goldrush.pm.fuse.mount.options import parse_options
    from goldrush.protocol.sessions import Claim

    if force and shared:
        raise UserError("--force takes the volume from all others, so it cannot be --shared")
    if snapshot is not None and (force or shared):
        raise UserError("a snapshot has no holder, so leave out --force and --shared")
    device = _device_name(volume, snapshot)
    given = {"wait": wait, "timeout": timeout, "host": host}
    options = parse_options(f"{name}={text}" for name, text in given.items() if text is not None)
    options.flags = {"nosuid", "nodev", "noexec"}
    claim = Claim.FORCE if force else Claim.SHARED if shared else Claim.EXCLUSIVE
    if snapshot is not None:
        options.snapshot, options.flags, claim = snapshot, options.flags | {"ro"}, Claim.NONE
    options.config = find_config(config_path)
    load_config(options.config)
    loop.check_support()
    for old in Attachment.all_of(device):
        if old.is_abandoned():
            old.remove()
    attachment = Attachment.make(device)
    spec = MountSpec("goldrush.pm.block.raw", volume, attachment.mount, options, claim)
    try:
        prepare(attachment.mount)
        volume_number = int(in_background(spec))
        number = attachment.show(None if snapshot else volume_number)
    except BaseException as error:
        attachment.remove()
        if isinstance(error, OSError):
            raise UserError(f"cannot make {attachment.name}: {error}; see dmesg") from None
        raise
    if number != FIRST_LOOP + volume_number and not snapshot:
        taken = f"loop{FIRST_LOOP + volume_number}"
        click.echo(f"goldrush: {taken} is taken on this machine, so it is loop{number}", err=True)
    click.echo(attachment.name)


@click.command()
@click.argument("volume")
@click.option("--snapshot", metavar="NAME", help="Remove the device of that snapshot instead.")
@config_option
def detach(volume: str, snapshot: str | None, config_path: Path | None) -> None:
    """Remove the block device of the raw volume VOLUME, and give up its claim."""
    from goldrush.pm import loop
    from goldrush.pm.block.attachment import Attachment

    device = _device_name(volume, snapshot)
    loop.check_support()
    attachments = Attachment.all_of(device)
    if not attachments:
        raise UserError(f"{device} is not attached here; run detach on the machine that has it")
    for attachment in attachments:
        attachment.remove()


def _device_name(volume: str, snapshot: str | None) -> str:
    """Both names are checked first, because this one becomes part of paths."""
    from goldrush.fs.snapshots.naming import is_snapshot_name
    from goldrush.pm.fuse.mount.options import check_volume_name

    check_volume_name(volume)
    if snapshot is not None and not is_snapshot_name(snapshot):
        raise UserError(f"no snapshot can be called {snapshot[:100]!r}")
    return volume if snapshot is None else f"{volume}@{snapshot}"
