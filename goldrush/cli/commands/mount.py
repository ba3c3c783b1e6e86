"""`goldrush mount`, and the helper that `mount -t goldrush` and /etc/fstab run."""

from collections.abc import Callable
from pathlib import Path

import click

from goldrush.cli.common.options import config_option


@click.command()
@click.argument("volume")
@click.argument("path", type=click.Path(path_type=Path, readable=False))
@click.option("-o", "lists", multiple=True, metavar="OPTION,...", help="Mount options; see above.")
@click.option("--foreground", is_flag=True, help="Stay attached, and log to standard error.")
@click.option("-s", "sloppy", is_flag=True, hidden=True)  # these four come from mount(8)
@click.option("-f", "fake", is_flag=True, hidden=True)
@click.option("-n", is_flag=True, hidden=True, expose_value=False)
@click.option("-v", is_flag=True, hidden=True, expose_value=False)
@config_option
def mount(
    volume: str,
    path: Path,
    lists: tuple[str, ...],
    foreground: bool,
    sloppy: bool,
    fake: bool,
    config_path: Path | None,
) -> None:
    """Mount the file volume VOLUME at PATH, and return when it is ready. `umount PATH` ends it.

    \b
    Options for -o:
      ro            Refuse all changes.
      timeout=TIME  Fail a call with EIO after this long. Default: wait for ever.
      wait=TIME     Wait this long for a server, then mount all the same; the
                    mount works once one is up. Default: 10s. Or: forever.
      cache=SIZE    Memory for the mount's own caches. Default: 128M.
      config=FILE   The cluster's config, for /etc/fstab.
      host=NAME     What the cluster calls this mount. Default: the host name.
      snapshot=NAME Mount that snapshot alone, read-only.
      allow_other   Let other users in. Always so when root mounts.
      syncfs        Make `sync` and `sync -f` wait for the servers' disks.
                    Needs root and Linux 6.18.
      nosuid, nodev, noexec, sync

    \b
    Examples:
      goldrush mount shared /mnt/shared
      goldrush mount shared /mnt/shared -o ro,timeout=30
      shared /mnt/shared goldrush _netdev,nofail 0 0     (in /etc/fstab)
    """
    import logging

    from fom.config import load_config
    from goldrush.pm.fuse.mount import mountpoint
    from goldrush.pm.fuse.mount.daemon import in_background
    from goldrush.pm.fuse.mount.options import check_volume_name, parse_options

    check_volume_name(volume)
    options = parse_options(lists, sloppy=sloppy)
    config = load_config(config_path or options.config)
    if fake:
        return
    path = mountpoint.prepare(path)

    def work(ready: Callable[[str], None]) -> None:
        import trio

        from goldrush.pm.fuse.mount.session import serve

        async def mounted(_: object, reached: bool) -> None:
            ready("" if reached else f"no server of {volume} answers yet; {path} waits for one")

        trio.run(lambda: serve(config, volume, path, options, mounted=mounted))

    if foreground:
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        work(_warn)
    else:
        _warn(in_background(work, f"the mount of {volume}"))


def _warn(text: str) -> None:
    if text:
        click.echo(f"goldrush: {text}", err=True)
