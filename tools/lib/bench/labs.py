"""Labs that last for one measurement."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

from goldrush.lab import lifecycle
from goldrush.lab.layout import Lab
from tools.lib.common.releases import WORKING_TREE, Installation


def start_lab(
    stack: ExitStack, parent: Path | None, version: Installation = WORKING_TREE, *flags: str
) -> Lab:
    """Run `goldrush lab up` with these flags in a new folder, which goes when the stack closes."""
    lab = Lab.at(Path(tempfile.mkdtemp(prefix="goldrush-bench-", dir=parent)))
    stack.callback(shutil.rmtree, lab.folder)
    stack.callback(lifecycle.down, lab)
    version.run("lab", "up", lab.folder, *flags)
    return lab
