"""How people name a directory of a volume: VOLUME/DIR."""

import os

from fom.base.errors import UserError

MAX_PATH_BYTES = 4095


def split_volume(text: str) -> tuple[str, bytes]:
    """The volume, and the path below its top, with no slash at either end."""
    volume, _, rest = text.partition("/")
    names = [name for name in rest.split("/") if name not in ("", ".")]
    path = os.fsencode("/".join(names))
    if not volume:
        raise UserError(f"{text[:100]!r} names no volume; write VOLUME/DIR, such as shared/web")
    if ".." in names:
        raise UserError(f"{text[:100]!r} has .. in it; give the path from the volume's top down")
    if len(path) > MAX_PATH_BYTES:
        raise UserError(f"a path may have at most {MAX_PATH_BYTES} bytes")
    return volume, path
