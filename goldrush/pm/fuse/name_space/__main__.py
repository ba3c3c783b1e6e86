"""The serving process of `goldrush mount /`."""

from functools import partial

import trio

from fom.base.errors import UserError
from fom.client.catalog import ServiceCatalog
from fom.rpc.dialer import Dialer
from goldrush.pm.fuse.mount import device, mountpoint
from goldrush.pm.fuse.mount.connection import KernelConnection
from goldrush.pm.fuse.mount.options import ALL_VOLUMES
from goldrush.pm.fuse.mount.server import ServingProcess, main
from goldrush.pm.fuse.name_space.top import Top
from goldrush.pm.fuse.name_space.volumes import Volumes


async def _serve(process: ServingProcess) -> None:
    """Return when the top and all the volumes are unmounted. After `umount -l` they may go last."""
    kept = dict(process.inherited_mounts).get(ALL_VOLUMES, "")
    async with trio.open_nursery() as background:
        dialer = Dialer(process.machine, background)
        catalog = ServiceCatalog(process.machine, process.config, dialer)
        background.start_soon(catalog.run)
        async with trio.open_nursery() as mounts:
            volumes = Volumes(process, catalog, mounts)
            background.start_soon(volumes.give_memory_back)
            if process.supervision.cause and not kept:
                volumes.take_over()
                process.supervision.say("serving")
            else:
                connection = KernelConnection(process, ALL_VOLUMES, process.spec.path, kept)
                try:
                    await _serve_top(process, connection, catalog, volumes)
                finally:
                    volumes.find_top = lambda: None
                    if connection.is_over:
                        connection.close()
        background.cancel_scope.cancel()


async def _serve_top(
    process: ServingProcess, connection: KernelConnection, catalog: ServiceCatalog, volumes: Volumes
) -> None:
    spec, is_listed = process.spec, trio.Event()

    async def mount() -> tuple[mountpoint.Mounted, int]:
        identity = process.machine.network.identity()
        if identity and identity.read_only and "ro" not in spec.options.flags:
            raise UserError("this credential may only read: mount with -o ro")
        with trio.move_on_after(spec.options.wait):
            await catalog.changed.until(lambda: catalog.entries is not None or catalog.refusal)
        if catalog.refusal:
            raise UserError(f"cannot list the volumes: {catalog.refusal}")
        return device.mount(ALL_VOLUMES, spec.path, spec.options.flags)

    async def mounted() -> None:
        for name in died:
            await top.clear_place(name)
        if catalog.entries is not None:
            await is_listed.wait()
        waits = catalog.entries is None and not connection.is_inherited
        process.ready(connection.mounted, f"no node answers yet; {spec.path} waits for one" * waits)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(connection.cancel_at_end, nursery.cancel_scope)
        connection.log.snapshot()
        if not connection.is_inherited:
            await connection.mount(mount)
        top = Top(connection, catalog, volumes, nursery)
        volumes.find_top = partial(mountpoint.root_of, connection.mounted.device)
        volumes.clear_place = top.clear_place
        died = volumes.take_over()
        nursery.start_soon(top.follow_catalog)
        nursery.start_soon(top.keep_names_cached, is_listed.set)
        await connection.serve(top.handlers(), top, mounted)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    main(_serve)
