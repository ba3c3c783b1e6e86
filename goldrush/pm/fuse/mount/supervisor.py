"""Keeps a mount's descriptors open, and a serving process running on them.

It runs as a script, with `python -I -S`, and imports only a few of Python's own small modules. So
it takes little memory, and does not notice when goldrush is upgraded under it. It knows nothing of
what it holds. Every later release must go on speaking its messages, which are lines of text on a
socket that keeps their boundaries:

    from the server   prepared FORMAT...  It has started, writes the first format, and reads all.
                      keep NAME           Hold the descriptors that come with this.
                      drop NAME           Close them.
                      serving             From now on, start another if this one dies.
                      done STATUS         The mount is over. Exit with this status.
                      failed REASON       It cannot start.
    to the server     file NAME           Descriptors that are being held.
                      go TIME CAUSE       The last server ended then, and for this cause. Begin.
                      yield               Exit at once, since another takes over.
                      end                 Unmount.

The descriptor that is held as `control` listens for `goldrush remount`. That sends the words which
run its Python, and gets `+` or `-REASON`.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import os
import select
import sys
import time

SETTINGS = "GOLDRUSH_SUPERVISOR"  # in the environment; see `main`
SERVER_FD = 3

START_SECONDS = 60.0  # for a server to say that it is prepared
YIELD_SECONDS = 1.0  # for one to exit when it is asked to
REAP_SECONDS = 0.1  # for its other threads to end, so that we learn its status
# A server that dies sooner than this is started again only after a pause. If every one does for
# GIVE_UP_SECONDS, the mount is given up, so that programs get an error instead of waiting for ever.
STEADY_SECONDS, PAUSE_SECONDS, GIVE_UP_SECONDS = 5.0, 0.5, 60.0
# A dead server's socket stays open while one of its threads waits in the kernel for the answer to a
# request, which only the next server can give. So we also look at the process this often.
LOOK_SECONDS = 0.25

_SIGNALS = (_signal.SIGTERM, _signal.SIGINT, _signal.SIGHUP)
_MAX_MESSAGE, _MAX_FDS = 16384, 8


class StartFailed(Exception):
    pass


def send(link: _socket.socket, text: str, fds: "list[int] | tuple[int, ...]" = ()) -> None:
    packed = b"".join(fd.to_bytes(4, sys.byteorder) for fd in fds)
    rights = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, packed)] if fds else []
    try:  # noqa: SIM105
        link.sendmsg([os.fsencode(text)[:_MAX_MESSAGE]], rights)
    except OSError:
        pass  # the other side has gone, which the next `receive` shows


def receive(link: _socket.socket) -> tuple[str, str, list[int]]:
    """A message's first word, its rest and its descriptors. The word is empty at the end."""
    try:
        text, rights, _, _ = link.recvmsg(
            _MAX_MESSAGE, _socket.CMSG_SPACE(4 * _MAX_FDS), _socket.MSG_CMSG_CLOEXEC
        )
    except ConnectionResetError:  # It left a message of ours unread. Its own may still be waiting.
        return receive(link)
    word, _, rest = os.fsdecode(text).partition(" ")
    return word, rest, [fd for _, _, data in rights for fd in memoryview(data).cast("i")]


def has_ended(pid: int) -> bool:
    """Whether the main thread has ended. Only that one reads requests and writes shared memory."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read().rpartition(b")")[2].split()[0] in (b"Z", b"X")
    except (OSError, IndexError):
        return True


def _is_readable(link: _socket.socket, seconds: float) -> bool:
    return bool(_wait([link.fileno()], seconds))


def _wait(fds: list[int], seconds: float) -> list[int]:
    poll = select.poll()
    for fd in fds:
        poll.register(fd, select.POLLIN)
    return [fd for fd, _ in poll.poll(1000 * seconds)]


class ServerProcess:
    def __init__(self, python: list[str], arguments: list[str]) -> None:
        """Start a server, and wait until it is prepared. It touches nothing until it is told to."""
        self.python, command = python, [*python, "-m", *arguments]
        self.link, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
        try:
            self.pid = os.posix_spawn(
                command[0],
                command,
                os.environ,
                file_actions=[(os.POSIX_SPAWN_DUP2, theirs.fileno(), SERVER_FD)],
                setsigmask=_SIGNALS,  # until it is ready for them
            )
        except OSError as error:
            self.link.close()
            raise StartFailed(f"cannot run {command[0]}: {error.strerror}") from None
        finally:
            theirs.close()
        word, rest, _ = receive(self.link) if _is_readable(self.link, START_SECONDS) else ("",) * 3
        if word != "prepared":
            self.discard()
            raise StartFailed(rest or f"{command[0]} did not start a mount's serving process")
        self.formats = rest.split()
        self.began = time.monotonic()

    def discard(self) -> None:
        os.kill(self.pid, _signal.SIGKILL)
        self.link.close()


class Supervisor:
    """Its invariant is that a server is told to go only once the one before it has ended."""

    def __init__(self, python: list[str], arguments: list[str], files: dict[str, list[int]]):
        self._python = python  # of the last server that got as far as serving
        self._arguments = arguments
        self._files = files
        self._is_serving = False
        self._is_ending = False
        self._exit_status: int | None = None
        self._format = ""
        self._signals, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        _signal.set_wakeup_fd(writer)
        for number in _SIGNALS:
            _signal.signal(number, lambda *_: None)

    def run(self, predecessor: int) -> int:
        """`predecessor` is the server that started us, because its own supervisor had died."""
        self._is_serving = bool(predecessor)
        while predecessor and not has_ended(predecessor):
            time.sleep(0.002)
        cause = "its supervisor had died" if predecessor else ""
        died_at = steady_at = time.monotonic()
        while True:
            try:
                server = self._prepare(self._python)
            except StartFailed as failure:
                cause, is_steady = str(failure), False
            else:
                self._release(server, died_at, cause)
                server = self._watch(server)
                cause, was_killed = self._bury(server)
                died_at = time.monotonic()
                is_steady = was_killed or died_at > server.began + STEADY_SECONDS
            if self._exit_status is not None:
                return self._exit_status
            if is_steady:
                steady_at = died_at
            if not self._is_serving or time.monotonic() > steady_at + GIVE_UP_SECONDS:
                return self._give_up(cause)
            if not is_steady:
                time.sleep(PAUSE_SECONDS)

    def _prepare(self, python: list[str]) -> ServerProcess:
        server = ServerProcess(python, self._arguments)
        if self._format and self._format not in server.formats:
            server.discard()
            raise StartFailed(
                f"that release cannot read the running one's state, which has format "
                f"{self._format}; unmount and mount again"
            )
        return server

    def _release(self, server: ServerProcess, died_at: float, cause: str) -> None:
        self._format = server.formats[0]
        for name, fds in self._files.items():
            send(server.link, f"file {name}", fds)
        send(server.link, f"go {died_at} {cause}")
        if self._is_ending:
            send(server.link, "end")

    def _watch(self, server: ServerProcess) -> ServerProcess:
        """Return the last server when it has died. Any before it have been replaced on request."""
        while True:
            control = self._files.get("control", [])
            ready = _wait([server.link.fileno(), self._signals, *control], LOOK_SECONDS)
            if server.link.fileno() in ready:
                if not self._hear(server):
                    return server
            elif self._signals in ready:
                os.read(self._signals, 64)
                self._is_ending = True
                send(server.link, "end")
            elif ready:
                server = self._remount(server, control[0])
            elif has_ended(server.pid):
                return server

    def _hear(self, server: ServerProcess) -> bool:
        word, rest, fds = receive(server.link)
        if word in ("keep", "drop"):
            for fd in self._files.pop(rest, ()):
                os.close(fd)
        if word == "keep":
            self._files[rest] = fds
        elif word == "serving":
            self._is_serving, self._python = True, server.python
        elif word == "done":
            self._exit_status = int(rest)
        return bool(word)

    def _bury(self, server: ServerProcess) -> tuple[str, bool]:
        """Wait for its end and its last words. Returns the cause, and whether it was killed."""
        kill_at, is_open = time.monotonic() + YIELD_SECONDS, True
        while not has_ended(server.pid):
            if time.monotonic() > kill_at:
                os.kill(server.pid, _signal.SIGKILL)
            if is_open and _is_readable(server.link, 0):
                is_open = self._hear(server)
            else:
                time.sleep(0.001)
        while is_open and _is_readable(server.link, 0):
            is_open = self._hear(server)
        server.link.close()
        give_up_at = time.monotonic() + REAP_SECONDS
        while (code := _reap().get(server.pid)) is None and time.monotonic() < give_up_at:
            time.sleep(0.001)
        if code is None:  # one of its threads is still in the kernel
            return "the serving process died", True
        cause = f"ended by signal {-code}" if code < 0 else f"exited with status {code}"
        return f"the serving process {cause}", code == -_signal.SIGKILL

    def _remount(self, old: ServerProcess, control: int) -> ServerProcess:
        """The old server goes on while the new one starts, and for good if that fails."""
        listener = _socket.socket(fileno=control)
        try:
            client = _socket.socket(fileno=listener._accept()[0])  # type: ignore[attr-defined]
        except OSError:
            return old
        finally:
            listener.detach()
        try:
            word, rest, _ = receive(client) if _is_readable(client, 1.0) else ("", "", [])
            if word != "remount" or self._is_ending or self._exit_status is not None:
                raise StartFailed("it is being unmounted")
            new = self._prepare(rest.split("\0"))
            send(old.link, "yield")
            self._bury(old)
            if self._exit_status is not None:
                new.discard()
                send(client, "-it has been unmounted")
                sys.exit(self._exit_status)
            # The new server answers the command itself, once it has taken over.
            send(new.link, "file remount", [client.fileno()])
            self._release(new, time.monotonic(), "of goldrush remount")
            return new
        except StartFailed as failure:
            send(client, f"-{failure}")
            _reap()
            return old
        finally:
            client.close()

    def _give_up(self, cause: str) -> int:
        """The command that started the mount may still be waiting for a report."""
        for fd in self._files.get("report", ()):
            os.write(fd, os.fsencode(f"-{cause}"))
        print(f"goldrush: {cause}", file=sys.stderr)
        return 1


def _reap() -> dict[int, int]:
    """Collect the children that have ended, and return their exit codes."""
    codes = {}
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        pass
    return codes


def main() -> int:
    """The arguments are the server's, and show in `ps`. The settings are these lines.

    PREDECESSOR, MODULE, the words that run Python with tabs between them, and then `FD,... NAME`
    for each inherited file.
    """
    predecessor, module, python, *inherited = os.environ.pop(SETTINGS).split("\n")
    files = {}
    for line in inherited:
        fds, _, name = line.partition(" ")
        files[name] = [int(fd) for fd in fds.split(",")]
        for fd in files[name]:
            os.set_inheritable(fd, False)
    return Supervisor(python.split("\t"), [module, *sys.argv[1:]], files).run(int(predecessor))


if __name__ == "__main__":
    sys.exit(main())
