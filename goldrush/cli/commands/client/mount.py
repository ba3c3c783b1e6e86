"""`goldrush mount` and `remount`, and the helper that `mount -t goldrush` and /etc/fstab run."""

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

    With / for VOLUME, PATH shows every volume that the credential allows as a directory, and mounts
    each when it is used. `umount -R PATH` ends that.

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
      idle=TIME     With /, unmount a volume that has not been used for this
                    long. Default: 60s. Or: forever.
      allow_other   Let other users in. Always so when root mounts.
      syncfs        Make `sync` and `sync -f` wait for the servers' disks.
                    Needs root and Linux 6.18.
      writeback     Answer changes from memory. If this machine dies, it loses
                    its last unsynced changes.
      inotify       Give programs inotify events for other mounts' changes.
                    Needs root, and a mount that is not ro.
      nosuid, nodev, noexec, sync

    \b
    Examples:
      goldrush mount shared /mnt/shared
      goldrush mount shared /mnt/shared -o ro,timeout=30
      goldrush mount / /mnt/all
      shared /mnt/shared goldrush _netdev,nofail 0 0     (in /etc/fstab)
    """
    from fom.config.load import find_config, load_config
    from goldrush.pm.fuse.mount import mountpoint
    from goldrush.pm.fuse.mount.daemon import MountSpec, become_supervisor, in_background
    from goldrush.pm.fuse.mount.options import (
        ALL_VOLUMES,
        check_name_space,
        check_volume_name,
        parse_options,
    )
    from goldrush.protocol.paths import split_volume

    options = parse_options(lists, sloppy=sloppy)
    if volume == ALL_VOLUMES:
        check_name_space(options)
    else:
        check_volume_name(split_volume(volume)[0])
    options.config = find_config(config_path or options.config)
    load_config(options.config)
    if fake:
        return
    path = mountpoint.prepare(path)
    module = "goldrush.pm.fuse." + ("name_space" if volume == ALL_VOLUMES else "mount")
    spec = MountSpec(module, volume, path, options, foreground=foreground)
    if foreground:
        become_supervisor(spec, {})
    if remark := in_background(spec):
        click.echo(f"goldrush: {remark}", err=True)


@click.command()
@click.argument("path", type=click.Path(path_type=Path, readable=False))
def remount(path: Path) -> None:
    """Hand the live mount at PATH to the installed version of Goldrush.

    Programs go on with their open files, locks and mappings, after a short pause. PATH may also be
    the device of a raw volume. The mount keeps its options, and reads its config again.

    \b
    Example:
      apt-get install ./goldrush_*.deb && goldrush remount /mnt/shared
    """
    from goldrush.pm.block.attachment import DEVICES, Attachment
    from goldrush.pm.fuse.mount import runtime

    attachments = Attachment.all_of(path.name) if path.absolute().parent == DEVICES else []
    for each in [attachment.mount for attachment in attachments] or [path]:
        runtime.remount(each)
