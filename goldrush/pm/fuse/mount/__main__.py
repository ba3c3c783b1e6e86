"""The serving process of `goldrush mount`."""

from goldrush.pm.fuse.mount.server import ServingProcess, main
from goldrush.pm.fuse.mount.volume_mount import VolumeMount, serve_one


async def _serve(process: ServingProcess) -> None:
    spec = process.spec

    async def mounted(volume: VolumeMount) -> None:
        remark = f"no server of {spec.volume} answers yet; {spec.path} waits for one"
        process.ready(volume.connection.mounted, "" if volume.reached.is_set() else remark)

    await serve_one(process, mounted)


if __name__ == "__main__":
    main(_serve)
