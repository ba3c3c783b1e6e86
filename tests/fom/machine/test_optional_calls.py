"""Python's `os` has only the calls that the C library had on the machine that built it."""

import os
import re
from pathlib import Path

from fom.machine.linux.disk import RealDisk

# What a Python lacks if it was built for glibc 2.17, as those of conda-forge are.
OPTIONAL = re.compile(
    r"\b(os|signal|socket|select|mmap|fcntl)\.(RWF_\w+|P_PIDFD|pidfd_\w+|memfd_create|MFD_\w+"
    r"|copy_file_range|getrandom|F_\w*SEAL\w*|MADV_FREE|EPOLLEXCLUSIVE|TCP_NOTSENT_LOWAT"
    r"|IPPROTO_MPTCP|SO_INCOMING_CPU)\b"
)


def test_each_module_that_uses_an_optional_name_checks_for_it():
    top = Path(__file__).parents[3]
    unchecked = [
        f"{path.relative_to(top)}: {module}.{name}"
        for package in ("fom", "goldrush")
        for path in (top / package).rglob("*.py")
        for module, name in OPTIONAL.findall(path.read_text())
        if f'hasattr({module}, "{name}")' not in path.read_text()
    ]
    assert unchecked == []


async def test_files_are_read_and_synced_without_the_optional_calls(tmp_path, monkeypatch):
    for name in ("RWF_NOWAIT", "eventfd"):
        monkeypatch.delattr(os, name, raising=False)
    folder = await RealDisk().open_folder(tmp_path, 30)
    try:
        file = folder.open("f", create=True)
        file.write(0, b"0123456789")
        await folder.sync_file(file, 30)
        assert file.read_cached(2, 3) == b"234"
        assert file.read_cached(8, 100) == b"89"
        assert file.read_cached(0, 0) == b""
    finally:
        folder.close()
