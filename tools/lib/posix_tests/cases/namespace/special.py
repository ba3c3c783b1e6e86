"""FIFOs, sockets and device nodes. Data passes through them within one mount only."""

import errno
import os
import socket
import stat

from tools.lib.posix_tests.case import Mounts, case, need_root
from tools.lib.posix_tests.checks import check, equal, fails


@case
def a_fifo_carries_data_and_stores_none(m: Mounts) -> None:
    os.mkfifo(m.a / "fifo", 0o640)
    fifo = m.b / "fifo"
    with fails(errno.ENXIO):
        os.open(fifo, os.O_WRONLY | os.O_NONBLOCK)
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    os.write(os.open(fifo, os.O_WRONLY | os.O_TRUNC), b"data")
    m.fault()
    equal(os.read(reader, 10), b"data")
    equal((stat.filemode(fifo.stat().st_mode), fifo.stat().st_size), ("prw-r-----", 0))


@case
def a_socket_is_bound_and_reached(m: Mounts) -> None:
    # A socket's path is limited to about 100 bytes, so it is given from within its folder.
    os.chdir(m.a)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind("socket")
        server.listen()
        client.connect("socket")
        client.send(b"data")
        with server.accept()[0] as accepted:
            equal(accepted.recv(10), b"data")
    os.chdir(m.b)
    check(stat.S_ISSOCK(os.stat("socket").st_mode), "not a socket")
    with socket.socket(socket.AF_UNIX) as rival, fails(errno.EADDRINUSE):
        rival.bind("socket")


@case
def device_nodes_keep_their_numbers(m: Mounts) -> None:
    need_root()
    for kind in (stat.S_IFCHR, stat.S_IFBLK):
        for device in (os.makedev(1, 3), os.makedev(4095, 2**20 - 1)):
            os.mknod(m.a / f"{kind}-{device}", kind | 0o600, device)
            seen = os.stat(m.b / f"{kind}-{device}")
            equal((seen.st_mode, seen.st_rdev), (kind | 0o600, device))


@case
def mknod_makes_a_regular_file(m: Mounts) -> None:
    os.mknod(m.a / "file", stat.S_IFREG | 0o600)
    (m.b / "file").write_bytes(b"data")
    equal((m.a / "file").read_bytes(), b"data")
