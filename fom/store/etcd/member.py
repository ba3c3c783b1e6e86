"""Keeps a node's own etcd member running: founds the cluster, joins it, or joins it afresh."""

import errno
import logging
import re
import shutil
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
import trio

from fom.base.backoff import Backoff
from fom.base.errors import UserError
from fom.base.files import make_folder, replace_file, sync_folder
from fom.base.timings import Timings
from fom.config import Config, Member
from fom.config.values import is_ip
from fom.machine.network import Address
from fom.store.etcd import cluster
from fom.store.etcd.cluster import is_of, url
from fom.store.etcd.founding import is_new_cluster
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import NoAnswer, Rejected
from fom.store.etcd.messages import Peer, Sent, StatusReply
from fom.store.etcd.process import run_etcd, usable_etcd
from fom.store.etcd.revoked import write_revoked
from fom.store.etcd.versions import check_step, record_run
from fom.store.health import MemberHealth
from fom.store.interface import StoreUnavailable

log = logging.getLogger(__name__)

TICKS_PER_ELECTION = 6
PROBE_SECONDS, PROBE_AGAIN_SECONDS = 3.0, 0.25
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.2, 10.0
# Raft panics with this when the leader remembers entries that this member has lost.
_LOST_ENTRIES = re.compile(r"tocommit\(\d+\) is out of range")
# How etcd gives up on its log, its snapshots or its database.
_DAMAGED = re.compile(
    r"crc mismatch|failed to read WAL|failed to open WAL|failed to recover v3 backend"
    r"|invalid database|checksum error|freepages: failed",
    re.IGNORECASE,
)
_REMOVED = "permanently removed from the cluster"
_MISMATCH = "cluster ID mismatch"


def election_flags(timings: Timings) -> dict[str, object]:
    """Tune etcd to elect a leader after 6 to 11 silent ticks, before a failover needs one."""
    tick = max(5, round(timings.failure * 1000 / (2 * TICKS_PER_ELECTION)))
    return {
        "heartbeat-interval": tick,
        "election-timeout": tick * TICKS_PER_ELECTION,
        "pre-vote": "true",  # or a member that returns would unseat a healthy leader
    }


class OwnMember:
    """Supervises this node's etcd process.

    Invariant: a member that has lost its log never votes again under its old identity, because it
    could help to undo a commit. It is removed and added as a new member.
    """

    def __init__(self, config: Config, member: Member, gateway: Gateway) -> None:
        self._config = config
        self.health = MemberHealth()
        self._ended = ""  # why it last ended, until it votes again
        self._is_voter = False  # its process runs, and it is past being a learner
        self.health.set("is starting")
        self._member = member
        self._gateway = gateway
        self._program, self._version = usable_etcd()
        self._credential = config.etcd_credential(member.name)
        self._folder = etcd_folder(config, member.name)
        self._revoked = revoked_file(config, member.name)
        self._founding = self._folder / "founding"  # holds the token of a recovery's new cluster
        self._voters = [each for each in config.members if each.voter]
        self._said: list[str] = []  # the lines of this run's output that explain a failure
        self._last_line = ""
        self._running = trio.CancelScope()

    def check(self) -> None:
        """Refuse at once what no restart would cure."""
        check_step(self._folder, self._program, self._version)
        for address in (self._member.etcd_client, self._member.etcd_peer):
            check_port("etcd", listening(address))
        try:
            make_folder(self._folder, 0o700)
            if not self._revoked.exists():
                write_revoked(self._revoked, ())
        except OSError as error:
            raise UserError(
                f"cannot use {self._folder}: {error.strerror}; check `data` in the config"
            ) from None

    def prepare_founding(self, generation: int) -> None:
        """Make the next start found a new cluster. The member must not be running."""
        if (self._folder / "member").exists():
            self._set_aside("member.before-recovery")
        self.check()
        (self._folder / "replacing").unlink(missing_ok=True)
        replace_file(self._founding, f"{self._config.cluster_id}-{generation}".encode())

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_running)
            nursery.start_soon(self._watch)

    async def _watch(self) -> None:
        """Ask the member itself, because a process that runs may still be hung or cut off."""
        last = ""
        while True:
            trouble = await self._probe()
            # One failed probe may only have met an election.
            if not trouble or last or self.health.trouble:
                self.health.set(trouble and (self._ended or trouble))
            last = trouble
            with trio.move_on_after(PROBE_AGAIN_SECONDS if trouble else PROBE_SECONDS):
                await self.health.changed.wait()

    async def _probe(self) -> str:
        if not self._is_voter:
            return "has not joined the others yet"
        with trio.move_on_after(self._gateway.timeout), suppress(NoAnswer, Rejected):
            status = await self._gateway.http.call(
                self._member.etcd_client, "/v3/maintenance/status", Sent(), StatusReply
            )
            self._ended = ""
            return "" if status.leader else "is in touch with no leader"
        return "does not answer, or has no quorum"

    async def _keep_running(self) -> None:
        backoff = Backoff(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
        while True:
            began = trio.current_time()
            try:
                trouble = await self._run_once()
            except (StoreUnavailable, Rejected, OSError, UserError) as error:
                trouble = f"cannot start: {error}"
            log.warning("this node's etcd member %s", trouble)
            self._is_voter, self._ended = False, trouble
            self.health.set(trouble)
            await trio.sleep(backoff.next_pause(ran_for=trio.current_time() - began))

    async def give_up_leadership(self) -> bool:
        """If this member is etcd's leader, restart it. Returns whether it was.

        Asking etcd to move the leadership is not enough, because that waits until the successor
        has caught up, which a bad link prevents. A member that is told to stop tries it anyway.
        """
        http, status = self._gateway.http, None
        with suppress(NoAnswer, Rejected), trio.move_on_after(self._gateway.timeout):
            status = await http.call(
                self._member.etcd_client, "/v3/maintenance/status", Sent(), StatusReply
            )
        if status is None or status.leader != status.header.member_id:
            return False
        self._running.cancel()
        return True

    async def _run_once(self) -> str:
        # The program may have been replaced since this node started.
        self._program, self._version = await trio.to_thread.run_sync(usable_etcd)
        await trio.to_thread.run_sync(check_step, self._folder, self._program, self._version)
        has_log = any((self._folder / "member" / "wal").glob("*.wal"))
        if has_log:
            self._founding.unlink(missing_ok=True)
        elif (self._folder / "member").exists():
            # etcd would take a database that it finds there to hold the new log's first entries.
            await trio.to_thread.run_sync(self._set_aside, "member.no-log")
        command = self._command({} if has_log else await self._first_start())
        self._said = []
        status: int | OSError | None = None
        async with trio.open_nursery() as nursery:
            self._running = nursery.cancel_scope
            nursery.start_soon(self._become_voter)
            try:
                status = await run_etcd(command, self._heard)
            except OSError as error:
                status = error
            nursery.cancel_scope.cancel()
        if status is None:
            # It may have the longest log, and would win again if it came back before the election.
            await trio.sleep(2 * self._gateway.election)
            return "was restarted, so that a member on a healthier machine leads"
        if any(_LOST_ENTRIES.search(line) for line in self._said):
            await trio.to_thread.run_sync(self._set_aside, "member.old")
            return "has lost entries, and will join afresh"
        if any(_REMOVED in line for line in self._said):
            return f"was removed; to add it again, delete {self._folder} first"
        line = (self._said or [self._last_line])[0]
        why = _in_words(line)
        if _DAMAGED.search(line):
            return f"is damaged; if the other voters are well, delete {self._folder}/member: {why}"
        return f"ended ({status}) and will be restarted: {why}"

    async def _first_start(self) -> dict[str, object]:
        me, gateway = self._member, self._gateway
        address = listening(me.etcd_peer)
        founders = [Peer([url(each.etcd_peer)]) for each in self._voters]
        if self._founding.exists():
            # A new token gives every member a new identity, which no old member will accept.
            token = self._founding.read_text()
            return self._initial("new", founders) | {"initial-cluster-token": token}
        if await is_new_cluster(gateway.http, self._credential, me, self._voters, address):
            return self._initial("new", founders)
        # Only a quorum knows whether this member has run before.
        peers = await cluster.listed(gateway)
        mine = next((peer for peer in peers if is_of(peer, me)), None)
        replacing = self._folder / "replacing"  # so that a crash midway does not strand it
        if mine is not None and mine.client_urls:
            # The member has voted before, and has lost its log. Under its old identity it could
            # help to undo a commit.
            log.warning("this node's etcd member has lost its data, and is being replaced")
            replacing.touch()
            sync_folder(self._folder)
            await cluster.remove(gateway, me)
        if replacing.exists():
            await cluster.add(gateway, me)
            replacing.unlink()
            peers = await cluster.listed(gateway)
        if not any(is_of(peer, me) for peer in peers):
            raise StoreUnavailable(f"{me.name} has not been added to the cluster yet")
        return self._initial("existing", peers)

    def _initial(self, state: str, peers: Sequence[Peer]) -> dict[str, object]:
        # etcd matches the others by their addresses, so their names here need only differ.
        entries = (
            f"{self._member.name if is_of(peer, self._member) else f'_{n}'}={peer.peer_urls[0]}"
            for n, peer in enumerate(peers)
        )
        return {"initial-cluster-state": state, "initial-cluster": ",".join(entries)}

    def _command(self, initial: dict[str, object]) -> list[str]:
        me = self._member
        trial = "experimental-" if self._version < (3, 6) else ""
        flags: dict[str, object] = {
            "name": me.name,
            "data-dir": self._folder,
            "listen-client-urls": url(listening(me.etcd_client)),
            "listen-peer-urls": url(listening(me.etcd_peer)),
            "advertise-client-urls": url(me.etcd_client),
            "initial-advertise-peer-urls": url(me.etcd_peer),
            "initial-cluster-token": self._config.cluster_id,
            **initial,
            **election_flags(self._config.timings),
            "auto-compaction-mode": "revision",
            "auto-compaction-retention": 1000,
            "snapshot-count": 5000,  # entries up to this many stay in memory
            "client-crl-file": self._revoked,
            "peer-crl-file": self._revoked,
            # A machine with two networks may dial from an address that its certificate lacks.
            f"{trial}peer-skip-client-san-verification": "true",
            "logger": "zap",
            "log-outputs": "stderr",
            "log-level": "warn",
        }
        for side in ("", "peer-"):
            flags[f"{side}cert-file"] = self._credential.certificate
            flags[f"{side}key-file"] = self._credential.key
            flags[f"{side}trusted-ca-file"] = self._credential.ca
            flags[f"{side}client-cert-auth"] = "true"
        return [self._program, *(f"--{name}={value}" for name, value in flags.items())]

    async def _become_voter(self) -> None:
        """A member that was added is a learner until it has caught up."""
        while True:
            await trio.sleep(0.5)
            with suppress(StoreUnavailable):
                await cluster.promote(self._gateway, self._member)
                break
        self._is_voter = True
        with suppress(OSError):  # etcd itself reports a full or failing disk
            self._founding.unlink(missing_ok=True)
            await trio.to_thread.run_sync(record_run, self._folder, self._version)

    def _heard(self, line: str) -> None:
        log.debug("etcd: %s", line)
        self._last_line = line
        telling = line.startswith(("panic", '{"level":"fatal"', '{"level":"panic"'))
        if _MISMATCH in line and not self._said:
            log.warning(
                "etcd members disagree on which cluster they form; on the node that is new, "
                "stop goldrush, delete its etcd folder, and start it while the others are up"
            )
        if (telling or _REMOVED in line or _MISMATCH in line) and line not in self._said:
            self._said = [*self._said[-9:], line]

    def _set_aside(self, name: str) -> None:
        aside = self._folder / name
        shutil.rmtree(aside, ignore_errors=True)
        (self._folder / "member").rename(aside)
        sync_folder(self._folder)


def _in_words(line: str) -> str:
    """Reduce a line of etcd's JSON log to its message and its error, for `status` to show."""
    try:
        fields = msgspec.json.decode(line, type=dict[str, object])
    except msgspec.DecodeError:
        return line
    return ": ".join(str(fields[key]) for key in ("msg", "error") if key in fields) or line


def etcd_folder(config: Config, node: str) -> Path:
    return config.data_dir(node) / "etcd"


def revoked_file(config: Config, node: str) -> Path:
    return etcd_folder(config, node) / "revoked.crl"


def listening(address: Address) -> Address:
    """Return the address to bind for one that is advertised.

    A name means every interface, because a machine's own name often resolves to loopback.
    """
    if is_ip(address.host):
        return address
    return Address("127.0.0.1" if address.host == "localhost" else "0.0.0.0", address.port)


def check_port(who: str, address: Address) -> None:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        socket.create_server(address, family=family).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "the port is in use; stop what holds it, or change the node's ports"
        elif error.errno == errno.EADDRNOTAVAIL:
            cause = "this machine has no such address; check the node's name and its address"
        else:
            cause = f"{error.strerror}; check the node's address"
        raise UserError(f"{who} cannot listen on {address}: {cause}") from None
