"""What a mount does about things that happen while it, or every server, is away."""

import fcntl
import os
import subprocess

from tests.mounted.helpers import eventually, program

MAPPER = """
import fcntl, mmap, os, sys
fd = os.open(sys.argv[1], os.O_RDWR)
mapped = mmap.mmap(fd, 0)
if sys.argv[2] == "killed":
    fcntl.lockf(fd, fcntl.LOCK_EX)
    mapped[:4] = b"dead"
print()
input()
mapped[4:] = b"live"
print()
mapped.flush()
print("synced")
"""


def test_a_killed_program_ends_with_no_server_and_its_mapped_pages_are_kept(lab):
    (lab.a / "mapped").write_bytes(b"--------")
    nodes = [copy["node"] for copy in lab.status()["volumes"][0]["copies"]]
    with program(MAPPER, lab.b / "mapped", "lives") as living:
        living.stdout.readline()
        with program(MAPPER, lab.b / "mapped", "killed") as killed:
            killed.stdout.readline()
            try:
                for node in nodes:
                    lab.do("freeze", node)
                killed.kill()
                killed.wait(20)
                print(file=living.stdin, flush=True)
                living.stdout.readline()
                assert living.poll() is None, "msync returned with no server"
            finally:
                for node in nodes:
                    lab.do("thaw", node)
        with open(lab.a / "mapped", "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)  # which the killed program loses after its pages land
            assert os.pread(file.fileno(), 4, 0) == b"dead"
        assert living.stdout.readline() == "synced\n"
    assert (lab.a / "mapped").read_bytes() == b"deadlive"
    lab.wait_healthy()


def test_a_working_directory_follows_a_rename_that_its_mount_slept_through(lab):
    (lab.a / "before").mkdir()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=lab.b / "before") as sitter:
        try:
            lab.do("freeze", "b")
            lab.do("start", lab.do("kill", "primary"))  # so that no message is left on its way
            (lab.a / "before").rename(lab.a / "after")
        finally:
            lab.do("thaw", "b")
        eventually(lambda: os.readlink(f"/proc/{sitter.pid}/cwd") == str(lab.b / "after"))
    lab.wait_healthy()
