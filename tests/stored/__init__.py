"""What released formats look like on disk. Every later version must read these archives.

Never make one again: a new format adds its own. Those of format 1 come from a lab of three nodes
after one failover. The plex was copied while it served, as a power cut would have left it.
"""

import tarfile
from pathlib import Path


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(name)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
